"""A season that is "auto" or a span of time, settled for one series as numbers of steps."""

import dataclasses
import warnings
from typing import Any

import numpy as np
import pandas as pd

from jaxregimes.data import cycles
from jaxregimes.data.clock import read_clock
from jaxregimes.data.dates import is_dated
from jaxregimes.data.periods import as_season, find_periods, hides_breaks
from jaxregimes.errors import InputError
from jaxregimes.models.parts.layout import names_in
from jaxregimes.models.parts.priors import settle
from jaxregimes.waves import as_tuple, days_in, is_auto, is_unsettled

_LEVEL = 0.01  # of the search's test
_LONGEST_LATTICE = 100_000
_ADDED = "A strong season would hide this series' breaks, so it was added. season=False omits it."


def with_season(model: Any, series: pd.Series) -> Any:
    """The model with its periods. `series` must hold nothing that it will have to forecast."""
    if len(series) < 3:  # it is refused as too short
        return model
    if getattr(model, "_adopts_season", False) and hides_breaks(series.to_numpy()):
        seasonal = with_evident_season(model, series, _LEVEL)
        if seasonal.season and series.count() >= seasonal.min_observations:
            settle(seasonal, reasons=(*model.reasons, _ADDED))
            return seasonal
    if not (given := getattr(model, "season", None)):
        return model
    if series.ndim == 2:  # they share their periods, which a search takes from the first
        series = series.iloc[:, 0]
    if is_auto(given):
        model = _with_found(model, series)
    elif is_unsettled(given):
        model = _with_spans(model, series.index, as_tuple(given))
    for period in as_tuple(given):
        if doubt := not isinstance(period, str) and cycles.mistaken_span(period, model, series):
            warnings.warn(doubt, stacklevel=4)
    if model.season and model.solver is None and not cycles.in_step(series.index):
        warnings.warn(
            "The season counts observations, but some dates are absent, so it will drift from the "
            "calendar. Use Segments, which reads the dates, or keep those dates as NaN, which "
            "takes --holidays gaps on the command line, and no transform= in Python.",
            stacklevel=4,
        )
    return model


def with_evident_season(model: Any, series: pd.Series, level: float) -> Any:
    """With the periods, of the calendar or not, that the values show at this level of a test."""
    index, spans = series.index, cycles.calendar_cycles(series.index)
    steps = _steps(model, index, spans)
    calendar = [cycles.period_of_span(days, index, steps) for days in spans]
    return _with(model, find_periods(on_steps(series, steps), calendar, level), steps)


def on_steps(series: pd.Series, steps: cycles.Steps | None) -> np.ndarray:
    """A value or NaN for each step, so that a search counts what the model will."""
    if steps is None:
        return series.to_numpy()
    places = np.round(read_clock(series.index).times / steps.length).astype(int)
    places -= max(places[-1] - _LONGEST_LATTICE, 0)
    values = np.full(places[-1] + 1, np.nan)
    values[places[places >= 0]] = series.to_numpy()[places >= 0]
    return values


def _with_found(model: Any, series: pd.Series) -> Any:
    """The calendar's, whether or not the values show it, and failing that a search's."""
    if spans := cycles.calendar_cycles(series.index):
        return _with_spans(model, series.index, tuple(f"{days:g}D" for days in spans))
    if not (found := with_evident_season(model, series, _LEVEL)).season:
        problem = 'season="auto" finds no period in the dates or the values'
        if names_in(getattr(model, "switching", "joint"), "season"):
            raise InputError(f"{problem}, but switching names the season. Give its period.")
        warnings.warn(f"{problem}, so there is no season. Give one if you know it.", stacklevel=5)
    return found


def _with_spans(model: Any, index: pd.Index, given: tuple[float | str, ...]) -> Any:
    spans = {text: days for text in given if isinstance(text, str) and (days := days_in(text))}
    if not is_dated(index):
        raise InputError(
            f'season="{next(iter(spans))}" is a span of time, but the series has no dates. Give it '
            "some, or give the period as a number of observations."
        )
    steps = _steps(model, index, tuple(spans.values()))
    periods = {text: cycles.period_of_span(days, index, steps) for text, days in spans.items()}
    if short := [text for text, period in periods.items() if period < 2]:
        raise InputError(
            f'season="{short[0]}" holds fewer than two of the series\' steps, so no pattern can '
            "show in it. Give a longer span."
        )
    return _with(model, tuple(periods.get(period, period) for period in given), steps)  # type: ignore[arg-type]


def _steps(model: Any, index: pd.Index, spans: tuple[float, ...]) -> cycles.Steps | None:
    """None for a model that counts rows."""
    return None if model.solver is None else cycles.clock_steps(index, spans, model.season_step)


def _with(model: Any, periods: tuple[float, ...], steps: cycles.Steps | None) -> Any:
    own = {"season_step": steps.length} if periods and steps is not None and steps.own else {}
    return dataclasses.replace(model, season=as_season(periods), **own)
