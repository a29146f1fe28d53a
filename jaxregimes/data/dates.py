"""The calendar of a series: its frequency, its labels, and the dates that follow it."""

import re
from typing import Any

import numpy as np
import pandas as pd

from jaxregimes.data.date_texts import period_of
from jaxregimes.errors import InputError

_CALENDAR_NAMES = {1: "monthly", 3: "quarterly", 6: "half-yearly", 12: "yearly"}


def is_dated(index: object) -> bool:
    return isinstance(index, pd.DatetimeIndex | pd.PeriodIndex)


def months_per_step(index: pd.Index) -> int | None:
    """1, 3 or 12, say, for calendar data; None for daily, weekly or undated data."""
    if not isinstance(index, pd.DatetimeIndex) or len(index) < 2:
        return None
    steps = np.diff(index.year * 12 + index.month)
    spaced = (index[1:] - index[:-1]).min() >= pd.Timedelta(days=20)
    return int(np.gcd.reduce(steps)) if steps.min() > 0 and spaced else None


def is_daily(index: pd.Index) -> bool:
    if not isinstance(index, pd.DatetimeIndex) or len(index) < 2:
        return False
    return _usual_step(index) == pd.Timedelta(days=1)


def frequency_name(index: pd.Index) -> str:
    if months := months_per_step(index):
        return _CALENDAR_NAMES.get(months, f"every {months} months")
    if is_daily(index):
        return "business days" if (index.day_of_week < 5).all() else "daily"
    if len(index) < 2:
        return "one date"
    return "weekly" if _usual_step(index).days == 7 else f"usually every {_usual_step(index)}"


def full_calendar(index: pd.Index) -> pd.Index:
    """With a date for each week, month, quarter or year that has no row. Absent days are
    holidays."""
    if isinstance(index, pd.PeriodIndex):
        days = index.to_timestamp()
        coarse = len(index) > 1 and _usual_step(days) >= pd.Timedelta(days=7)
        step = int(np.gcd.reduce(np.diff(index.asi8))) if coarse else 0
        if not step or np.diff(index.asi8).max() == step:
            return index
        ordinals = np.arange(index.asi8[0], index.asi8[-1] + 1, step)
        return pd.PeriodIndex.from_ordinals(ordinals, freq=index.freq, name=index.name)
    if months := months_per_step(index):
        steps = np.diff(index.year * 12 + index.month) // months
        unit = (
            pd.offsets.MonthEnd(months)
            if index.is_month_end.all()
            else pd.DateOffset(months=months)
        )
    elif isinstance(index, pd.DatetimeIndex) and len(index) > 2 and _usual_step(index).days == 7:
        steps = np.round((index[1:] - index[:-1]) / pd.Timedelta(days=7))
        unit = pd.DateOffset(days=7)
    else:
        return index
    absent = [
        index[i] + unit * k for i in np.flatnonzero(steps > 1) for k in range(1, int(steps[i]))
    ]
    return index.union(pd.DatetimeIndex(absent)).rename(index.name) if absent else index


def future_index(index: pd.Index, horizon: int) -> pd.Index:
    """The `horizon` dates that follow the series."""
    last, ahead = index[-1], range(1, horizon + 1)
    if isinstance(index, pd.PeriodIndex):
        step = np.gcd.reduce(np.diff(index.asi8)) if len(index) > 1 else index.freq.n
        ordinals = last.ordinal + step * np.array(ahead, int)
        return pd.PeriodIndex.from_ordinals(ordinals, freq=index.freq, name=index.name)
    if not isinstance(index, pd.DatetimeIndex):
        step = np.diff(index).min() if len(index) > 1 else 1
        return pd.Index(last + step * np.array(ahead), name=index.name)
    months, local = months_per_step(index), index.tz_localize(None)
    whole_days = index.tz is not None and len(index) > 1 and len(set(local.time)) == 1
    if whole_days and (index.freq is None or index.freq.rule_code == "D"):
        # By the local clock, on which a day is not always 24 hours.
        dates = future_index(pd.DatetimeIndex(local, freq=index.freq), horizon)
        return dates.tz_localize(index.tz, np.ones(horizon, bool), "shift_forward")
    if index.freq is not None:
        step = index.freq
    elif months and index.is_month_end.all():
        step = pd.offsets.MonthEnd(months)
    elif (inferred := pd.DatetimeIndex(index, freq="infer").freq) not in (None, "D"):
        step = inferred
    elif months:
        step = pd.DateOffset(months=months)
    elif is_daily(index):
        step = pd.offsets.BDay() if (index.day_of_week < 5).all() else pd.DateOffset(days=1)
    else:
        step = _usual_step(index)
    return pd.DatetimeIndex([last + step * i for i in ahead], name=index.name)


def label(date: Any, index: pd.Index) -> str:
    """A date as people write it at this series' frequency: 1899, 1984Q1, 1984-03."""
    if not isinstance(date, pd.Timestamp):
        return str(date)
    months = months_per_step(index)
    if months and months % 12 == 0:
        return str(date.year)
    if months and months % 3 == 0:
        return f"{date.year}Q{date.quarter}"
    if months:
        return f"{date:%Y-%m}"
    return f"{date:%Y-%m-%d}" if index.is_normalized else date.isoformat(sep=" ")


def locate(date: Any, index: pd.Index) -> int:
    """The position of the one observation that `date` names."""
    try:
        if isinstance(date, str) and isinstance(index, pd.DatetimeIndex):
            found = np.flatnonzero(_within(index, date, date))
        else:
            found = np.atleast_1d(np.arange(len(index))[index.get_loc(date)])
    except (KeyError, TypeError, ValueError, pd.errors.InvalidIndexError):
        found = np.array([])
    if len(found) != 1:
        span = f"{label(index[0], index)} to {label(index[-1], index)}"
        raise InputError(f"{date!r} does not name one observation of the series, {span}.")
    return int(found[0])


def between(series: pd.Series, first: str | None, last: str | None) -> pd.Series:
    """The part from the start of period `first` to the end of period `last`."""
    if isinstance(series.index, pd.DatetimeIndex):
        for bound in filter(None, (first, last)):
            if period_of(bound) is None:
                raise InputError(f"{bound!r} is not a date. Write 1984, 1984Q1 or 1984-03-31.")
        return series[_within(series.index, first, last)]
    if not all(re.fullmatch(r"\d+", bound) for bound in filter(None, (first, last))):
        raise InputError("This series has no dates, so give positions, counted from 0.")
    return series.loc[int(first) if first else None : int(last) if last else None]


def first_from(date: Any, series: pd.Series) -> int:
    """The position of the first observation on or after a date. A whole number is a label of an
    index of numbers, and otherwise a position."""
    index = series.index
    if isinstance(date, int | np.integer):
        return int(index.searchsorted(date)) if index.dtype.kind in "iuf" else int(date)
    dated = series.to_timestamp() if isinstance(index, pd.PeriodIndex) else series
    return len(series) - len(between(dated, str(date), None))


def as_timestamps(index: pd.Index) -> pd.Index:
    return index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index


def _usual_step(index: pd.DatetimeIndex) -> pd.Timedelta:
    return pd.Series(index[1:] - index[:-1]).mode().iloc[0]


def _within(index: pd.DatetimeIndex, first: str | None, last: str | None) -> np.ndarray:
    local, inside = index.tz_localize(None), np.ones(len(index), bool)
    if first:
        inside &= (period := period_of(first)) is not None and local >= period[0]
    if last:
        inside &= (period := period_of(last)) is not None and local <= period[1]
    return inside
