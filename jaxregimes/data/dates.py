"""Reading, writing and continuing the index of a series."""

import re
from typing import Any

import numpy as np
import pandas as pd

from jaxregimes.errors import InputError

_QUARTER = r"(\d{4})[- ]?[Qq]([1-4])"
_ISO = r"\d{4}(-\d{1,2}(-\d{1,2}([ T].*)?)?)?"


def parse_dates(texts: pd.Index | pd.Series) -> pd.DatetimeIndex | None:
    """Years, quarters (1984Q1) or ISO dates; None unless every entry is one."""
    texts = pd.Series(texts, dtype=object).astype(str).str.strip()
    if texts.str.fullmatch(_QUARTER).all():
        parts = texts.str.extract(_QUARTER).astype(int)
        texts = parts[0].astype(str) + "-" + (3 * parts[1] - 2).astype(str).str.zfill(2)
    if not texts.str.fullmatch(_ISO).all():
        return None
    try:
        return pd.DatetimeIndex(pd.to_datetime(texts, format="ISO8601"))
    except ValueError:
        return None


def months_per_step(index: pd.Index) -> int | None:
    """1, 3 or 12, say, for calendar data; None for daily, weekly or undated data."""
    if not isinstance(index, pd.DatetimeIndex) or len(index) < 2:
        return None
    steps = np.diff(index.year * 12 + index.month)
    return int(np.gcd.reduce(steps)) if steps.min() > 0 else None


def is_daily(index: pd.Index) -> bool:
    if not isinstance(index, pd.DatetimeIndex) or len(index) < 2:
        return False
    return _usual_step(index) == pd.Timedelta(days=1)


def first_skip(index: pd.Index) -> Any:
    """The last date before a month, quarter or year that has no row, if there is one."""
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if months_per_step(index) is None:
        return None
    steps = np.diff(index.year * 12 + index.month)
    return index[np.argmax(steps > steps.min())] if steps.max() > steps.min() else None


def future_index(index: pd.Index, horizon: int) -> pd.Index:
    """The `horizon` dates that follow the series."""
    last, ahead = index[-1], range(1, horizon + 1)
    if isinstance(index, pd.PeriodIndex):
        return pd.period_range(last + 1, periods=horizon, name=index.name)
    if not isinstance(index, pd.DatetimeIndex):
        step = np.diff(index).min() if len(index) > 1 else 1
        return pd.Index(last + step * np.array(ahead), name=index.name)
    months = months_per_step(index)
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
            if parse_dates(pd.Index([bound])) is None:
                raise InputError(f"{bound!r} is not a date. Write 1984, 1984Q1 or 1984-03-31.")
        return series[_within(series.index, first, last)]
    if not all(re.fullmatch(r"\d+", bound) for bound in filter(None, (first, last))):
        raise InputError("This series has no dates, so give positions, counted from 0.")
    return series.loc[int(first) if first else None : int(last) if last else None]


def plottable(index: pd.Index) -> pd.Index:
    return index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index


def _usual_step(index: pd.DatetimeIndex) -> pd.Timedelta:
    return pd.Series(index[1:] - index[:-1]).mode().iloc[0]


def _within(index: pd.DatetimeIndex, first: str | None, last: str | None) -> np.ndarray:
    local = index.tz_localize(None)
    after = local >= (pd.Period(first).start_time if first else local.min())
    return after & (local <= (pd.Period(last).end_time if last else local.max()))
