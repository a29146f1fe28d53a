"""Joining new observations to a series."""

from typing import Any

import numpy as np
import pandas as pd

from jaxregimes.data.dates import future_index, label, months_per_step
from jaxregimes.data.frames import to_pandas
from jaxregimes.data.series import as_frame, as_series
from jaxregimes.data.spacing import warn_if_uneven
from jaxregimes.errors import InputError

_RECENT = 200  # observations that show the usual spacing


def extend(old: Any, new: Any, timed: bool = False) -> Any:
    """`new` is a number, bare values, or a series that may repeat the old dates unrevised.
    For a `timed` model, any later dates will do."""
    new = to_pandas(new)
    bare = not isinstance(new, pd.Series | pd.DataFrame)
    if isinstance(old, pd.DataFrame):
        bare = not isinstance(new, pd.DataFrame)
        new = as_frame(_with_columns_of(old, new), keep_start=True)
    else:
        new = as_series([new] if np.isscalar(new) else new, keep_start=True, timed=timed)
    if not isinstance(new.index, pd.DatetimeIndex | pd.PeriodIndex):
        # Positions from 0 say nothing, unless the values are a longer copy of the old series.
        whole = len(new) >= len(old) and np.allclose(
            new.iloc[: len(old)], old, 0, _tolerance(old), equal_nan=True
        )
        if bare or new.index[0] == 0 or whole:
            added = new.iloc[len(old) :] if whole else new
            _check_something_new(added, old)
            return _joined(old, added.set_axis(future_index(old.index, len(added))))
    return _joined(old, _after(old, _on_calendar_of(old, new), timed))


def _with_columns_of(old: pd.DataFrame, new: Any) -> pd.DataFrame:
    """By name, or by position if either side has no names."""
    if isinstance(new, pd.Series):  # one date's row
        new = new.to_frame().T
    table = new if isinstance(new, pd.DataFrame) else pd.DataFrame(np.atleast_2d(new))
    table = table.rename(columns=str)
    if set(old) <= set(table):
        return table[list(old)]
    unnamed = any(list(own) == list(map(str, range(own.shape[1]))) for own in (old, table))
    if table.shape[1] != old.shape[1] or not unnamed:
        raise InputError(
            f"Give new values of each of the columns {list(old)}. These have {list(table)[:20]}."
        )
    return table.set_axis(old.columns, axis=1)


def _tolerance(old: Any) -> np.ndarray:
    return 1e-9 * np.asarray(old.std())


def _on_calendar_of(old: pd.Series, new: pd.Series) -> pd.Series:
    if isinstance(old.index, pd.PeriodIndex) and isinstance(new.index, pd.DatetimeIndex):
        new = new.to_period(old.index.freq)
    if isinstance(old.index, pd.DatetimeIndex) and isinstance(new.index, pd.PeriodIndex):
        at_end = old.index.is_month_end.all()
        new = new.set_axis(new.index.to_timestamp(how="end" if at_end else "start").normalize())
    if getattr(old.index, "tz", None) is not None and getattr(new.index, "tz", None) is not None:
        new = new.tz_convert(old.index.tz)
    try:
        new.index[:1] > old.index[-1]  # noqa: B015 (raises if they cannot be ordered)
    except (TypeError, ValueError):
        raise InputError(
            f"The new data are indexed like {new.index[0]!r} but the fit like {old.index[-1]!r}. "
            "Use the same kind of dates, or pass the values alone."
        ) from None
    return new


def _after(old: pd.Series, new: pd.Series, timed: bool) -> pd.Series:
    overlap = new[(new.index >= old.index[0]) & (new.index <= old.index[-1])]
    same = np.isclose(overlap, old.reindex(overlap.index), 0, _tolerance(old))
    differs = pd.DataFrame(~same & overlap.notna().to_numpy()).any(axis=1).to_numpy()
    if differs.any():
        date = overlap.index[differs.argmax()]
        raise InputError(
            f"The new data disagree with the fit at {label(date, old.index)}. If that is a "
            "revision, or a value that was missing, fit the revised series afresh; otherwise check "
            "the column and transform."
        )
    added = new[new.index > old.index[-1]]
    _check_something_new(added, old)
    if timed and (not months_per_step(old.index) or months_per_step(old.index.append(added.index))):
        return added  # but months stay months, or the unit of time would change
    regular = not isinstance(old.index, pd.DatetimeIndex) or months_per_step(old.index)
    if regular:
        expected = future_index(old.index, len(added))
        dated = isinstance(expected, pd.DatetimeIndex)  # then any day of the right month will do
        have, want = (i.strftime("%Y-%m") if dated else i for i in (added.index, expected))
        if (wrong := np.asarray(have != want)).any():
            raise InputError(
                f"The next observation should be for {label(expected[wrong.argmax()], old.index)}, "
                f"not {added.index[wrong.argmax()]}. Give every period, at the same frequency, "
                "with NaN for any that are missing."
            )
    else:
        warn_if_uneven(old.index[-_RECENT:].append(added.index[:1]))
    return added


def _check_something_new(added: pd.Series, old: pd.Series) -> None:
    if added.empty:
        raise InputError(f"There is nothing after {label(old.index[-1], old.index)} to add.")


def _joined(old: pd.Series, added: pd.Series) -> pd.Series:
    whole = pd.concat([old, added]).rename_axis(old.index.name)
    return whole if old.ndim == 2 else whole.rename(old.name)
