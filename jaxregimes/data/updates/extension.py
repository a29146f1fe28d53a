"""Joining new observations to a series, or to a frame of several."""

from typing import Any

import numpy as np
import pandas as pd

from jaxregimes.data.dates import full_calendar, future_index, is_dated, label, months_per_step
from jaxregimes.data.frames import to_pandas
from jaxregimes.data.series import on_full_calendar, ordered_frame, ordered_series
from jaxregimes.data.spacing import warn_if_uneven
from jaxregimes.data.updates.overlap import agree, first_position, is_copy
from jaxregimes.errors import InputError

_RECENT = 200  # observations that show the usual spacing


def new_rows(old: Any, new: Any) -> Any:
    """A number, bare values, a series or a frame, as floats with the columns of `old`."""
    new = to_pandas(new)
    if old.ndim == 2:
        return ordered_frame(_with_columns_of(old, new))
    return ordered_series([new] if np.isscalar(new) else new)


def is_unlabelled(old: Any, new: Any) -> bool:
    """Positions from 0 say nothing, nor do any others on a whole copy of the old values."""
    if is_dated(new.index):
        return False
    numbered = not is_dated(old.index)
    if new.index[0] == 0:  # unless they bring the old values to their old positions
        covers = numbered and old.index[-1] in new.index
        return not (covers and is_copy(old.to_numpy(), new.reindex(old.index).to_numpy()))
    follows = numbered and new.index[0] > old.index[-1]
    return not follows and is_copy(old.to_numpy(), new.to_numpy())


def position_among(old: Any, new: Any, find: Any = first_position) -> Any:
    """Of the first of some unlabelled rows. In a frame, the fullest column decides."""
    if old.ndim == 2:
        name = (old.count() * new.count()).idxmax()
        old, new = old[name], new[name]
    return find(old.to_numpy(), new.to_numpy())


def labelled(old: Any, blanks: pd.Index, new: Any, first: int) -> Any:
    """With the dates from position `first` on. Rows from before the series are dropped."""
    known = old.index.append(blanks)
    if (beyond := first + len(new) - len(known)) > 0:
        known = known.append(future_index(known if len(blanks) else old.index, beyond))
    return new.iloc[max(-first, 0) :].set_axis(known[max(first, 0) : first + len(new)])


def on_calendar_of(old: Any, new: Any) -> Any:
    """With the kind of dates that `old` has."""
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
    if new.index.has_duplicates:
        raise InputError(
            f"The new data have several rows for {new.index[new.index.duplicated()][0]}. Give "
            "them at the frequency of the fit."
        )
    return new


def check_unrevised(old: Any, new: Any) -> None:
    """Wherever the new data have a value within the old ones' span."""
    overlap = new[(new.index >= old.index[0]) & (new.index <= old.index[-1])]
    same = agree(overlap.to_numpy(), old.reindex(overlap.index).to_numpy())
    differs = pd.DataFrame(~same & overlap.notna().to_numpy()).any(axis=1).to_numpy()
    if differs.any():
        date = overlap.index[differs.argmax()]
        raise InputError(
            f"The new data disagree with the fit at {label(date, old.index)}. If that is a "
            "revision, or a value that was missing, fit the revised series afresh; otherwise check "
            "the column and transform."
        )


def joined(old: Any, blanks: pd.Index, new: Any, timed: bool = False) -> Any:
    """`old`, and then the later dates: those that were `blanks` and those of `new`, which may fill
    them in. For a `timed` model, any later dates will do."""
    later = new[new.index > old.index[-1]]
    if len(blanks):
        later = later.reindex(blanks.union(later.index))
    if later.empty:
        return old
    whole = old.index.append(later.index)
    regular = not isinstance(old.index, pd.DatetimeIndex) or months_per_step(old.index)
    # Months must stay months even if timed, or the unit of time would change.
    if regular and not (timed and (not months_per_step(old.index) or months_per_step(whole))):
        _check_follows_on(old.index, blanks, on_full_calendar(later, timed=True).index)
    elif not timed and len(full_calendar(whole)) == len(whole):
        warn_if_uneven(whole[-_RECENT - len(later) :])
    both = pd.concat([old, later])
    if len(filled := on_full_calendar(both, timed=True)) > len(both):
        both = pd.concat([old, filled[filled.index > old.index[-1]]])
    both = both.rename_axis(old.index.name)
    return both if old.ndim == 2 else both.rename(old.name)


def _check_follows_on(old: pd.Index, blanks: pd.Index, later: pd.Index) -> None:
    if len(blanks) and later[-1] >= blanks[-1] and blanks.isin(later).all():
        old, later = old.append(blanks), later[later > blanks[-1]]
    if later.empty:
        return
    expected = future_index(old, len(later))
    dated = isinstance(expected, pd.DatetimeIndex)  # then any day of the right month will do
    have, want = (i.strftime("%Y-%m") if dated else i for i in (later, expected))
    if (wrong := np.asarray(have != want)).any():
        raise InputError(
            f"The next observation should be for {label(expected[wrong.argmax()], old)}, "
            f"not {later[wrong.argmax()]}. Give every period, at the same frequency, "
            "with NaN for any that are missing."
        )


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
