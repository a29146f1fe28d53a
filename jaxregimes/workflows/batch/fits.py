"""`fit_many`: one model on every series of a panel."""

import functools
import warnings
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxregimes.data.dates import label
from jaxregimes.data.exog import as_table
from jaxregimes.data.frames import as_panel, to_pandas
from jaxregimes.data.levels import Transformed, check_transform
from jaxregimes.data.series import row_hashes
from jaxregimes.digits import showing
from jaxregimes.errors import (
    ConvergenceWarning,
    InputError,
    SamplingError,
    check_integer,
    printable,
)
from jaxregimes.results import files
from jaxregimes.results.checks.table import failures, main_advice
from jaxregimes.results.findings import MAX_HORIZON
from jaxregimes.results.fit import Fit
from jaxregimes.results.summaries.narrative import model_name
from jaxregimes.runtime import placement
from jaxregimes.runtime.floats import usual_float_errors
from jaxregimes.runtime.lockstep import side_by_side
from jaxregimes.runtime.progress import progress_bar
from jaxregimes.waves import is_auto
from jaxregimes.workflows import fitting
from jaxregimes.workflows.batch.packing import bucket, pack
from jaxregimes.workflows.batch.panel import Results, names_in, reason, seed_for
from jaxregimes.workflows.batch.spreading import as_executor, spread
from jaxregimes.workflows.batch.store import SUMMARY_FILE, Store
from jaxregimes.workflows.fingerprint import fingerprint, identity, is_program
from jaxregimes.workflows.memory import check_memory
from jaxregimes.workflows.preparation import (
    Plan,
    Problem,
    as_fit,
    bind,
    check_model,
    length_of,
    make_plan,
    observed,
    prepare,
    transformed_for,
)
from jaxregimes.workflows.suggestion import suggest

Row = dict[str, Any]


class Fits(Results[Fit]):
    """What `fit_many` returns. With `out`, each fit is read from its file when it is asked for.

    Examples:
        >>> fits = rg.fit_many(rg.Segments(), {"nile": rg.datasets.load("nile"), "one": [1]})
        >>> list(fits), list(fits.errors)
        (['nile'], ['one'])
    """

    def __init__(self, getters: dict, errors: dict, rows: dict[Hashable, Row]) -> None:
        super().__init__(getters, errors)
        self._rows = rows

    def summary(self) -> pd.DataFrame:
        """A row per series: its likeliest regime counts, numbers of breaks, latest major break,
        convergence, checks and forecast."""
        index = pd.Index(list(self._rows), name="series", tupleize_cols=False)
        table = pd.DataFrame(list(self._rows.values()), index)
        counts = table.filter(
            regex="^observations$|_regimes$|_breaks$"
        )  # failed series leave blanks
        table = table.astype(dict.fromkeys(counts, "Int64"))
        last = [name for name in ("advice", "warning", "error") if name in table]
        return table[[*table.columns.drop(last), *last]]

    def __repr__(self) -> str:
        converged = sum(row["converged"] for row in self._rows.values())
        hidden = [
            "first",
            "last",
            "break_group",
            "break_parameter",
            "break_change",
            "forecast_date",
            "advice",
            "warning",
            "error",
            "file",
        ]
        table = self.summary().drop(columns=hidden, errors="ignore").astype(object)
        shown = table.apply(_as_text, axis=1)
        text = shown.rename(index=printable).to_string(max_rows=60)
        counts = f"{len(self)} fitted, of which {converged} converged; {len(self.errors)} failed."
        if unsuited := sum(row.get("checks", "passed") != "passed" for row in self._rows.values()):
            counts += f"\nThe model does not fit {unsuited} of them: the summary has advice."
        return f"{text}\n\n{counts}"


class _Settings(NamedTuple):
    model: Any
    exog: Any
    plan: Plan
    horizon: int
    device: Any
    dtype: str | None
    cores: int | None
    transform: str = "none"
    run: dict[str, Any] | None = None  # for a model that is suggested series by series
    size: int = 0  # in lanes times dates, of a panel that is placed as one job


class _Task(NamedTuple):
    name: Hashable
    y: Any  # as given, since undated regressors follow its rows
    seed: int


@usual_float_errors
def fit_many(
    model: Any,
    panel: Any,
    *,
    seed: int = 0,
    out: files.PathLike | None = None,
    executor: Any = None,
    horizon: int = 1,
    exog: Any = None,
    transform: str | None = None,
    progress: bool | None = None,
    device: Any = None,
    dtype: Any = None,
    **run: Any,
) -> Fits:
    """Fit each series. Its result depends on the seed and its name, not on its neighbours.

    Args:
        model: As in `fit`. With "auto", each series gets its own.
        panel: A frame with a column per series, a long one with a row per series and date, or a
            dictionary of series of any lengths. For a model of several, a dictionary of frames.
        out: A folder that each fit is saved in as it finishes, instead of being kept in memory.
            Repeating the call fits only what is missing there, or has changed.
        executor: A Dask client or a `concurrent.futures` executor. By default, all cores here.
        horizon: Of the forecast in the summary; 0 for none.
        exog, transform, progress, device, dtype, run: As in `fit`. All series share the regressors.

    Examples:
        >>> panel = {name: rg.datasets.load(name) for name in ("nile", "us_gdp_growth")}
        >>> rg.fit_many(rg.Segments(), panel).summary()["converged"].to_dict()
        {'nile': True, 'us_gdp_growth': True}
    """
    if not (suggested := is_auto(model)):
        check_model(model)
    panel, exog = as_panel(panel), to_pandas(exog)
    names, seed, pool = names_in(panel), check_integer("seed", seed, 0), as_executor(executor)
    horizon, dtype = check_integer("horizon", horizon, 0, MAX_HORIZON), placement.dtype_name(dtype)
    if pool is not None and not isinstance(device, str | None):
        raise InputError(
            'With an executor, each worker uses its own devices: name a kind, as "gpu".'
        )
    cores = None if pool is None else 1
    plan, transform = make_plan(model, **run), check_transform(transform)
    settings = _Settings(
        model, exog, plan, horizon, device, dtype, cores, transform, run if suggested else None
    )
    if pool is None:
        placement.resolve(device, dtype)
    run_state = _Run(settings, None if out is None else Store(out))
    tasks = [task for name in names if (task := run_state.admit(name, panel, seed_for(seed, name)))]
    run_state.warn_of_changes(tasks)
    if as_one := pool is None and not suggested:
        settings = settings._replace(size=plan.lanes * sum(length_of(task.y) for task in tasks))

    with progress_bar(progress, "Fitting", len(tasks)) as advance:

        def deliver(batch: list[_Task], outcomes: Any) -> None:
            for place, task in enumerate(batch):
                run_state.record(
                    task, outcomes if isinstance(outcomes, BaseException) else outcomes[place]
                )
            advance(len(batch))

        work = functools.partial(_fit_batch, settings)
        if as_one and placement.resolve(device, dtype, settings.size).wide:
            with placement.placed(device, dtype, cores=1):
                batches = pack(tasks, lambda task: _problem(settings, _given(settings, task)), plan)
                spread(work, batches, None, deliver)
        else:
            spread(work, [[task] for task in tasks], pool, deliver)
    fits = run_state.finish(names)
    fits._warn_of_errors()
    if doubtful := [name for name in fits if not fits._rows[name]["converged"]]:
        warnings.warn(
            f"{len(doubtful)} of {len(fits)} fits have not converged, {doubtful[0]!r} first. The "
            "summary says which and why.",
            ConvergenceWarning,
            stacklevel=3,
        )
    return fits


class _Run:
    """What is known of each series so far."""

    def __init__(self, settings: _Settings, store: Store | None) -> None:
        self._settings, self._store = settings, store
        self._getters: dict[Hashable, Callable[[], Fit]] = {}
        self._rows: dict[Hashable, Row] = {}
        self._paths: dict[Hashable, Any] = {}
        self._identities: dict[int, Any] = {}

    def admit(self, name: Hashable, panel: Any, seed: int) -> _Task | None:
        """The work to do, unless the series is bad or finished already."""
        try:
            task = _Task(name, panel[name], seed)
            read = task.y if isinstance(task.y, Transformed) else Transformed(task.y, None)
            series = observed(self._settings.model, read.y)
            if read.end is not None and read.end > series.index[-1]:  # a level after a gap is news
                series = pd.concat([series, read.levels.loc[[read.end]]])
            digest = "" if self._store is None else self._fingerprint(task, series)
        except Exception as error:  # a program may raise anything
            self._rows[name] = _failure(error)
            return None
        if self._store is None:
            return task
        self._paths[name] = path = self._store.path(name, digest)
        if (row := self._store.finished_row(path)) is None:
            return task
        self._note_saved(name, row)
        return None

    def warn_of_changes(self, tasks: list[_Task]) -> None:
        if self._store and (changed := [task.name for task in tasks if self._store.had(task.name)]):
            warnings.warn(
                f"The data or settings of {len(changed)} series have changed, {changed[0]!r} "
                f"first, so they are fitted again. The earlier fits stay in {self._store.root}.",
                stacklevel=4,
            )

    def record(self, task: _Task, outcome: tuple[Fit, Row] | BaseException) -> None:
        if isinstance(outcome, BaseException):
            self._rows[task.name] = _failure(outcome)
        elif self._store is None:
            self._getters[task.name], self._rows[task.name] = lambda: outcome[0], outcome[1]
        else:
            self._store.keep(self._paths[task.name], *outcome)
            self._note_saved(task.name, outcome[1])

    def finish(self, names: list[Hashable]) -> Fits:
        rows = {name: self._rows[name] for name in names}
        errors = {name: row["error"] for name, row in rows.items() if "error" in row}
        fits = Fits(
            {name: self._getters[name] for name in names if name not in errors}, errors, rows
        )
        if self._store is not None:
            files.write(self._store.root / SUMMARY_FILE, files.as_csv(fits.summary().reset_index()))
        return fits

    def _note_saved(self, name: Hashable, row: Row) -> None:
        path = self._paths[name]
        self._getters[name] = functools.partial(fitting.load, path.absolute(), self._settings.model)
        self._rows[name] = row | {"file": f"{path.parent.name}/{path.name}"}

    def _fingerprint(self, task: _Task, series: pd.Series) -> str:
        model, exog, plan, horizon, _, dtype, _, transform, run, _ = self._settings
        tables = [series, *([] if exog is None else [pd.DataFrame(exog)])]
        hashes = map(row_hashes, tables)
        columns = [str(name) for table in tables[1:] for name in table]
        columns += list(series) if series.ndim == 2 else []
        for table in tables[1:]:  # the first category is the baseline
            kinds = [kind for kind in table.dtypes if isinstance(kind, pd.CategoricalDtype)]
            columns += [str(level) for kind in kinds for level in kind.categories]
        if run is None and is_program(model):
            model = self._program_identity(task, len(series))
        if plan.schedule is None and plan.budget is None:  # as when particles had no budget
            plan = plan._replace(budget=1)
        settings: tuple = (plan, horizon, dtype or "float64", task.seed, columns)
        if transform != "none" or run is not None:  # only if set, so that earlier names stand
            settings += (transform, sorted((run or {}).items()))
        return fingerprint(model, settings, *hashes)

    def _program_identity(self, task: _Task, length: int) -> Any:
        """Traced once for each length of series."""
        if length not in self._identities:
            y, exog, *_ = _given(self._settings, task)
            model, series, frame = bind(self._settings.model, y, exog)
            table = as_table(frame, model.exog_names, len(series))
            self._identities[length] = identity(model, series.to_numpy(), table)
        return self._identities[length]


def _given(settings: _Settings, task: _Task) -> Transformed:
    return transformed_for(settings.model, task.y, settings.exog, settings.transform)


def _problem(settings: _Settings, given: Transformed) -> Problem:
    return prepare(settings.model, given.y, given.exog, bucket, given.end)


def _fit_batch(settings: _Settings, batch: list[_Task]) -> list[tuple[Fit, Row] | Exception]:
    inputs = [_given(settings, task) for task in batch]
    if settings.run is not None:  # then a batch is of one series
        model = suggest(inputs[0].y, exog=inputs[0].exog)
        settings = settings._replace(model=model, plan=make_plan(model, **settings.run))
    plan, seeds = settings.plan, [task.seed for task in batch]

    def finish(place: int) -> tuple[Fit, Row] | Exception:
        task, given, problem = batch[place], inputs[place], problems[place]
        try:
            posterior = chained[place] if chained else plan.run([problem], [task.seed])[0]
            if problem.series.ndim == 1:
                problem = problem._replace(series=problem.series.rename(str(task.name)))
            fit = as_fit(settings.model, given, problem, posterior)
            return fit, _row(fit, settings.horizon)
        except (InputError, SamplingError) as error:
            return error

    size = settings.size or plan.lanes * length_of(inputs[0].y)
    with placement.placed(settings.device, settings.dtype, settings.cores, size):
        problems = [_problem(settings, given) for given in inputs]
        check_memory(problems[0].model, problems[0].data, problems[0].hyper, plan.draws)
        # Chains run as one array. Particles meet in lockstep, so a series can fail on its own.
        chained = plan.run(problems, seeds) if plan.schedule else []
        return side_by_side(finish, range(len(batch)))


def _row(fit: Fit, horizon: int) -> Row:
    """Plain values, so that a resumed run's summary is the same."""
    index, diagnostics = fit.y.index, fit.diagnostics
    row: Row = {"observations": len(fit.y.dropna(how="all"))}
    if "reasons" in fit.settings:
        row["model"] = model_name(fit.model)
    row |= {"first": label(index[0], index), "last": label(index[-1], index)}
    row |= {f"{group}_regimes": int(count) for group, count in fit.regime_counts().idxmax().items()}
    if fit.model.lasting_regimes:
        major = fit.breaks(major=True)
        row |= {"latest_break": None, "break_group": None, "break_probability": np.nan}
        row |= {"break_parameter": None, "break_change": np.nan}
        row |= {"major_breaks": len(major), "minor_breaks": len(fit.breaks()) - len(major)}
        for found in major.tail(1).itertuples():
            row |= {"break_parameter": found.parameter, "break_change": float(found.change)}
            row |= {"latest_break": label(found.date, index), "break_group": found.group}
            row |= {"break_probability": float(found.probability)}
    row |= {"converged": diagnostics.converged, "r_hat": diagnostics.r_hat, "ess": diagnostics.ess}
    failed = failures(checks := fit.check())
    row["checks"] = f"failed: {', '.join(failed)}" if failed else "passed"
    if (forecast := fit._possible_forecast(horizon)) is not None:
        row |= {"forecast_date": label(forecast.index[-1], index)}
        last = (
            forecast.mean.iloc[-1].add_prefix("mean_")
            if fit.model.several
            else forecast.to_frame().iloc[-1]
        )
        row |= {f"forecast_{name}": float(value) for name, value in last.items()}
    row["advice"] = " ".join([*main_advice(checks).values(), *fit._remarks])
    return row | {"warning": " ".join(diagnostics.messages)}


def _as_text(row: pd.Series) -> pd.Series:
    low, middle, high = (row.get(f"forecast_{q}%", np.nan) for q in (5, 50, 95))
    forecast = showing((high - low) / 4, middle, 4)

    def text(name: str, value: Any) -> Any:
        if pd.isna(value):
            return ""
        if not isinstance(value, float):
            return value
        return (
            forecast(value) if name.startswith("forecast_") and pd.notna(middle) else f"{value:.4g}"
        )

    return pd.Series({name: text(name, value) for name, value in row.items()}, dtype=object)


def _failure(error: BaseException) -> Row:
    return {"converged": False, "error": reason(error)}
