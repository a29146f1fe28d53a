"""The top-level calls: they check options and wire data, models, engines and results together."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from numpyro import handlers

from jaxregimes.data.series import MAX_OBSERVATIONS, as_series, check_fittable
from jaxregimes.errors import InputError, SamplingError, check_choice, check_integer
from jaxregimes.inference.compiled import as_key, make_seeds
from jaxregimes.inference.mcmc import run_mcmc
from jaxregimes.inference.progress import progress_bar
from jaxregimes.inference.smc import GROUPS, run_smc
from jaxregimes.models.catalogue import SAVED_CLASSES
from jaxregimes.protocol import Model, Schedule, pad_series
from jaxregimes.results import storage
from jaxregimes.results.fit import Fit
from jaxregimes.results.sensitivity import PenaltySensitivity
from jaxregimes.runtime import enable_compilation_cache

MAX_STORED_STATES = 2_000_000_000  # draws x dates


class Simulation(NamedTuple):
    """A simulated series, and the value of every site of the program that made it."""

    y: pd.Series
    truth: dict[str, np.ndarray]


def fit(
    model: Model,
    y: Any,
    *,
    exog: Any = None,
    method: str = "auto",
    chains: int | None = None,
    warmup: int | None = None,
    draws: int | None = None,
    thin: int | None = None,
    particles: int | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> Fit:
    """Draw from a model's posterior given a series.

    Args:
        model: A model, such as `InfiniteARMA()`.
        y: A Series, a one-column frame, an array or a list.
        exog: Regressors. No model takes them yet.
        method: "mcmc", or "smc", which also gives the evidence. "auto" follows the options given,
            and otherwise the model's choice.
        chains: Independent chains (4) or groups of particles (8), which share out the cores.
        warmup: Draws per chain that are discarded while step sizes adapt.
        draws: Draws kept per chain.
        thin: Sweeps per draw. These three default to `model.schedule`.
        particles: The number of particles over all groups.
        seed: The same seed gives the same result.
        progress: Whether to show a bar; by default, in terminals and notebooks.

    Raises:
        InputError: If the data or an option cannot be used.

    Warns:
        ConvergenceWarning: If the run should not be trusted.
    """
    check_model(model)
    if exog is not None:
        raise InputError(f"{type(model).__name__} takes no regressors, so leave exog out.")
    method = _choose_method(model, method, particles, (warmup, draws, thin))
    series = as_series(y)
    check_fittable(series, model.min_observations)
    seed = check_integer("seed", seed, 0)
    values = series.to_numpy()
    if caution := model.caution(values):
        warnings.warn(caution, stacklevel=2)
    data, hyper = pad_series(values, model.lags), model.hyperparameters(values)
    if method == "smc":
        groups = check_integer("chains", GROUPS if chains is None else chains, 2, 1024)
        count = model.particles if particles is None else particles
        count = check_integer("particles", count, 8 * groups, 10**7)
        check_storage(count, len(series))
        with progress_bar(progress, "Tempering", groups) as advance:
            posterior = run_smc(model, data, hyper, seed, groups, count, advance)
    else:
        chains = check_integer("chains", 4 if chains is None else chains, 1, 1024)
        usual = model.schedule
        run = Schedule(
            check_integer("warmup", usual.warmup if warmup is None else warmup, 0, 10**7),
            check_integer("draws", usual.draws if draws is None else draws, 4, 10**7),
            check_integer("thin", usual.thin if thin is None else thin, 1, 10**6),
        )
        check_storage(chains * run.draws, len(series))
        with progress_bar(progress, "Sampling", chains * (run.warmup + run.draws)) as advance:
            posterior = run_mcmc(model, data, hyper, seed, chains, run, advance)
    return Fit(model, series, posterior)._warn()


def penalty_sensitivity(
    model: Model,
    y: Any,
    penalties: Sequence[float] = (-20, -15, -10, -7.5, -5, -2.5),
    **options: Any,
) -> PenaltySensitivity:
    """Refit a sparse model at each fixed penalty. Keywords go to `fit`."""
    if not hasattr(model, "penalty") or not len(penalties):
        raise InputError("This needs a SparseChangePointARMA and at least one penalty.")
    models = {float(p): dataclasses.replace(model, penalty=p) for p in sorted(penalties)}  # type: ignore[type-var]
    counts = {
        penalty: fit(fixed, y, **options).regime_counts() for penalty, fixed in models.items()
    }
    return PenaltySensitivity(pd.concat(counts, names=["penalty"]))


def load(path: storage.PathLike) -> Fit:
    """Open a file written by `Fit.save`. Nothing in the file is run as code."""
    return Fit(*storage.load_fit(path, SAVED_CLASSES))


def simulate(model: Model, n: int, seed: int = 0, **fixed: Any) -> Simulation:
    """Run the model's NumPyro program forwards for `n` observations.

    Keywords fix sites by name, and the rest are drawn from the prior. Parameters such as
    `intercept`, `ar1` and `variance` take one number, or one for each date.
    """
    check_model(model)
    n, seed = check_integer("n", n, 1, MAX_OBSERVATIONS), check_integer("seed", seed, 0)
    used = set()

    def substitute(site: dict[str, Any]) -> Any:
        name = site["name"]
        if name not in fixed or site["type"] == "plate":
            return None
        used.add(name)
        shape = site["fn"].shape() if site["type"] == "sample" else np.shape(site["value"])
        try:
            value = np.asarray(fixed[name])
            whole = site["type"] == "sample" and site["fn"].support.is_discrete
            return jax.numpy.asarray(np.broadcast_to(value, shape).astype(int if whole else float))
        except (TypeError, ValueError):
            raise InputError(f"{name} must be one number or an array of shape {shape}.") from None

    enable_compilation_cache()
    with jax.enable_x64(True):
        seeded = handlers.seed(model.program, as_key(make_seeds(seed, count=1)[0]))
        trace = handlers.trace(handlers.substitute(seeded, substitute_fn=substitute)).get_trace(n=n)
    truth = {k: np.asarray(site["value"]) for k, site in trace.items() if site["type"] != "plate"}
    for name in fixed.keys() - used:
        check_choice("A fixed site", name, truth)
    y = truth.pop("y")
    if not np.isfinite(y).all():
        raise SamplingError(
            "The simulated series is not finite. Fix a positive variance and stationary "
            "coefficients, or use a tighter prior."
        )
    return Simulation(pd.Series(y, name="y"), truth)


def check_model(model: object) -> None:
    if not isinstance(model, Model):
        called = isinstance(model, type) and issubclass(model, Model)
        example = model.__name__ if called else "InfiniteARMA"  # type: ignore[attr-defined]
        raise InputError(f"Expected a model, such as {example}(), not {model!r}.")


def _choose_method(
    model: Model, method: str, particles: object, lengths: tuple[object, ...]
) -> str:
    implied = {"smc"} if particles is not None else set()
    implied |= {"mcmc"} if any(length is not None for length in lengths) else set()
    rule = 'particles goes with method="smc", and warmup, draws and thin with method="mcmc".'
    if check_choice("method", method, ("auto", "mcmc", "smc")) != "auto":
        if implied - {method}:
            warnings.warn(f"Some options are ignored: {rule}", stacklevel=3)
        return method
    if len(implied) > 1:
        raise InputError(f"{rule} Give the options of one method only.")
    return implied.pop() if implied else model.method


def check_storage(draws: int, dates: int) -> None:
    if draws * (dates + 1000) > MAX_STORED_STATES:  # the 1000 stands for what is not per date
        raise InputError(
            f"{draws:,} draws of {dates:,} dates would need many gigabytes. Keep fewer draws, "
            "and raise thin to run as long."
        )
