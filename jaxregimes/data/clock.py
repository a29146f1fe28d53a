"""Dates as elapsed time, for models that take uneven ones."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxregimes.data.dates import as_timestamps, is_daily, is_dated, months_per_step
from jaxregimes.waves import YEAR


class Clock(NamedTuple):
    times: Float[np.ndarray, " dates"]  # since the first date
    per_unit: str  # as in "0.4 a year"
    days: float | None = None  # in that unit on average, if there are dates


def read_clock(index: pd.Index, ahead: pd.Index | None = None, local: bool = False) -> Clock:
    """For a series' dates, and then any that are `ahead`. Months are all of one length.
    A `local` clock jumps with daylight saving time."""
    whole = index if ahead is None else index.append(ahead)
    if not is_dated(index):
        times = np.asarray(whole - whole[0], float)
        return Clock(times, "a step" if (np.diff(times) == 1).all() else "per unit of the index")
    index, whole = as_timestamps(index), as_timestamps(whole)
    if months_per_step(index):
        months = np.asarray(12 * whole.year + whole.month)
        return Clock((months - months[0]) / 12, "a year", YEAR)
    if local:
        whole = whole.tz_localize(None)
    if index.is_normalized:
        whole = whole.tz_localize(None)  # a change of the clocks does not shorten a day
        if is_daily(index) and (index.day_of_week < 5).all():
            days = whole.to_numpy("datetime64[D]")
            return Clock(np.busday_count(days[0], days).astype(float), "a business day", 7 / 5)
    return Clock(np.asarray((whole - whole[0]) / pd.Timedelta(days=1)), "a day", 1.0)


def times_for(
    model: Any, index: pd.Index, ahead: pd.Index | None = None
) -> Float[np.ndarray, " dates"]:
    """As a model with a solver reads them."""
    return read_clock(index, ahead, getattr(model, "season_step", None) is not None).times
