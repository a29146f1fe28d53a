"""The cycles of the calendar, counted in a series' rows or in the steps of its clock."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxregimes.data.clock import read_clock
from jaxregimes.data.dates import as_timestamps, is_dated, months_per_step
from jaxregimes.waves import YEAR, periods_of, tick_of

_DENSE = 0.9  # the share of its steps that a series must have a row for, to show a second cycle
_UNITS = {"year": YEAR, "month": YEAR / 12, "week": 7, "day": 1}
_UNITS |= {"hour": 1 / 24, "minute": 1 / 1440, "second": 1 / 86_400}


class Steps(NamedTuple):
    """What a period counts."""

    length: float  # on the series' clock
    days: float | None  # the same on average, if there are dates
    own: bool = False  # whether they are other than what a model would find from the times alone


def calendar_cycles(index: pd.Index) -> tuple[float, ...]:
    """In days: the shortest cycle that the dates follow, and the next if it comes twice."""
    if not is_dated(index) or len(index) < 3:
        return ()
    index = as_timestamps(index)
    if months := months_per_step(index):
        return (YEAR,) if months in (1, 2, 3, 4, 6) else ()
    steps = _days_apart(index)
    step = float(np.median(steps))
    if math.isclose(step, 1) and (index.day_of_week < 5).all():
        return (7,)
    cycles = [days for days in (1, 7, YEAR) if days / step >= 2][:2]
    dense = len(index) * step >= _DENSE * steps.sum()
    return (*cycles[:1], *(c for c in cycles[1:] if dense and 2 * c <= steps.sum() + 1.01 * step))


def calendar_periods(index: pd.Index) -> tuple[float, ...]:
    """In rows, if those keep time with the dates."""
    cycles = calendar_cycles(index) if in_step(index) else ()
    return tuple(rows_in(days, index) for days in cycles)


def in_step(index: pd.Index) -> bool:
    """Whether counting rows keeps time with the dates, which absent days would upset. Closing
    for the same hours every night does not."""
    if not is_dated(index) or months_per_step(index := as_timestamps(index)):
        return True
    local = index.tz_localize(None)
    if local.is_normalized and (local.day_of_week < 5).all():
        days = local.to_numpy("datetime64[D]")
        return np.ptp(np.busday_count(days[:-1], days[1:])) == 0
    if (index[1:] - index[:-1]).nunique() == 1 or (local[1:] - local[:-1]).nunique() == 1:
        return True
    times, rows = _times_of_day(index), _rows_a_day(index)
    return rows > 1 and bool((times[rows:] == times[:-rows]).all()) and len(index) >= 2 * rows


def rows_in(days: float, index: pd.Index) -> float:
    """How many rows a span holds, if none is absent but in hours and on days always closed."""
    index = as_timestamps(index)
    if months := months_per_step(index):
        return _tidy(days / (months * YEAR / 12))
    steps = _days_apart(index)
    rows = days / (step := float(np.median(steps)))
    if days >= 1 and _open_share(index) < 1:
        rows = days * _rows_a_day(index)
    if days >= 7 and step <= 1 and steps.sum() >= 14:
        rows *= index.day_of_week.nunique() / 7
    return _tidy(rows)


def clock_steps(index: pd.Index, spans: Sequence[float] = (), given: float | None = None) -> Steps:
    """Of the `given` length, or else the dates' spacing. If they have none, about their median
    step, but a whole number to the shortest of these spans."""
    clock = read_clock(index)
    steps, zone = np.diff(clock.times), getattr(index, "tz", None)
    length = given or tick_of(steps)
    shifts = zone is not None and zone.utcoffset(None) is None and not index.is_normalized
    own = shifts or length is None
    if length is None:
        length = float(np.median(steps))
        if spans and clock.days and (count := round(min(spans) / clock.days / length)):
            length = min(spans) / clock.days / count
    return Steps(length, clock.days and clock.days * length, own)


def period_of_span(days: float, index: pd.Index, steps: Steps | None) -> float:
    """In these steps, or else in rows.

    Most waves of a whole day would go to the hours in which a market or a shop is closed. So in
    steps, a day's period is the least part of it that divides it and holds the open hours.
    """
    if steps is None or steps.days is None:
        return rows_in(days, index)
    parts = int(1 / _open_share(as_timestamps(index)) + 1e-9) if days == 1 else 1
    return _tidy(days / steps.days) if parts == 1 else _whole(days / parts / steps.days)


def season_in_words(model: Any, series: pd.Series) -> list[str]:
    """The model's periods, with the unit that they count."""
    if not (periods := periods_of(getattr(model, "season", None))):
        return []
    index, steps = series.index, _steps_of(model, series)
    spans = [_span_of(period, index, steps) for period in periods]
    counts = " and every ".join(
        f"{period:g} {'observations' if steps is None else 'steps'}"
        + ("" if days is None else f" ({_duration(days)})")
        for period, days in zip(periods, spans, strict=True)
    )
    if steps is None or (steps.days is None and steps.length == 1):
        return [f"The season repeats every {counts}."]
    step = f"{steps.length:g} of the index" if steps.days is None else _duration(steps.days)
    if read_clock(index).per_unit == "a business day":
        step = _plural(steps.length, "business day")
    return [f"The season repeats every {counts}; a step is {step}."]


def period_in_words(period: float, model: Any, series: pd.Series) -> str:
    days = _span_of(period, series.index, _steps_of(model, series))
    return f"{period:g} steps" if days is None else _duration(days)


def mistaken_span(period: float, model: Any, series: pd.Series) -> str | None:
    """A warning, if a number of steps was probably meant as one of days."""
    if (meant := "1Y" if 364 <= period <= 366 else "1W" if period == 7 else None) is None:
        return None
    days = _span_of(period, series.index, _steps_of(model, series))
    if days is None or abs(days / period - 1) < 0.01 or days in (1, 7, YEAR):
        return None
    return (
        f"season={period:g} counts steps and not days, so here it repeats every "
        f'{_duration(days)}. For a span of time, write season="{meant}".'
    )


def _steps_of(model: Any, series: pd.Series) -> Steps | None:
    """Those that a settled model counts, or None if it counts rows."""
    if model.solver is None:
        return None
    clock = read_clock(series.index)
    length = model.season_step or tick_of(np.diff(clock.times[series.notna()])) or 1.0
    return Steps(length, clock.days and clock.days * length)


def _span_of(period: float, index: pd.Index, steps: Steps | None) -> float | None:
    """In days, if there are dates."""
    if not is_dated(index):
        return None
    for days in (1, 7, YEAR):
        if math.isclose(period, period_of_span(days, index, steps), rel_tol=1e-3):
            return days
    if steps is not None and steps.days is not None:
        return period * steps.days
    index = as_timestamps(index)
    months = months_per_step(index)
    return period * (months * YEAR / 12 if months else float(_days_apart(index).mean()))


def _duration(days: float) -> str:
    """In the largest unit that it is a whole number of, or failing that holds twice."""
    for unit, length in _UNITS.items():
        count = days / length
        if count > 0.99 and abs(count - round(count)) < 1e-3:
            return _plural(round(count), unit)
        if count >= 2 and unit not in ("month", "week"):
            break
    return _plural(float(f"{count:.3g}"), unit)


def _plural(count: float, unit: str) -> str:
    return f"{count:g} {unit}" + "s" * (count != 1)


def _days_apart(index: pd.DatetimeIndex) -> np.ndarray:
    return np.diff(index.tz_localize(None)) / np.timedelta64(1, "D")


def _times_of_day(index: pd.DatetimeIndex) -> np.ndarray:
    local = index.tz_localize(None)
    return np.asarray((local - local.normalize()) / pd.Timedelta(days=1))


def _rows_a_day(index: pd.DatetimeIndex) -> int:
    return int(index.tz_localize(None).normalize().value_counts().mode().max())


def _open_share(index: pd.DatetimeIndex) -> float:
    """Of the day, from the first time at which there is ever a row to the end of the last."""
    steps = _days_apart(index)
    if (step := float(np.median(steps))) >= 0.5 or steps.sum() < 1:
        return 1.0
    times = np.unique(_times_of_day(index))
    closed = np.diff(times, append=times[0] + 1).max() - step
    return 1.0 if closed < step / 2 else float(1 - closed)


def _tidy(period: float) -> float:
    """With two decimals, unless that would make it drift."""
    return _whole(round(period, 2) if abs(period - round(period, 2)) < 2e-4 * period else period)


def _whole(period: float) -> float:
    return round(period) if math.isclose(period, round(period), rel_tol=1e-6) else float(period)
