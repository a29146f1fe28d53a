"""The transforms that turn levels into something stationary."""

import numpy as np
import pandas as pd

from jaxregimes.data.dates import between, is_daily, label
from jaxregimes.data.series import on_full_calendar
from jaxregimes.errors import InputError, check_choice

TRANSFORMS = ("none", "diff", "log", "log-diff")
_LONGEST_HOLIDAY = 7  # in weekdays


def transform(
    series: pd.Series | pd.DataFrame,
    name: str,
    first: str | None = None,
    last: str | None = None,
    holidays: str = "span",
) -> pd.Series | pd.DataFrame:
    """The transformed values from date `first` to date `last`. `log-diff` is in percent.

    In daily data, a short run of blank days is a holiday, and differences span it unless
    `holidays` is "gaps".
    """
    check_choice("transform", name, TRANSFORMS)
    if isinstance(series, pd.DataFrame):
        each = {key: transform(own, name, first, last, holidays) for key, own in series.items()}
        return pd.concat(each, axis=1, sort=True)
    if is_daily(series.index):
        series = _without_holidays(series, holidays)
    else:  # without differences, it is for the model to say whether uneven dates matter
        series = on_full_calendar(series, timed=not name.endswith("diff"))
    wanted = between(series, first, last)
    if wanted.empty:
        raise InputError("No observation falls in the dates chosen. Check --from and --to.")
    start = series.index.get_loc(wanted.index[0])
    series = series.iloc[max(0, start - name.endswith("diff")) : start + len(wanted)]
    if name.startswith("log"):
        if (bad := series[series <= 0]).size:
            raise InputError(
                f"Cannot take the log of {bad.iloc[0]:g} at {label(bad.index[0], series.index)}. "
                "Use the diff transform, or a sample that leaves that date out."
            )
        series = np.log(series)
    if name.endswith("diff"):
        series = series.diff().iloc[1:] * (100 if name == "log-diff" else 1)
    return series


def _without_holidays(series: pd.Series, holidays: str) -> pd.Series:
    blank, weekday = series.isna(), series.index.day_of_week < 5
    lengths = (blank & weekday).groupby((~blank).cumsum()).transform("sum")
    closed = ~weekday & blank[~weekday].all()
    spanned = (lengths <= _LONGEST_HOLIDAY) & (
        check_choice("holidays", holidays, ("span", "gaps")) == "span"
    )
    return series[~(blank & (closed | spanned))]
