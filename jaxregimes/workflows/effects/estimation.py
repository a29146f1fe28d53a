"""`effect`: a fit of the dates before an event, and what it expected of those after."""

import dataclasses
import warnings
from typing import Any

import numpy as np
import pandas as pd

from jaxregimes.data.dates import first_from, label
from jaxregimes.data.exog import as_exog, rows_for
from jaxregimes.data.frames import to_pandas
from jaxregimes.data.levels import transformed
from jaxregimes.data.series import as_series
from jaxregimes.errors import InputError, SamplingError, check_integer
from jaxregimes.forecasting.forecast import Forecast
from jaxregimes.inference.posterior import simulate_futures
from jaxregimes.models.segments.model import MOST_COLUMNS, Segments
from jaxregimes.protocol import Future
from jaxregimes.results.findings import MAX_HORIZON
from jaxregimes.results.fit import Fit
from jaxregimes.runtime.floats import usual_float_errors
from jaxregimes.waves import is_auto, periods_of
from jaxregimes.workflows.effects.outcome import Comparison, Effect
from jaxregimes.workflows.fitting import fit
from jaxregimes.workflows.preparation import check_model, is_timed, takes_several
from jaxregimes.workflows.seasons import with_evident_season

_DEFAULT_MODEL = Segments()
_FUTURES, _PLACEBO_FUTURES = 2000, 500
_PLACEBO_RUN = {"chains": 2, "draws": 50}
# A forecast needs the last segment alone, so few candidates for its start need be carried.
_STARTS, _PLACEBO_STARTS = 32, 16
_PLACEBO_HISTORY = 300  # dates that a placebo is fitted to, unless it needs more
_FEWEST_BEFORE = 10
_SEASON_LEVEL = 0.01


@usual_float_errors
def effect(
    y: Any,
    *,
    at: Any,
    exog: Any = None,
    model: Any = _DEFAULT_MODEL,
    transform: str | None = None,
    placebos: int = 4,
    seed: int = 0,
) -> Effect:
    """Estimate what an event did, as the series less a forecast from the dates before it.

    Args:
        y: The series, before and after. Cut it off where the effect should stop counting.
        at: The first date that the event could affect, or for an undated series its position.
        exog: Control series, on all the dates, that the event did not affect.
        model: Any model of one series. By default `Segments`, with any season that the earlier
            dates show.
        transform: As in `fit`. The effect is still in the units of `y`.
        placebos: How many earlier dates to try as if they were the event.
        seed: The same seed gives the same result.

    Warns:
        UserWarning: If a break came shortly before the event, or the placebos find effects.

    Examples:
        >>> y = 100 + np.random.default_rng(0).normal(size=200) + 5 * (np.arange(200) >= 170)
        >>> rg.effect(y, at=170).summary().loc["average"].round().tolist()
        [5.0, 5.0, 5.0]
    """
    if not is_auto(model):
        check_model(model)
    if takes_several(model):
        raise InputError("effect takes a model of one series. Give the others as exog.")
    y, seed = to_pandas(y), check_integer("seed", seed, 0)
    placebos = check_integer("placebos", placebos, 0, 50)
    series = as_series(y, timed=is_timed(model))
    start = first_from(at, series)
    if not _FEWEST_BEFORE <= start < len(series):
        raise InputError(
            f"at={at!r} must leave at least {_FEWEST_BEFORE} dates before it and one from it on. "
            f"The series runs from {label(series.index[0], series.index)} to "
            f"{label(series.index[-1], series.index)}."
        )
    if (after := len(series) - start) > MAX_HORIZON:
        raise InputError(f"{after:,} dates follow the event. Keep at most {MAX_HORIZON:,} of them.")
    controls = None
    if exog is not None:
        frame = as_exog(exog, y, getattr(model, "exog_names", ()))
        controls = rows_for(frame, series.index, series.index, tuple(frame), 0)
    names = () if controls is None else tuple(controls)
    if isinstance(model, Segments) and model.family == "normal":
        model, controls = _prepared(model, series.iloc[:start], controls, transform)

    def compare(
        model: Any, origin: int, first: int, stop: int, count: int, **run: int
    ) -> Comparison:
        options: dict[str, Any] = {"transform": transform, "seed": seed, **run}
        rows = None if controls is None else controls.iloc[origin:first]
        before = fit(model, series.iloc[origin:first], exog=rows, **options)
        return _compared(before, series.iloc[:stop], controls, first, count)

    main = compare(model, 0, start, len(series), _FUTURES)
    length, settled = min(after, start // 8), main.fit.model if main.fit.model.built_in else model
    cycle = max(periods_of(getattr(settled, "season", None)), default=0)
    checks, run, history = [], {}, int(max(_PLACEBO_HISTORY, 3 * length, 3 * cycle))
    if isinstance(settled, Segments):
        settled, run = dataclasses.replace(settled, max_starts=_PLACEBO_STARTS), _PLACEBO_RUN
    for first in range(start - length, start - length * (placebos + 1), -length):
        if first < max(start // 3, 2 * main.fit.model.min_observations):
            break
        try:
            with warnings.catch_warnings(action="ignore" if run else None):  # the main fit said it
                dates = (max(first - history, 0), first, first + length)
                checks.append(compare(settled, *dates, _PLACEBO_FUTURES, **run))
        except InputError:  # nothing is known in that window, or nothing varied before it
            continue
    return Effect(series, main, checks[::-1], names)._warn()


def _prepared(
    model: Segments, before: pd.Series, controls: pd.DataFrame | None, transform: str | None
) -> tuple[Segments, pd.DataFrame | None]:
    """With any season that the controls do not explain, and with each control's latest change.

    An AR term is of the series itself. It stands for persistent noise about the controls only if
    their lags come with it.
    """
    rest = transformed(before, transform, timed=True).y
    if controls is not None:
        columns = controls.loc[rest.index].to_numpy()
        steps = np.diff(np.column_stack([columns, rest])[rest.notna()], axis=0)
        rest = rest - columns @ np.linalg.lstsq(steps[:, :-1], steps[:, -1])[0]
        moving = controls.loc[:, controls.nunique() > 2]
        room = controls.shape[1] + moving.shape[1] <= MOST_COLUMNS
        if model.p != 0 and model.regressors is None and room:
            controls = controls.join(moving.diff().fillna(0.0).add_prefix("change in "))
    if model.max_starts == _DEFAULT_MODEL.max_starts:
        model = dataclasses.replace(model, max_starts=_STARTS)
    if model.season is None:
        seasonal = with_evident_season(model, rest, _SEASON_LEVEL)
        model = seasonal if rest.count() >= 2 * seasonal.min_observations else model
    return model, controls


def _compared(
    before: Fit, series: pd.Series, controls: pd.DataFrame | None, first: int, count: int
) -> Comparison:
    """The fit's series may end early, in missing values, so its futures start from there."""
    dates = series.index[series.index > before.y.index[-1]]
    rows = None if before._exog is None or controls is None else controls.loc[dates]
    forecast = Forecast(before.y, _futures(before, dates, rows, count), before._transform, dates)
    if before._transform.transform != "none":
        forecast = forecast.levels()
    actual = series.iloc[first:]
    if not actual.notna().any():
        raise InputError("No value is known from the event on.")
    if not np.isfinite(draws := forecast._draws[:, -len(actual) :]).all():
        raise SamplingError("Some futures overflow. Keep fewer dates after the event.")
    return Comparison(before, actual, draws)


def _futures(before: Fit, dates: pd.Index, exog: Any, count: int) -> Future:
    """Segments that have never broken are taken not to, which a forecast would allow for."""
    data, posterior, seed = (
        before._data_ahead(dates, exog),
        before._posterior,
        before.settings["seed"],
    )
    draws = np.arange(posterior.shape[0] * posterior.shape[1])
    if (solver := before.model.solver) is None:
        return simulate_futures(before._sampled, posterior, data, len(dates), draws, seed)
    given = (posterior.pooled, np.resize(draws, count), data, posterior.hyper, len(dates))
    return solver.forecast(np.random.default_rng((seed, 12)), *given, as_before=True)
