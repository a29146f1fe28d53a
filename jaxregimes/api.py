"""The top-level calls: they check options and wire data, models, engines and results together."""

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
from jaxregimes.models.catalogue import SAVED_CLASSES
from jaxregimes.protocol import Model, Schedule, pad_series
from jaxregimes.results import storage
from jaxregimes.results.fit import Fit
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
    chains: int = 4,
    warmup: int | None = None,
    draws: int | None = None,
    thin: int | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> Fit:
    """Draw from a model's posterior given a series.

    Args:
        model: A model, such as `InfiniteARMA()`.
        y: A Series, a one-column frame, an array or a list.
        exog: Regressors. No model takes them yet.
        method: "auto" or "mcmc".
        chains: Independent chains, which share out the cores.
        warmup: Draws per chain that are discarded while step sizes adapt.
        draws: Draws kept per chain.
        thin: Sweeps per draw. These three default to `model.schedule`.
        seed: The same seed gives the same result.
        progress: Whether to show a bar; by default, in terminals and notebooks.

    Raises:
        InputError: If the data or an option cannot be used.

    Warns:
        ConvergenceWarning: If the run should not be trusted.
    """
    _check_model(model)
    if exog is not None:
        raise InputError(f"{type(model).__name__} takes no regressors, so leave exog out.")
    check_choice("method", method, ("auto", "mcmc"))
    series = as_series(y)
    check_fittable(series, model.min_observations)
    seed = check_integer("seed", seed, 0)
    chains = check_integer("chains", chains, 1, 1024)
    usual = model.schedule
    schedule = Schedule(
        check_integer("warmup", usual.warmup if warmup is None else warmup, 0, 10**7),
        check_integer("draws", usual.draws if draws is None else draws, 4, 10**7),
        check_integer("thin", usual.thin if thin is None else thin, 1, 10**6),
    )
    _check_storage(chains * schedule.draws, len(series))
    values = series.to_numpy()
    data, hyper = pad_series(values, model.lags), model.hyperparameters(values)
    with progress_bar(progress, "Sampling", chains * (schedule.warmup + schedule.draws)) as advance:
        posterior = run_mcmc(model, data, hyper, seed, chains, schedule, advance)
    return Fit(model, series, posterior)._warn()


def load(path: storage.PathLike) -> Fit:
    """Open a file written by `Fit.save`. Nothing in the file is run as code."""
    return Fit(*storage.load_fit(path, SAVED_CLASSES))


def simulate(model: Model, n: int, seed: int = 0, **fixed: Any) -> Simulation:
    """Run the model's NumPyro program forwards for `n` observations.

    Keywords fix sites by name, and the rest are drawn from the prior. Parameters such as
    `intercept`, `ar1` and `variance` take one number, or one for each date.
    """
    _check_model(model)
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


def _check_model(model: object) -> None:
    if not isinstance(model, Model):
        called = isinstance(model, type) and issubclass(model, Model)
        example = model.__name__ if called else "InfiniteARMA"  # type: ignore[attr-defined]
        raise InputError(f"The first argument must be a model, such as {example}().")


def _check_storage(draws: int, dates: int) -> None:
    if draws * (dates + 1000) > MAX_STORED_STATES:  # the 1000 stands for what is not per date
        raise InputError(
            f"{draws:,} draws of {dates:,} dates would need many gigabytes. Keep fewer draws, "
            "and raise thin to run as long."
        )
