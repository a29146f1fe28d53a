"""Known periods, such as recessions, as bands behind a figure's panels."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxregimes.data.date_texts import period_of
from jaxregimes.data.dates import as_timestamps, future_index, is_dated
from jaxregimes.data.frames import to_pandas
from jaxregimes.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Periods = Sequence[tuple[Any, Any]]


def known_periods(shade: Any, index: pd.Index) -> Periods:
    """Each one's start and end on the axis of a series with this index."""
    if shade is None:
        return ()
    try:
        if isinstance(shade, pd.DataFrame) and shade.shape[1] == 2 and shade.dtypes.nunique() == 1:
            shade = shade.to_numpy(object).tolist()
        shade = to_pandas(shade)
        shade = shade.squeeze(axis=1) if isinstance(shade, pd.DataFrame) else shade
        pairs = _spells(shade, index) if isinstance(shade, pd.Series) else shade
        periods = [(_bound(first, index, 0), _bound(last, index, 1)) for first, last in pairs]
        if all(first <= last for first, last in periods):
            return periods
    except (TypeError, ValueError):
        pass
    raise InputError(
        'shade takes pairs of first and last dates, such as [("2008-01", "2009-06")], or a dated '
        "series that is true or one in those periods and false or zero outside them."
    )


def draw_periods(panels: Sequence["Axes"], periods: Periods) -> None:
    """Those outside the panels' dates do not widen them."""
    for ax in panels if periods else ():
        limits = ax.get_xlim()
        for first, last in periods:
            name = "known period" if ax is panels[0] else None
            ax.axvspan(first, last, color="#8a8f98", alpha=0.22, lw=0, zorder=0, label=name)
        ax.set_xlim(limits)


def _spells(marks: pd.Series, index: pd.Index) -> Periods:
    """A spell lasts until the date after its last."""
    marks = marks.sort_index().fillna(0)
    if not marks.isin((0, 1)).all() or is_dated(marks.index) != is_dated(index):
        raise ValueError
    dates = as_timestamps(marks.index.append(future_index(marks.index, 1)))
    edges = np.flatnonzero(np.diff(np.pad(marks.to_numpy(bool), 1)))
    return list(zip(dates[edges[::2]], dates[edges[1::2]], strict=True))


def _bound(date: Any, index: pd.Index, side: int) -> Any:
    if not is_dated(index):
        return float(date)
    if isinstance(date, str | int | pd.Period):
        date = (period_of(str(date)) or (date, date))[side]
    date, zone = pd.Timestamp(date), getattr(index, "tz", None)
    if pd.isna(date):
        raise ValueError
    return date.tz_localize(zone, True, "shift_forward") if date.tz is None else date
