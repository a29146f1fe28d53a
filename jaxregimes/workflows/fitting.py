"""`fit` and `load`, which wire data, a model, an engine and results together."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxregimes.errors import InputError, check_integer
from jaxregimes.models.catalogue import SAVED_CLASSES
from jaxregimes.protocol import Model
from jaxregimes.results.display.sensitivity import PenaltySensitivity
from jaxregimes.results.files import PathLike
from jaxregimes.results.fit import Fit
from jaxregimes.runtime.floats import usual_float_errors
from jaxregimes.runtime.placement import placed
from jaxregimes.runtime.progress import progress_bar
from jaxregimes.waves import is_auto
from jaxregimes.workflows.memory import check_memory
from jaxregimes.workflows.preparation import (
    as_fit,
    check_model,
    length_of,
    make_plan,
    prepare,
    transformed_for,
)
from jaxregimes.workflows.suggestion import suggest


@usual_float_errors
def fit(
    model: Model | Callable[..., Any] | str,
    y: Any,
    *,
    exog: Any = None,
    transform: str | None = None,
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
            "auto" stands for `suggest(y)`.
        y: A Series, a one-column frame, an array or a list. Missing values inside it are sampled.
            A model of several series takes a frame of them.
        exog: Regressors, lined up by date if both have dates, and otherwise row by row. Any later
            rows serve for forecasts.
        transform: "diff", "log" or "log-diff" (in percent) fits that of `y`. The fit remembers it:
            `update` takes levels, and `forecast(h).levels()` gives them.
        method: "mcmc", or "smc", which also gives the evidence, or for `Segments` "exact". "auto"
            follows the options given, and otherwise the model's choice.
        chains: Independent chains (4) or groups of particles (8), which share out the cores.
        warmup: Draws per chain that are discarded while step sizes adapt.
        draws: Draws kept per chain.
        thin: Sweeps per draw. These three default to `model.schedule`.
        budget: The run doubles until every R-hat is at most 1.05 and every ESS at least 200, or
            until it is this many times its first length. By default 16, and less beyond 1,000
            observations; for SMC 4. If `draws`, `thin` or `particles` is given, it is 1, which is a
            fixed length. Without `method` or `particles`, a budget chooses MCMC over SMC.
        particles: The number of particles over all groups.
        seed: The same seed gives the same result.
        progress: Whether to show a bar; by default, in terminals and notebooks.
        device: "cpu", "gpu" or "tpu" for all devices of that kind, or JAX devices or a mesh, over
            which chains and particles are sharded. All that the fit does later runs there too. By
            default JAX's first device, or the CPU for a job too small to gain.
        dtype: "float64", or "float32", which is the default on a TPU.

    Raises:
        InputError: If the data or an option cannot be used.

    Warns:
        ConvergenceWarning: If the run should not be trusted.

    Examples:
        >>> fit = rg.fit(rg.Segments(), rg.datasets.load("nile"))
        >>> fit.diagnostics.converged, fit.breaks()["date"].dt.year.tolist()
        (True, [1899])
    """
    given = transformed_for(model, y, exog, transform)
    model = suggest(given.y, exog=given.exog) if is_auto(model) else model
    check_model(model)
    plan = make_plan(model, method, chains, warmup, draws, thin, particles, budget)
    seed = check_integer("seed", seed, 0)
    with placed(device, dtype, size=plan.lanes * length_of(given.y)):
        problem = prepare(model, given.y, given.exog, end=given.end)
        plan = plan.for_length(int(problem.data.n))
        check_memory(problem.model, problem.data, problem.hyper, plan.draws)
        with progress_bar(
            progress, "Sampling" if plan.schedule else "Tempering", plan.work
        ) as advance:
            (posterior,) = plan.run([problem], [seed], advance)
    return as_fit(model, given, problem, posterior)._warn()


def penalty_sensitivity(
    model: Model,
    y: Any,
    penalties: Sequence[float] = (-20, -15, -10, -7.5, -5, -2.5),
    **options: Any,
) -> PenaltySensitivity:
    """Refit a sparse model at each fixed penalty. Keywords go to `fit`.

    Examples:
        >>> model, y = rg.SparseChangePointARMA(2, p=0, q=0), rg.datasets.load("nile")
        >>> figure = rg.penalty_sensitivity(model, y, [-20, -5]).plot()
    """
    if not hasattr(model, "penalty") or not len(penalties):
        raise InputError("This needs a SparseChangePointARMA and at least one penalty.")
    models = {float(p): dataclasses.replace(model, penalty=p) for p in sorted(penalties)}  # type: ignore[type-var]
    counts = {
        penalty: fit(fixed, y, **options).regime_counts() for penalty, fixed in models.items()
    }
    return PenaltySensitivity(pd.concat(counts, names=["penalty"]))


def load(path: PathLike, program: Callable[..., Any] | None = None) -> Fit:
    """Open a file written by `Fit.save`. Nothing in the file is run as code, so a fit of your own
    `program` needs that function again, and refuses one that has changed.

    Examples:
        >>> fit = rg.fit(rg.Segments(), rg.datasets.load("nile"))
        >>> fit.save("nile.nc")
        >>> rg.load("nile.nc").breaks().equals(fit.breaks())
        True
    """
    from jaxregimes.results import storage

    def rebuild(y: np.ndarray, exog: pd.DataFrame | None) -> Model:
        from jaxregimes.models.programs.model import as_model

        if program is None:
            raise InputError(f"{path} is the fit of a program. Pass it too: load(path, program).")
        if exog is None:
            return as_model(program, y, None, ())
        return as_model(program, y, exog.to_numpy()[: len(y)], tuple(exog))

    parts, scalars = storage.load_fit(path, SAVED_CLASSES, rebuild)
    loaded = Fit(*parts)
    if not loaded.model.built_in:
        _check_same_program(loaded, scalars["log_likelihood"].to_numpy())
    return loaded


def _check_same_program(loaded: Fit, log_likelihood: np.ndarray) -> None:
    from jaxregimes.models.programs.sameness import check_same

    program: Any = loaded.model
    tolerance = 1e-4 if loaded.settings.get("dtype") == "float32" else 1e-7
    check_same("likelihood", loaded._scalars["log_likelihood"], log_likelihood, tolerance)
    y, exog, _, saved = loaded._posterior.hyper
    if saved is not None:
        check_same("prior", program.prior_at(saved.points, y, exog), saved.values, tolerance)
