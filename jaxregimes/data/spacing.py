"""Whether a series' observations are evenly enough spaced to be taken as consecutive."""

import warnings

import numpy as np
import pandas as pd

from jaxregimes.data.dates import as_timestamps, is_daily, label, months_per_step

_LONGEST_CLOSURE = 14  # days, which allows for the longest holidays of markets
_LONGEST_STEP = 5  # times the usual one
_UNEVEN_SHARE = 0.35  # weekends and holidays make up to a quarter of daily steps longer
_DAY = 86_400.0


def warn_if_uneven(index: pd.Index) -> None:
    """Months, quarters and years that have no row are gaps already."""
    stamps = as_timestamps(index)
    if len(index) < 4 or months_per_step(stamps):
        return
    dated = isinstance(stamps, pd.DatetimeIndex)
    steps = np.asarray(
        (stamps[1:] - stamps[:-1]).total_seconds() if dated else np.diff(stamps), float
    )
    usual = np.median(steps)
    odd = (steps > 1.5 * usual) | (steps < usual / 1.5)
    long = steps > _LONGEST_STEP * usual
    if not dated:  # positions may be what is left of a daily calendar
        long = steps > _LONGEST_CLOSURE * usual
    elif usual < 0.9 * _DAY:
        closed = _reopenings(stamps, odd) & (steps <= _LONGEST_CLOSURE * _DAY)
        odd, long = odd & ~closed, long & ~closed
    else:
        long &= steps > _LONGEST_CLOSURE * _DAY
    if odd.sum() > max(_UNEVEN_SHARE * len(steps), 3):
        problem = (
            f"The observations are unevenly spaced, with irregular steps of "
            f"{_span(steps.min(), dated)} to {_span(steps.max(), dated)}, but are treated as "
            "consecutive. Resample them to one frequency"
        )
    elif long.any():
        at = int(np.argmax(steps * long))
        problem = (
            f"There is no observation in the gap of {_span(steps[at], dated)} between "
            f"{label(index[at], index)} and {label(index[at + 1], index)}, and the two are treated "
            "as consecutive. To have the missing values sampled, give them blank or NaN rows"
        )
    else:
        return
    warnings.warn(f"{problem}.", stacklevel=4)


def warn_if_skipped(old: pd.Index, new: pd.Index) -> None:
    """In daily data, of absent days between the two, which may be holidays or lost rows; and of
    those among the new ones that outlast any earlier holiday."""
    old, new = as_timestamps(old), as_timestamps(new)
    if not is_daily(old) or new.empty or new[-1] <= old[-1]:
        return
    both = old.append(new[new > old[-1]])
    days = both.tz_localize(None).to_numpy("datetime64[D]")
    open_days = np.isin(np.arange(7), both.day_of_week) | (np.arange(7) < 4)
    open_days[4] |= not open_days[6]  # a working week ends on Friday, or starts on Sunday
    absent = np.busday_count(days[:-1], days[1:], weekmask=open_days.tolist()) - 1
    skipped = absent > absent[: len(old) - 1].max(initial=0)
    skipped[len(old) - 1] |= new[0] > old[-1] and absent[len(old) - 1] > 0
    if skipped.any():
        at = int(skipped.argmax())
        warnings.warn(
            f"The new data skip {absent[at]} day(s) between {label(both[at], old)} and "
            f"{label(both[at + 1], old)}, and the two are treated as consecutive. Unless those "
            "were holidays, update the earlier fit again with their rows.",
            stacklevel=5,
        )


def _reopenings(stamps: pd.DatetimeIndex, odd: np.ndarray) -> np.ndarray:
    """The steps that end at a time of day when, day after day or week after week, a pause ends."""
    clock = (60 * stamps.hour + stamps.minute).to_numpy()[1:]
    days = len(np.unique(stamps.tz_localize(None).normalize()))
    return np.bincount(clock[odd], minlength=24 * 60)[clock] >= max(min(2, days - 1), days // 16, 1)


def _span(step: float, dated: bool) -> str:
    if not dated:
        return f"{step:g}"
    units = {"day": _DAY, "hour": 3600.0, "minute": 60.0}
    unit = next((unit for unit, seconds in units.items() if step >= seconds), "second")
    count = f"{step / units.get(unit, 1.0):.4g}"
    return f"{count} {unit}" if count == "1" else f"{count} {unit}s"
