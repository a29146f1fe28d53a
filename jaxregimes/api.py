"""The top-level calls: they check options and wire data, models, engines and results together."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from numpyro import handlers

from jaxregimes.data.exog import as_exog, rows_for
from jaxregimes.data.series import MAX_OBSERVATIONS
from jaxregimes.errors import InputError, SamplingError, check_choice, check_integer
from jaxregimes.inference.compiled import TRACING, as_key, make_seeds
from jaxregimes.inference.placement import placed
from jaxregimes.inference.progress import progress_bar
from jaxregimes.models.catalogue import SAVED_CLASSES
from jaxregimes.preparation import check_memory, check_model, make_plan, prepare
from jaxregimes.protocol import Model
from jaxregimes.results import storage
from jaxregimes.results.files import PathLike
from jaxregimes.results.fit import Fit
from jaxregimes.results.sensitivity import PenaltySensitivity
from jaxregimes.runtime import enable_compilation_cache


class Simulation(NamedTuple):
    """A simulated series, and the value of every site of the program that made it."""

    y: pd.Series
    truth: dict[str, np.ndarray]


def fit(
    model: Model | Callable[..., Any],
    y: Any,
    *,
    exog: Any = None,
    method: str = "auto",
    chains: int | None = None,
    warmup: int | None = None,
    draws: int | None = None,
    thin: int | None = None,
    budget: int | None = None,
    particles: int | None = None,
    seed: int = 0,
    progress: bool | None = None,
    device: Any = None,
    dtype: Any = None,
) -> Fit:
    """Draw from a model's posterior given a series.

    Args:
        model: A model, such as `InfiniteARMA()`, or a NumPyro program written with `pieces`.
        y: A Series, a one-column frame, an array or a list. Missing values inside it are sampled.
        exog: Regressors, lined up by date if both have dates, and otherwise row by row. Any later
            rows serve for forecasts.
        method: "mcmc", or "smc", which also gives the evidence. "auto" follows the options given,
            and otherwise the model's choice.
        chains: Independent chains (4) or groups of particles (8), which share out the cores.
        warmup: Draws per chain that are discarded while step sizes adapt.
        draws: Draws kept per chain.
        thin: Sweeps per draw. These three default to `model.schedule`.
        budget: The run doubles until every R-hat is at most 1.05 and every ESS at least 200, or
            until it is this many times its first length. By default 16, and less beyond 1,000
            observations; if `draws` or `thin` is given, 1, which is a fixed length.
        particles: The number of particles over all groups.
        seed: The same seed gives the same result.
        progress: Whether to show a bar; by default, in terminals and notebooks.
        device: "cpu", "gpu" or "tpu" for all devices of that kind, or JAX devices or a mesh, over
            which chains and particles are sharded. By default, JAX's first device.
        dtype: "float64", or "float32", which is the default on a TPU.

    Raises:
        InputError: If the data or an option cannot be used.

    Warns:
        ConvergenceWarning: If the run should not be trusted.
    """
    check_model(model)
    plan = make_plan(model, method, chains, warmup, draws, thin, particles, budget)
    seed = check_integer("seed", seed, 0)
    with placed(device, dtype):
        problem = prepare(model, y, exog)
        check_memory(problem.model, problem.data, problem.hyper, plan.draws)
        with progress_bar(
            progress, "Sampling" if plan.schedule else "Tempering", plan.work
        ) as advance:
            (posterior,) = plan.run([problem], [seed], advance)
    return Fit(problem.model, problem.series, posterior, problem.exog)._warn()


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


def load(path: PathLike, program: Callable[..., Any] | None = None) -> Fit:
    """Open a file written by `Fit.save`. Nothing in the file is run as code, so a fit of your own
    `program` needs that function again."""

    def rebuild(y: np.ndarray, exog: pd.DataFrame | None) -> Model:
        from jaxregimes.programs.model import as_model

        if program is None:
            raise InputError(f"{path} is the fit of a program. Pass it too: load(path, program).")
        if exog is None:
            return as_model(program, y, None, ())
        return as_model(program, y, exog.to_numpy()[: len(y)], tuple(exog))

    return Fit(*storage.load_fit(path, SAVED_CLASSES, rebuild))


def simulate(
    model: Model | Callable[..., Any], n: int, seed: int = 0, exog: Any = None, **fixed: Any
) -> Simulation:
    """Run the model's NumPyro program forwards for `n` observations.

    Keywords fix sites by name, and the rest are drawn from the prior. Parameters such as
    `intercept`, `ar1` and `variance` take one number, or one for each date. Your own program is
    called as `program(n=n)`, and must call its observation "y".
    """
    check_model(model)
    n, seed = check_integer("n", n, 1, MAX_OBSERVATIONS), check_integer("seed", seed, 0)
    used, given = set(), {}
    if exog is not None:
        frame = as_exog(exog, np.zeros(n), getattr(model, "exog_names", ()))
        if isinstance(model, Model):
            model = model.with_exog(tuple(frame))
            if not model.exog_names:
                raise InputError(f"{type(model).__name__} takes no regressors, so leave exog out.")
            frame = rows_for(frame, frame.index, frame.index, model.exog_names)[
                list(model.exog_names)
            ]
        given["exog"] = frame.to_numpy()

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
    with TRACING, jax.enable_x64(True):
        seeded = handlers.seed(
            getattr(model, "program", model), as_key(make_seeds(seed, count=1)[0])
        )
        trace = handlers.trace(handlers.substitute(seeded, substitute_fn=substitute)).get_trace(
            n=n, **given
        )
    truth = {k: np.asarray(site["value"]) for k, site in trace.items() if site["type"] != "plate"}
    for name in fixed.keys() - used:
        check_choice("A fixed site", name, truth)
    y = truth.pop(check_choice("The observation's name", "y", truth))
    if not np.isfinite(y).all():
        raise SamplingError(
            "The simulated series is not finite. Fix a positive variance and stationary "
            "coefficients, or use a tighter prior."
        )
    return Simulation(pd.Series(y, name="y") if y.ndim == 1 else pd.DataFrame(y), truth)
