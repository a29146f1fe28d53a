"""Whatever the user passes, as a float series that is safe to fit."""

import datetime
import warnings
from typing import Any

import numpy as np
import pandas as pd

from jaxregimes.data.dates import first_skip, label, parse_dates
from jaxregimes.errors import InputError

MAX_OBSERVATIONS = 1_000_000


def as_series(y: Any) -> pd.Series:
    """Finite floats, oldest first. Missing values before the first or after the last are cut."""
    series = in_order(_numeric(_one_column(y)))
    if series.notna().any():
        series = series.loc[series.first_valid_index() : series.last_valid_index()]
    else:
        raise InputError("The series has no values. Check the column and the dates chosen.")
    for bad, what, remedy in (
        (np.isinf(series), "infinite", "Look for a division by zero or the log of zero."),
        (
            series.isna(),
            "missing",
            "Fit a stretch without gaps; for market holidays, use .dropna().",
        ),
    ):
        if bad.any():
            where = label(series.index[np.argmax(bad)], series.index)
            raise InputError(
                f"The series has {bad.sum()} {what} value(s), the first at {where}. {remedy}"
            )
    if (skip := first_skip(series.index)) is not None:
        warnings.warn(
            f"The dates skip a period after {label(skip, series.index)}. The observations either "
            "side of it are treated as consecutive.",
            stacklevel=3,
        )
    return series


def check_fittable(series: pd.Series, minimum: int) -> None:
    if len(series) < minimum:
        raise InputError(
            f"The series is too short: it has {len(series)} observations and this model needs at "
            f"least {minimum}. Use a longer sample or lower orders."
        )
    if len(series) > MAX_OBSERVATIONS:
        raise InputError(
            f"The series has {len(series):,} observations; the limit is {MAX_OBSERVATIONS:,}. "
            "Fit a part of it, or aggregate it to a lower frequency."
        )
    largest, spread = series.abs().max(), series.max() / 2 - series.min() / 2
    if spread <= 1e-14 * largest:
        raise InputError(
            f"The series is constant at {series.iloc[0]:g}, so there is nothing to fit. "
            "Check the column and the transform."
        )
    if not 1e-100 < largest < 1e100:
        raise InputError(f"Values of size {largest:.0e} overflow when squared. Rescale the series.")


def in_order(series: pd.Series) -> pd.Series:
    """Sorted by date. A numeric index must rise already: it could be a leftover of a shuffle."""
    index = series.index
    if index.dtype == object and len(index) and all(isinstance(d, datetime.date) for d in index):
        index = pd.DatetimeIndex(index)
    elif not isinstance(index, pd.DatetimeIndex | pd.PeriodIndex) and index.dtype.kind not in "iuf":
        dates = None if isinstance(index, pd.MultiIndex) else parse_dates(index)
        if dates is None:
            raise InputError(
                f"The index holds {index[0]!r}, which is not a date or a number. Convert it with "
                "pandas.to_datetime, or pass the values alone."
            )
        index = dates
    if index.hasnans:
        raise InputError("Some observations have no date. Date them or remove them.")
    if index.has_duplicates:
        twice = label(index[index.duplicated()][0], index)
        raise InputError(f"{twice} appears more than once. Keep one observation per date.")
    if index.dtype.kind in "iuf" and not index.is_monotonic_increasing:
        raise InputError(
            "The index is not in rising order. Call .sort_index(), or .reset_index(drop=True) if "
            "the values are oldest first already."
        )
    return series.set_axis(index).sort_index()


def _one_column(y: Any) -> pd.Series:
    if isinstance(y, pd.Series):
        return y
    if not isinstance(y, pd.DataFrame):
        if isinstance(y, str | bytes) or not hasattr(y, "__len__") or isinstance(y, dict | set):
            raise InputError(
                f"Expected a Series, an array or a list of numbers, not {type(y).__name__}. "
                "For a file use read_series(path), and for an example datasets.load(name)."
            )
        if isinstance(y, np.ma.MaskedArray):
            y = np.ma.filled(y.astype(float), np.nan)
        values = np.asarray(y, dtype=object if isinstance(y, list | tuple) else None)
        if values.ndim == 1:
            return pd.Series(values)
        if values.ndim != 2 or values.shape[1] != 1:
            raise InputError(f"Expected one series, not an array of shape {values.shape}.")
        return pd.Series(values[:, 0])
    if y.shape[1] != 1:
        raise InputError(
            f"Expected one series, but the frame has {y.shape[1]} columns. Choose one: frame[name]."
        )
    return y.iloc[:, 0]


def _numeric(series: pd.Series) -> pd.Series:
    if series.dtype.kind not in "iufO":
        raise InputError(f"The series must hold real numbers, not values of type {series.dtype}.")
    numbers = pd.to_numeric(series.astype(object) if series.dtype.kind == "O" else series, "coerce")
    bad = (numbers.isna() & series.notna()).to_numpy()
    if bad.any() or numbers.dtype.kind not in "iuf":
        at = int(np.argmax(bad))
        raise InputError(
            f"The series must be numeric, but holds {series.iloc[at]!r} at {series.index[at]}. "
            "Convert or remove that value."
        )
    return pd.Series(numbers.to_numpy(float, na_value=np.nan), series.index, name=series.name)
