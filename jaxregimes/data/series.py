"""Whatever the user passes, as a float series that is safe to fit."""

import datetime
import warnings
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from jaxregimes.data.date_texts import parse_dates
from jaxregimes.data.dates import full_calendar, label
from jaxregimes.data.frames import dated_by_numbers, to_pandas
from jaxregimes.data.spacing import warn_if_uneven
from jaxregimes.errors import InputError, printable

MAX_OBSERVATIONS = 1_000_000


Labelled = TypeVar("Labelled", pd.Series, pd.DataFrame)


def as_series(y: Any, timed: bool = False) -> pd.Series:
    """Floats, oldest first, with NaN for gaps. Missing values at either end are cut.
    Uneven dates earn no warning if the model is `timed`, and so reads them."""
    series = ordered_series(y)
    if not series.notna().any():
        raise InputError("The series has no values. Check the column and the dates chosen.")
    series = series.loc[series.first_valid_index() : series.last_valid_index()]
    series = on_full_calendar(series, timed)
    if not timed and len(full_calendar(series.index)) == len(series):  # or else it was warned of
        warn_if_uneven(series.index)
    return series


def as_frame(y: Any) -> pd.DataFrame:
    """Several series, from the first date with any value to the last."""
    frame = ordered_frame(y)
    # One series stands for all in the checks and the calendar.
    return frame.reindex(as_series(frame.abs().max(axis=1)).index)


def ordered_series(y: Any) -> pd.Series:
    """Every row that was given, as floats, oldest first."""
    series = in_order(as_numbers(_one_column(to_pandas(y)), "The series"))
    if (infinite := np.isinf(series)).any():
        raise InputError(
            f"The series has {infinite.sum()} infinite value(s), the first at "
            f"{label(series.index[np.argmax(infinite)], series.index)}. Look for a division by "
            "zero or the log of zero."
        )
    return series


def ordered_frame(y: Any) -> pd.DataFrame:
    y = to_pandas(y)
    if np.ndim(y) != 2 and not isinstance(y, dict):
        raise InputError(
            "This model takes several series together. Give it a frame with a column for each; in "
            "a batch, a dictionary of such frames."
        )
    frame = dated_by_numbers(pd.DataFrame(y)).rename(columns=str)
    if frame.columns.has_duplicates:
        raise InputError("Two columns of the frame have the same name. Rename one.")
    frame = in_order(frame.apply(lambda column: as_numbers(column, f"The column {column.name!r}")))
    ordered_series(frame.abs().max(axis=1))
    return frame.astype(float)


def dates_after(y: Any, series: Any) -> pd.Index:
    """The labels that `y` has after the end of a series or frame that was made from it."""
    y = to_pandas(y)
    index = own_index(y) if series.ndim == 1 else dated_by_numbers(pd.DataFrame(y)).index
    index = in_order(pd.Series(0, index)).index
    return index[index > series.index[-1]]


def on_full_calendar(series: pd.Series, timed: bool = False) -> pd.Series:
    """A period that has no row is a gap, unless most have none."""
    calendar = full_calendar(series.index)
    if len(calendar) == len(series):
        return series
    if len(calendar) <= 2 * len(series):
        return series.reindex(calendar)
    if timed:
        return series
    warnings.warn(
        "The dates are irregular, with most periods absent. The observations are treated as "
        "consecutive.",
        stacklevel=4,
    )
    return series


def own_index(y: Any) -> pd.Index:
    """The labels of `y` as it was given."""
    y = to_pandas(y)
    if isinstance(y, pd.DataFrame) and y.shape[1] == 2:
        y = dated_by_numbers(y)
    return y.index if isinstance(y, pd.Series | pd.DataFrame) else pd.RangeIndex(len(y))


def check_fittable(series: pd.Series | pd.DataFrame, minimum: int, lags: int = 0) -> None:
    if isinstance(series, pd.DataFrame):
        for name, column in series.items():
            try:
                check_fittable(column, minimum, lags)
            except InputError as error:
                raise InputError(f"In {printable(name)}: {error}") from None
        return
    if (known := series.count()) < minimum:
        raise InputError(
            f"The series is too short: it has {known} observations and this model needs at "
            f"least {minimum}. Use a longer sample or lower orders."
        )
    _check_length(len(series))
    if (absent := series.iloc[:lags].isna()).any():
        raise InputError(
            f"The value for {label(absent.idxmax(), series.index)} is missing, and the model "
            f"conditions on the first {lags}. Start the sample after it."
        )
    largest, spread = series.abs().max(), series.max() / 2 - series.min() / 2
    if spread <= 1e-14 * largest:
        raise InputError(
            f"The series is constant at {series.max():g}, so there is nothing to fit. "
            "Check the column and the transform."
        )
    if not 1e-100 < largest < 1e100:
        size = "large" if largest > 1 else "small"
        raise InputError(
            f"Values of size {largest:.0e} are too {size} to compute with. Rescale the series."
        )


def in_order(series: Labelled) -> Labelled:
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
        raise InputError(
            f"{twice} appears more than once. Keep one observation per date, or if "
            "the rows hold several series, give each its own column or pass them to fit_many."
        )
    if index.dtype.kind in "iuf" and not index.is_monotonic_increasing:
        raise InputError(
            "The index is not in rising order. Call .sort_index(), or .reset_index(drop=True) if "
            "the values are oldest first already."
        )
    return series.set_axis(index).sort_index()


def _check_length(length: int) -> None:
    if length > MAX_OBSERVATIONS:
        raise InputError(
            f"The series has {length:,} observations; the limit is {MAX_OBSERVATIONS:,}. "
            "Fit a part of it, or aggregate it to a lower frequency."
        )


def _one_column(y: Any) -> pd.Series:
    if isinstance(y, list | tuple | range) or getattr(y, "ndim", 0) > 0:
        _check_length(len(y))
    if isinstance(y, pd.Series):
        return y
    if not isinstance(y, pd.DataFrame):
        if (
            isinstance(y, str | bytes)
            or not hasattr(y, "__len__")
            or getattr(y, "ndim", 1) == 0
            or isinstance(y, dict | set)
        ):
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
            raise InputError(
                f"Expected one series, not an array of shape {values.shape}. For several, give "
                "fit_many a frame."
            )
        return pd.Series(values[:, 0])
    if y.shape[1] == 2:
        y = dated_by_numbers(y)
    if y.shape[1] != 1:
        raise InputError(
            f"Expected one series, but the frame has {y.shape[1]} columns. Choose one with "
            "frame[name], or fit them all with fit_many(model, frame)."
        )
    return y.iloc[:, 0]


def as_numbers(series: pd.Series, what: str) -> pd.Series:
    if series.dtype.kind not in "iufO":
        raise InputError(f"{what} must hold real numbers, not values of type {series.dtype}.")
    numbers = pd.to_numeric(series.astype(object) if series.dtype.kind == "O" else series, "coerce")
    bad = (numbers.isna() & series.notna()).to_numpy()
    if bad.any() or numbers.dtype.kind not in "iuf":
        at = int(np.argmax(bad))
        raise InputError(
            f"{what} must be numeric, but holds {series.iloc[at]!r} at {series.index[at]}. "
            "Convert or remove that value."
        )
    return pd.Series(numbers.to_numpy(float, na_value=np.nan), series.index, name=series.name)


def row_hashes(table: pd.Series | pd.DataFrame) -> np.ndarray:
    """Of each row's values and its date as text, so that the dates' storage makes no difference."""
    return pd.util.hash_pandas_object(table.set_axis(table.index.astype(str))).to_numpy()
