"""Regressors, lined up with a series' dates."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from jaxregimes.data import categories
from jaxregimes.data.dates import (
    as_timestamps,
    future_index,
    is_daily,
    is_dated,
    label,
    months_per_step,
)
from jaxregimes.data.frames import to_pandas
from jaxregimes.data.series import as_numbers, in_order, own_index
from jaxregimes.errors import InputError, parameter_name, source_column

_MOST_FUTURE_ROWS = 2000
_FEW_STEPS, _LASTING = 4, 4
_LEAST_OWN_VARIANCE = 1e-4  # a variance inflation factor of 10,000


def as_exog(exog: Any, y: Any, names: tuple[str, ...] = ()) -> pd.DataFrame:
    """A float frame, oldest first. It keeps its labels if they are of the kind that `y` has, and
    otherwise takes those of `y`. Columns without names take `names`, or else x1, x2, ..."""
    frame, used = _lined_up(exog, y, names, "y")
    return _as_floats(frame, used, names, fitted=False)


def warn_if_collinear(rows: pd.DataFrame) -> None:
    """Of the first regressor that the earlier ones and an intercept all but determine."""
    varying = rows.loc[:, rows.std() > 0]
    if varying.shape[1] < 2 or len(varying) <= varying.shape[1]:
        return
    triangle: Any = np.linalg.qr((varying - varying.mean()) / varying.std(), mode="r")
    unexplained = np.diag(triangle) ** 2 / (len(varying) - 1)
    if (unexplained < _LEAST_OWN_VARIANCE).any():
        place = int(np.argmax(unexplained < _LEAST_OWN_VARIANCE))
        weights = np.abs(np.linalg.solve(triangle[:place, :place], triangle[:place, place]))
        others = list(varying.columns[:place][weights > 0.01 * weights.max()])
        warnings.warn(
            f"exog's {varying.columns[place]!r} is collinear with {others} and an intercept, so "
            "only the prior tells their coefficients apart. Leave one of them out.",
            stacklevel=4,
        )


def stepwise_warnings(rows: pd.DataFrame) -> list[str]:
    """For a model of independent segments, of each regressor that only has a few lasting steps."""
    found = []
    for name, column in rows.items():
        steps = 1 + np.flatnonzero(np.diff(column.to_numpy()))
        if 0 < len(steps) <= _FEW_STEPS and np.diff([0, *steps, np.inf]).min() >= _LASTING:
            dates = ", ".join(label(date, rows.index) for date in rows.index[steps])
            found.append(
                f"exog's {name!r} is constant within segments: it changes only at {dates}. A break "
                "there can do its work, so its coefficient may mean nothing, and may hide the "
                "jump. Leave it out and read the change in breaks(), or use ARMA()."
            )
    return found


def rows_for(
    frame: pd.DataFrame,
    index: pd.Index,
    calendar: pd.Index,
    names: tuple[str, ...],
    unused: int = 0,
) -> pd.DataFrame:
    """The named columns on these dates, of a series dated by `calendar`. The first `unused` rows
    may be missing, as they are in a lagged regressor."""
    if absent := [source_column(name) for name in names if name not in frame]:
        raise InputError(f"exog has no column {absent[0]!r}. Its columns are {list(frame)[:20]}.")
    keys, wanted = _comparable(frame.index, calendar), _comparable(index, calendar)
    if keys.has_duplicates:
        raise InputError("exog has several rows in one period of the series. Resample it first.")
    rows = frame.set_axis(keys).reindex(wanted)[[name for name in frame if name in names]]
    rows = rows.set_axis(index)
    bad = ~np.isfinite(rows.to_numpy()[unused:])
    if bad.any():
        row, column = np.argwhere(bad)[0]
        raise InputError(
            f"exog has no finite value of {rows.columns[column]!r} for "
            f"{label(index[unused + row], calendar)}. Regressors must be known on every date: fill "
            "it in, or shorten the sample or the horizon."
        )
    return rows.where(np.isfinite(rows)).bfill()


def exog_ahead(
    known: pd.DataFrame | None, given: Any, index: pd.Index, ahead: pd.Index
) -> pd.DataFrame | None:
    """A fit's regressors with those of the next dates, as `given` or else as it knows them."""
    if known is None:
        return extend_exog(None, given, index, index)
    horizon, given = len(ahead), to_pandas(given)
    if given is not None and is_daily(index) and is_dated(getattr(given, "index", None)):
        # Its own dates know the coming holidays.
        later = rows_after(in_order(given), index).iloc[:horizon]
        if (
            len(later) == horizon
            and (_comparable(later.index, index)[0] - _comparable(ahead, index)[0]).days < 5
        ):
            given = later.set_axis(ahead)
    return extend_exog(known, given, index, index.append(ahead))


def extend_exog(
    known: pd.DataFrame | None, given: Any, old: pd.Index, whole: pd.Index
) -> pd.DataFrame | None:
    """A fit's regressors on a longer run of dates, and on any later ones that are known."""
    if known is None:
        if given is not None:
            raise InputError("This fit has no regressors, so leave exog out.")
        return None
    added, names = whole[len(old) :], tuple(known)
    if given is None and len(known) < len(whole):
        raise InputError(
            f"The model needs its regressors {list(names)} for {len(added)} more date(s), from "
            f"{label(added[0], old)}. Give them as exog."
        )
    if len(added) == 1 and isinstance(given, list | tuple | np.ndarray) and np.ndim(given) == 1:
        given = [given]  # one date's row
    frame = known
    if given is not None:
        run = added
        if isinstance(given, pd.Series | pd.DataFrame) and len(given) and not is_dated(added):
            run = added[added.get_loc(first) :] if (first := given.index[0]) in added else added
        lined_up, used = _lined_up(given, run, names, "the run of new dates")
        frame = _as_floats(lined_up, used, names, fitted=True)
        frame = _after_known(known[len(old) :], frame, old)
    rows = known[: len(old)]
    if len(added):
        rows = pd.concat([rows, rows_for(frame, added, old, names)[list(names)]])
    return with_future(rows, frame)


def label_exog(given: Any, runs: dict[int, pd.Index], names: tuple[str, ...]) -> Any:
    """Undated regressors take the dates of the run that stands for their number of rows. A run
    that is shorter has lost its first rows."""
    given = to_pandas(given)
    if isinstance(given, dict):
        given = to_pandas(pd.DataFrame({name: _as_column(own) for name, own in given.items()}))
    elif 1 in runs and isinstance(given, list | tuple | np.ndarray) and np.ndim(given) == 1:
        given = given if len(given) in runs and len(set(names)) == 1 else [given]
    frame = _as_frame(given, names)
    rows = runs.get(len(frame))
    numbered = isinstance(given, pd.Series | pd.DataFrame) and frame.index[0] != 0
    if rows is None or frame.index.dtype.kind not in "iuf" or (numbered and not is_dated(rows)):
        return given
    return frame.iloc[len(frame) - len(rows) :].set_axis(rows) if len(rows) else None


def lined_up_with(frame: pd.DataFrame, dates: pd.Index) -> pd.DataFrame:
    """A dated frame's row for each of these dates, which is blank where it has none."""
    frame = in_order(frame)
    return frame.set_axis(_comparable(frame.index, dates)).reindex(_comparable(dates, dates))


def rows_after(frame: pd.DataFrame, calendar: pd.Index) -> pd.DataFrame:
    return frame[_comparable(frame.index, calendar) > _comparable(calendar[-1:], calendar)[0]]


def with_future(rows: pd.DataFrame, frame: pd.DataFrame) -> pd.DataFrame:
    """`rows`, followed by as many of the next dates as `frame` has whole."""
    if not (count := len(rows_after(frame, rows.index))):
        return rows
    ahead = future_index(rows.index, min(count, _MOST_FUTURE_ROWS))
    later = frame.set_axis(_comparable(frame.index, rows.index))[rows.columns]
    later = later.reindex(_comparable(ahead, rows.index)).set_axis(ahead)
    known = np.isfinite(later).all(axis=1).cummin()
    return pd.concat([rows, later[known]]) if known.any() else rows


def as_table(frame: pd.DataFrame | None, names: tuple[str, ...], rows: int) -> np.ndarray | None:
    """The first rows, with the columns in a model's order."""
    return None if frame is None else frame[list(names)].to_numpy()[:rows]


def _after_known(known: pd.DataFrame, frame: pd.DataFrame, calendar: pd.Index) -> pd.DataFrame:
    """`frame`, preceded by the known rows of earlier dates, such as those with no value of y."""
    if known.empty or is_dated(known.index) != is_dated(frame.index) or set(known) - set(frame):
        return frame
    earlier = known[_comparable(known.index, calendar) < _comparable(frame.index, calendar)[0]]
    if earlier.empty:
        return frame
    before, after = as_timestamps(earlier.index), as_timestamps(frame.index)
    if is_dated(after):
        zoned = before.tz is not None and after.tz is not None
        before = (
            before.tz_convert(after.tz) if zoned else before.tz_localize(None).tz_localize(after.tz)
        )
    return pd.concat([earlier.set_axis(before), frame.set_axis(after)])


def _lined_up(
    exog: Any, y: Any, names: tuple[str, ...], what: str
) -> tuple[pd.DataFrame, np.ndarray]:
    """The columns as they were given, and which of their rows `y` has."""
    exog, y = to_pandas(exog), y if isinstance(y, pd.Index) else to_pandas(y)
    if isinstance(exog, dict):
        exog = to_pandas(pd.DataFrame({name: _as_column(values) for name, values in exog.items()}))
        labelled = is_dated(exog.index)
    else:
        labelled = isinstance(exog, pd.Series | pd.DataFrame)
    frame, index = _as_frame(exog, names), y if isinstance(y, pd.Index) else own_index(y)
    if labelled and isinstance(y, pd.Series | pd.DataFrame | pd.Index):
        frame, index_of_y = in_order(frame), in_order(pd.Series(0, index)).index
        if is_dated(frame.index) == is_dated(index_of_y) and (
            is_dated(frame.index) or index_of_y.isin(frame.index).all() or len(frame) != len(index)
        ):
            wanted = _comparable(index_of_y, index_of_y)
            return frame, _comparable(frame.index, index_of_y).isin(wanted)
    if len(frame) != len(index):
        raise InputError(
            f"exog has {len(frame)} rows but {what} has {len(index)}. Give a row for each, or date "
            "both so that they can be lined up."
        )
    return in_order(frame.set_axis(index)), np.ones(len(frame), bool)


def _as_column(values: Any) -> pd.Series:
    values = to_pandas(values)
    single = isinstance(values, pd.DataFrame) and values.shape[1] == 1
    return pd.Series(values.iloc[:, 0] if single else values)


def _as_frame(exog: Any, names: tuple[str, ...]) -> pd.DataFrame:
    names = tuple(dict.fromkeys(names))
    sources = tuple(dict.fromkeys(map(source_column, names)))
    unnamed = not isinstance(exog, pd.DataFrame) and (
        len(sources) == 1 or getattr(exog, "name", None) is None
    )
    try:
        frame = pd.DataFrame(
            exog if isinstance(exog, pd.Series | pd.DataFrame) else np.atleast_1d(exog)
        )
    except (TypeError, ValueError):
        raise InputError(
            "exog must be a frame, a Series, or an array with a row per date."
        ) from None
    if frame.empty:
        raise InputError("exog is empty. Give some regressors, or leave it out.")
    if unnamed or isinstance(frame.columns, pd.RangeIndex):
        default = [f"x{i + 1}" for i in range(frame.shape[1])]
        fitting = (list(own) for own in (sources, names) if len(own) == frame.shape[1])
        frame.columns = next(fitting, default)
    frame = frame.rename(columns=parameter_name)
    _check_distinct(frame.columns)
    return frame


def _as_floats(
    frame: pd.DataFrame, used: np.ndarray, names: tuple[str, ...], fitted: bool
) -> pd.DataFrame:
    """Categories are encoded as `names` show, or afresh. What was `fitted` as numbers stays so."""
    columns: list[tuple[str, np.ndarray]] = []
    for name, column in frame.items():
        if encoded := categories.encode_as(column, used, names):
            columns += encoded.items()
        elif not (fitted and name in names) and categories.is_categorical(column):
            columns += categories.encode(column, used).items()
        else:
            flags = pd.api.types.infer_dtype(column) == "boolean"
            numbers = as_numbers(column.astype("Float64") if flags else column, f"exog's {name!r}")
            columns.append((name, numbers.to_numpy()))
    _check_distinct(pd.Index([name for name, _ in columns]))
    return pd.DataFrame(dict(columns), frame.index)


def _check_distinct(names: pd.Index) -> None:
    if (twice := names[names.duplicated()]).size:
        raise InputError(f"exog has two columns called {twice[0]!r}. Rename one.")


def _comparable(index: pd.Index, calendar: pd.Index) -> pd.Index:
    """Months, quarters and years match whichever day stands for them, and days whatever zone."""
    if not is_dated(index):
        return index
    index, calendar = as_timestamps(index), as_timestamps(calendar)
    if months := months_per_step(calendar):
        return pd.Index((12 * index.year + index.month - 1) // months)
    if calendar.tz is not None and index.tz is not None and not calendar.is_normalized:
        index = index.tz_convert("UTC")  # a local hour can come twice
    return index.tz_localize(None)
