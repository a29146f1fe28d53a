"""Other libraries' data, and frames that keep their dates in a column, as dated pandas objects."""

import datetime
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxregimes.data.date_texts import (
    DateError,
    dates_in_numbers,
    names_dates,
    parse_dates,
    read_date,
    settle_dates,
)
from jaxregimes.data.long_tables import spread
from jaxregimes.errors import InputError

_PLAIN = ("builtins", "numpy", "jax", "jaxlib", "pandas")


def to_pandas(data: Any) -> Any:
    """xarray's, Polars' and Arrow's objects with their dates and names; others as they are."""
    xarray = sys.modules.get("xarray")  # no object of it exists unless it is imported
    if xarray is not None and isinstance(data, xarray.DataArray | xarray.Dataset):
        data = _from_xarray(data)
    elif type(data).__module__.partition(".")[0] not in _PLAIN:
        data = _through_narwhals(data)
    if isinstance(data, pd.Series | pd.DataFrame):
        data = _without_arrow(data)
    return _dated(data) if isinstance(data, pd.DataFrame) else data


def as_panel(panel: Any) -> Any:
    """A frame with a column per series, or a dictionary of series, which a long table becomes."""
    if isinstance(panel, pd.Series | pd.DataFrame) and isinstance(panel.index, pd.MultiIndex):
        levels = [panel.index.get_level_values(i) for i in range(panel.index.nlevels)]
        if any(_is_dates(level) or names_dates(level.name) for level in levels):
            panel = panel.reset_index()
    panel = to_pandas(panel)
    if not isinstance(panel, pd.DataFrame):
        return panel
    frame = panel
    if not _is_dates(frame.index) and not (by_year := dated_by_numbers(frame)).index.is_unique:
        frame = by_year
    numeric = [place for place, kind in enumerate(frame.dtypes) if kind.kind in "iuf"]
    if not _is_dates(frame.index) or (long := spread(frame.index, frame, numeric)) is None:
        return panel
    return {m.name: frame.iloc[m.rows, m.place].rename(m.name) for m in long.members}


def dated_by_numbers(frame: pd.DataFrame) -> pd.DataFrame:
    """By a column of years, or of dates such as 198403. Only for where it cannot be data."""
    for place, name in enumerate(frame.columns):
        if names_dates(name) and frame.dtypes.iloc[place].kind in "iuf" and len(frame):
            values = frame.iloc[:, place].to_numpy(float, na_value=np.nan)
            if written := dates_in_numbers(values, named=True):
                try:
                    return _indexed(frame, place, settle_dates(written)[0])
                except DateError:
                    continue
    return frame


def _is_dates(values: pd.Index | pd.Series) -> bool:
    if values.dtype.kind == "M" or isinstance(values.dtype, pd.PeriodDtype):
        return True
    known = values.dropna() if values.dtype == object else ()
    return len(known) > 0 and all(isinstance(value, datetime.date) for value in known)


def _dated(frame: pd.DataFrame) -> pd.DataFrame:
    if _is_dates(frame.index) or frame.index.dtype.kind not in "iuf" or frame.shape[1] < 2:
        return frame
    columns = [column for _, column in frame.items()]
    found = {
        p: dates for p, column in enumerate(columns) if (dates := _dates_in(column)) is not None
    }
    if len(found) > 1:
        found = {p: dates for p, dates in found.items() if names_dates(columns[p].name)} or found
    if len(found) > 1:
        raise InputError(
            f"The frame has several columns of dates: {[columns[p].name for p in found]}. Keep "
            "one, or make it the index."
        )
    return _indexed(frame, *found.popitem()) if found else frame


def _dates_in(column: pd.Series) -> pd.Index | None:
    if isinstance(column.dtype, pd.PeriodDtype):
        return pd.PeriodIndex(column)
    if _is_dates(column):
        return pd.DatetimeIndex(column)
    if column.dtype.kind != "O" or column.empty or not isinstance(first := column.iloc[0], str):
        return None
    named = names_dates(column.name)
    if read_date(first) is None or (
        first.replace(".", "").isdecimal() and len(first) < 7 and not named
    ):
        return None
    codes, texts = pd.factorize(column.astype(object), use_na_sentinel=False)
    if (dates := parse_dates(texts)) is None and named:
        raise InputError(
            f"The column {column.name!r} cannot be read as dates beyond doubt. Convert it with "
            "pandas.to_datetime, giving its format."
        )
    return None if dates is None else dates[codes]


def _indexed(frame: pd.DataFrame, place: int, dates: pd.Index) -> pd.DataFrame:
    others = [other for other in range(frame.shape[1]) if other != place]
    return frame.iloc[:, others].set_axis(dates.rename(frame.columns[place]))


def _without_arrow(data: Any) -> Any:
    """With pandas' own types for Arrow's text, dates and categories. Numbers work as they are."""

    def backed(dtype: Any) -> bool:
        return isinstance(dtype, pd.ArrowDtype) and dtype.kind not in "iufb"

    def plain(values: Any) -> Any:
        return values.array.__arrow_array__().to_pandas().array

    if backed(data.index.dtype):
        data = data.set_axis(pd.Index(plain(data.index), name=data.index.name))
    if data.ndim == 1:
        return pd.Series(plain(data), data.index, name=data.name) if backed(data.dtype) else data
    if places := [place for place, dtype in enumerate(data.dtypes) if backed(dtype)]:
        data = data.copy()
        for place in places:
            data.isetitem(place, plain(data.iloc[:, place]))
    return data


def _through_narwhals(data: Any) -> Any:
    if isinstance(data, pd.Series | pd.DataFrame | np.ndarray | Mapping):
        return data
    import narwhals.stable.v2 as nw

    native = nw.from_native(data, allow_series=True, pass_through=True)
    if isinstance(native, nw.LazyFrame):
        native = native.collect()
    if isinstance(native, nw.Series):
        return native.to_pandas().rename(native.name or None)
    if isinstance(native, nw.DataFrame):
        return native.to_pandas()
    if hasattr(data, "__arrow_c_stream__"):
        return nw.from_arrow(data, backend="pyarrow").to_pandas()
    return data


def _from_xarray(data: Any) -> Any:
    if isinstance(data, Mapping):  # a Dataset
        parts = {name: _from_xarray(data[name]) for name in data}
        if parts and len({data[name].dims for name in data}) == 1:
            if all(isinstance(part, pd.Series) for part in parts.values()):
                return pd.DataFrame(parts)
            if len(parts) == 1:
                return parts.popitem()[1]
        return data
    stamps = {dim: dates for dim in data.dims if (dates := _dates_along(data, dim)) is not None}
    data = data.squeeze(
        [d for d in data.dims[::-1] if data.sizes[d] == 1 and d not in stamps][: data.ndim - 1]
    )
    if data.ndim not in (1, 2):
        return data
    time = max(data.dims, key=lambda dim: (dim in stamps, data.sizes[dim] > 1 and dim in stamps))
    data, index = data.transpose(time, ...), stamps.get(time)
    if data.ndim == 1:
        table = pd.Series(data.to_numpy(), index, name=data.name)
    else:
        table = pd.DataFrame(data.to_numpy(), index, data.get_index(data.dims[1]))
    return table if index is None or _is_dates(index) else table.sort_index()


def _dates_along(array: Any, dim: Any) -> pd.Index | None:
    """From the dimension's own coordinate, or another along it. Numbers count if named as dates."""
    along = [name for name, coordinate in array.coords.items() if coordinate.dims == (dim,)]
    for name in sorted(along, key=lambda name: name != dim):
        index = array.coords[name].variable.to_index().rename(name)
        if hasattr(index, "to_datetimeindex"):  # a climate model's calendar
            try:
                return pd.DatetimeIndex([date.isoformat() for date in index], name=name)
            except ValueError:
                raise InputError(
                    f"Some dates of {name!r} are not in the usual calendar. Call "
                    '.convert_calendar("standard") first.'
                ) from None
        if (dates := _dates_in(index.to_series())) is not None:
            return index if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex) else dates
        if names_dates(name) and index.dtype.kind in "iuf" and name == dim:
            return index
    return None
