"""Forecast dates that pass over holidays."""

from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries.holiday import AbstractHolidayCalendar

from jaxregimes.data.dates import as_timestamps, future_index, is_dated
from jaxregimes.errors import InputError


def open_dates(index: pd.Index, horizon: int, calendar: Any) -> pd.Index:
    """The `horizon` dates that follow a series and are not holidays."""
    if calendar is None:
        return future_index(index, horizon)
    if not is_dated(index) or np.diff(as_timestamps(index)).min() > pd.Timedelta(days=1):
        raise InputError("A calendar of holidays needs daily or finer dates. Leave it out.")
    holidays, steps = _holidays(calendar), horizon
    while True:
        dates = future_index(index, steps := 2 * steps)
        days = as_timestamps(dates).tz_localize(None).normalize()
        if len(kept := dates[~days.isin(holidays)]) >= horizon:
            return kept[:horizon]


def _holidays(calendar: Any) -> pd.DatetimeIndex:
    """pandas' calendars have a method of this name, and business days an attribute."""
    if isinstance(calendar, AbstractHolidayCalendar):
        return calendar.holidays()
    dates = getattr(calendar, "holidays", calendar)
    try:
        given = pd.Index([dates] if isinstance(dates, str) else list(dates))
        if given.dtype.kind in "iufb" and len(given):
            raise TypeError
        return pd.DatetimeIndex(as_timestamps(given)).tz_localize(None).normalize()
    except (TypeError, ValueError):
        raise InputError(
            'calendar must be a list of holidays, such as ["2027-01-01"], or one of pandas\' '
            f"holiday calendars or custom business days, not {calendar!r:.60}."
        ) from None
