"""The transforms that turn levels into something stationary."""

import numpy as np
import pandas as pd

from jaxregimes.data.dates import between, is_daily, label
from jaxregimes.errors import InputError, check_choice

TRANSFORMS = ("none", "diff", "log", "log-diff")


def transform(
    series: pd.Series, name: str, first: str | None = None, last: str | None = None
) -> pd.Series:
    """The transformed values from date `first` to date `last`. `log-diff` is in percent.

    In daily data, blank days are holidays, and differences span them.
    """
    check_choice("transform", name, TRANSFORMS)
    if is_daily(series.index):
        series = series.dropna()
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
