"""From what a user passes to what an engine runs: a checked problem, and a checked plan."""

import operator
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxregimes.data.clock import times_for
from jaxregimes.data.exog import (
    as_exog,
    as_table,
    rows_for,
    stepwise_warnings,
    warn_if_collinear,
    with_future,
)
from jaxregimes.data.frames import dated_by_numbers, to_pandas
from jaxregimes.data.levels import Transformed, transformed
from jaxregimes.data.series import as_frame, as_series, check_fittable, dates_after
from jaxregimes.errors import InputError, check_choice, check_integer
from jaxregimes.inference import exact, mcmc, smc
from jaxregimes.inference.gaps import sampled_model
from jaxregimes.inference.posterior import Posterior
from jaxregimes.inference.run_length import run_mcmc
from jaxregimes.protocol import Data, Hyper, Model, Schedule, pad_series, prior_for, with_times
from jaxregimes.results.fit import Fit
from jaxregimes.results.summaries.readings import shortfall
from jaxregimes.runtime import placement
from jaxregimes.runtime.progress import Advance, silent
from jaxregimes.workflows.seasons import with_season

_LONGEST_SWEPT = 1024  # a sweep of a model with a solver costs the length squared


class Problem(NamedTuple):
    model: Model
    series: Any  # a Series, or a frame of several
    exog: pd.DataFrame | None  # for the series' dates, and any later ones that were given
    data: Data
    hyper: Hyper


class Plan(NamedTuple):
    """A run of MCMC if there is a schedule, and otherwise of SMC."""

    chains: int
    schedule: Schedule | None
    particles: int
    budget: int | None = 1  # how many times its first work a run may grow to; None for the default

    @property
    def draws(self) -> int:
        return self.particles if self.schedule is None else self.chains * self.schedule.draws

    @property
    def lanes(self) -> int:
        """How many states of one series are swept at once."""
        return self.particles if self.schedule is None else self.chains

    def for_length(self, dates: int) -> "Plan":
        return self

    @property
    def work(self) -> int:
        """In the units that `run` reports."""
        return self.chains * (1 if self.schedule is None else sum(self.schedule[:2]))

    def run(
        self, problems: list[Problem], seeds: list[int], advance: Advance = silent
    ) -> list[Posterior]:
        """The problems must have the same model and shapes."""
        model = sampled_model(problems[0].model, problems[0].data)
        if model.solver is not None and problems[0].data.n > _LONGEST_SWEPT:
            raise InputError(
                f"MCMC and SMC serve to check {type(model).__name__} on up to {_LONGEST_SWEPT:,} "
                'dates. Use method="exact", which is the default.'
            )
        jobs = [mcmc.Job(p.data, p.hyper, seed) for p, seed in zip(problems, seeds, strict=True)]
        if self.schedule is not None:
            found = run_mcmc(
                model, jobs, self.chains, self.schedule, self.budget, shortfall, advance
            )
        else:
            sizes = (self.chains, self.particles, self.budget)
            if self.budget is None and problems[0].model.starts_small:
                sizes = (self.chains, self.particles // 2, 2 * smc.BUDGET)
            found = [smc.run_smc(model, job, *sizes, shortfall, advance) for job in jobs]
        for posterior in found:
            posterior.settings.update(placement.current().settings)
        return found


class ExactPlan(Plan):
    """A run of the exact engine. With no `budget`, the number of draws was left to the default."""

    @property
    def lanes(self) -> int:
        return 0

    def for_length(self, dates: int) -> Plan:
        assert self.schedule is not None
        if self.budget is not None:
            return self
        draws = exact.usual_draws(self.schedule, self.chains, dates)
        return self._replace(schedule=self.schedule._replace(draws=draws))

    def run(
        self, problems: list[Problem], seeds: list[int], advance: Advance = silent
    ) -> list[Posterior]:
        found = []
        for (model, _, _, data, hyper), seed in zip(problems, seeds, strict=True):
            schedule = self.for_length(int(data.n)).schedule
            assert schedule is not None
            found.append(exact.run_exact(model, data, hyper, seed, self.chains, schedule, advance))
        return found


def check_model(model: object) -> None:
    if not isinstance(model, Model) and (isinstance(model, type) or not callable(model)):
        called = isinstance(model, type) and issubclass(model, Model)
        example = model.__name__ if called else "InfiniteARMA"  # type: ignore[attr-defined]
        raise InputError(f"Expected a model, such as {example}(), or a program, not {model!r}.")


def length_of(y: Any) -> int:
    """Before the series has been checked, so zero for what has no length."""
    return operator.length_hint(y.y if isinstance(y, Transformed) else y)


def is_timed(model: object) -> bool:
    """Whether it reads the dates, which may then be uneven."""
    return isinstance(model, Model) and model.solver is not None


def transformed_for(model: Any, y: Any, exog: Any, transform: str | None) -> Transformed:
    """The command line gives a `y` that it has transformed itself."""
    if isinstance(y, Transformed):
        return y._replace(exog=exog)
    y, several = to_pandas(y), takes_several(model)
    used = observed(model, y) if several and transform not in (None, "none") else y
    names = getattr(model, "exog_names", ())
    return transformed(used, transform, exog, is_timed(model), names, several)._replace(given=y)


def takes_several(model: object) -> bool:
    return isinstance(model, Model) and model.several


def observed(model: Any, y: Any) -> Any:
    """The series, or the frame of those that a model of several uses."""
    if not takes_several(model):
        return as_series(y, timed=is_timed(model))
    y = to_pandas(y)
    if model.columns and isinstance(y, pd.DataFrame):  # the others need not even be numbers
        y = dated_by_numbers(y).rename(columns=str)
        y = y[list(model.with_columns(tuple(y)).columns)]
    elif model.columns and np.ndim(y) == 2 and np.shape(y)[1] == len(model.columns):
        y = pd.DataFrame(y, columns=model.columns)
    frame = as_frame(y)
    return frame[list(model.with_columns(tuple(frame)).columns)]


def share_exog(models: Mapping[Any, Any], exog: Any) -> dict[Any, Any]:
    """What each of several models is offered. A volatility model is a baseline without regressors,
    unless it names some or all the models are of volatility."""
    plain = {
        name
        for name, model in models.items()
        if isinstance(model, Model) and not model.lasting_regimes and not model.exog_names
    }
    return {name: None if name in plain and plain != set(models) else exog for name in models}


def as_fit(model: Any, given: Transformed, problem: Problem, posterior: Posterior) -> Fit:
    """One that remembers how its series and its model came about."""
    series = problem.series
    reasons = problem.model.reasons or (model.reasons if isinstance(model, Model) else ())
    posterior.settings.update(given.settings(series))
    if reasons:
        posterior.settings["reasons"] = list(reasons)
    levels = given.levels if given.takes_levels else None
    return Fit(problem.model, series, posterior, problem.exog, levels, given.blanks(series))


def prepare(
    model: Any,
    y: Any,
    exog: Any = None,
    capacity: Callable[[int], int] | None = None,
    end: Any = None,
) -> Problem:
    """`capacity` gives the padded length for a number of observations. `end` is as in `bind`."""
    model, series, frame = bind(model, y, exog, end=end)
    if exog is not None and frame is None:
        raise InputError(f"{type(model).__name__} takes no regressors here, so leave exog out.")
    check_fittable(series, model.min_observations, model.lags)
    values, table = series.to_numpy(), as_table(frame, model.exog_names, len(series))
    check_precision(series)
    model.check_values(values, table)
    regressors = None
    if frame is not None and len(frame.columns) > len(model.exposure_names):
        regressors = frame[: len(series)].drop(columns=list(model.exposure_names))
    if (
        regressors is not None
        and (flat := regressors.columns[np.ptp(regressors, axis=0) == 0]).size
    ):
        raise InputError(
            f"exog's {flat[0]!r} is constant over the sample, so nothing can be learnt of its "
            "effect. Leave it out: the built-in models have an intercept."
        )
    if caution := model.caution(series.dropna().to_numpy()):
        warnings.warn(caution, stacklevel=4)
    length = None if capacity is None else capacity(len(series) - model.lags)
    data = pad_series(values, model.lags, length, table)
    if model.solver is None:
        return Problem(model, series, frame, data, prior_for(model, values, table))
    if regressors is not None:
        for caution in stepwise_warnings(regressors):
            warnings.warn(caution, stacklevel=4)
    hyper = prior_for(model, values, table, times := times_for(model, series.index))
    return Problem(model, series, frame, with_times(model, data, hyper, times), hyper)


def bind(
    model: Any, y: Any, exog: Any, seen: int | None = None, end: Any = None
) -> tuple[Model, Any, pd.DataFrame | None]:
    """The model as it uses these regressors, the series, and their rows if it uses any. Only the
    first `seen` dates have a say in its season. Missing values up to the date `end` are kept."""
    check_model(model)
    y = to_pandas(y)
    function = getattr(model, "function", None if isinstance(model, Model) else model)
    several = function is not None and np.ndim(y) == 2 and np.shape(y)[1] > 1
    series = as_frame(y) if several else observed(model, y)
    if end is not None and end > series.index[-1]:
        later = dates_after(y, series)
        series = series.reindex(series.index.append(later[later <= end]))
    if takes_several(model):
        model = model.with_columns(tuple(series))
    frame = None if exog is None else as_exog(exog, y, getattr(model, "exog_names", ()))
    names = () if frame is None else tuple(frame)
    if function is None:
        model = with_season(model, series.iloc[:seen]).with_exog(names)
    else:
        from jaxregimes.models.programs.model import as_model

        table = (
            None if frame is None else rows_for(frame, series.index, series.index, names).to_numpy()
        )
        model = as_model(function, series.to_numpy(), table, names)
    if not model.exog_names:
        return model, series, None
    if frame is None:
        raise InputError(f"The model needs exog, with the columns {list(model.exog_names)}.")
    rows = rows_for(frame, series.index, series.index, model.exog_names, model.lags)
    warn_if_collinear(rows.drop(columns=list(model.exposure_names)))
    return model, series, with_future(rows, frame)


def make_plan(
    model: Any,
    method: str = "auto",
    chains: int | None = None,
    warmup: int | None = None,
    draws: int | None = None,
    thin: int | None = None,
    particles: int | None = None,
    budget: int | None = None,
) -> Plan:
    if not isinstance(model, Model):
        from jaxregimes.models.programs.model import Program as model
    for_particles = method == "smc" or particles is not None
    lengths = (warmup, draws, thin, None if for_particles else budget)
    method = _choose_method(model, method, particles, lengths)
    if budget is not None:
        budget = check_integer("budget", budget, 1, 2**16)
    elif (particles is not None) if method == "smc" else (draws is not None or thin is not None):
        budget = 1
    if method == "smc":
        groups = check_integer("chains", smc.GROUPS if chains is None else chains, 2, 1024)
        count = model.particles if particles is None else particles
        return Plan(groups, None, check_integer("particles", count, 8 * groups, 10**7), budget)
    usual = model.schedule
    schedule = Schedule(
        check_integer("warmup", usual.warmup if warmup is None else warmup, 0, 10**7),
        check_integer("draws", usual.draws if draws is None else draws, 4, 10**7),
        check_integer("thin", usual.thin if thin is None else thin, 1, 10**6),
    )
    chains = check_integer("chains", 4 if chains is None else chains, 1, 1024)
    if method == "exact":
        if budget not in (None, 1):
            warnings.warn("budget is ignored: this model's run has a fixed length.", stacklevel=4)
        return ExactPlan(chains, schedule, 0, None if draws is None else 1)
    return Plan(chains, schedule, 0, budget)


def check_precision(series: Any) -> None:
    largest, spread = np.max(series.abs().max()), np.min(series.std())
    if not placement.current().double and not (1e-15 < largest < 1e15 and spread > 1e-4 * largest):
        raise InputError(
            f"float32 cannot resolve a series that varies by {spread:.2g} around {largest:.2g}. "
            'Centre and rescale it, or use dtype="float64".'
        )


def _choose_method(
    model: Model, method: str, particles: object, lengths: tuple[object, ...]
) -> str:
    implied = {"smc"} if particles is not None else set()
    solver = model.solver if isinstance(model, Model) else None
    if solver is None and method == "exact":
        raise InputError('Only Segments has method="exact". Use "mcmc" or "smc", or leave it out.')
    if solver is not None and method == "mcmc":  # the name that a run with a season once had
        method = "exact" if getattr(model, "season", None) else method
    if any(length is not None for length in lengths):
        implied.add("mcmc" if solver is None or method == "mcmc" else "exact")
    rule = 'particles goes with method="smc"; warmup, draws and thin with method="mcmc".'
    if check_choice("method", method, ("auto", "exact", "mcmc", "smc")) != "auto":
        if implied - {method}:
            warnings.warn(f"Some options are ignored: {rule}", stacklevel=5)
        return method
    if len(implied) > 1:
        raise InputError(f"{rule} Give the options of one method only.")
    return implied.pop() if implied else model.method
