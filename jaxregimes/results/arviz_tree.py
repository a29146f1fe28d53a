"""A `DataTree` that every supported ArviZ reads, and that netCDF can hold."""

from importlib.metadata import version
from typing import TYPE_CHECKING

import pandas as pd

from jaxregimes.results.calendars import without_zone

if TYPE_CHECKING:
    import xarray as xr


def arviz_tree(groups: "dict[str, xr.Dataset]") -> "xr.DataTree":
    import xarray as xr

    children = {name: xr.DataTree(_with_plain_dates(group)) for name, group in groups.items()}
    if not version("arviz").startswith("0."):
        return xr.DataTree(children=children)
    import arviz

    from jaxregimes.results.inference_tree import InferenceTree

    arviz.InferenceData.register(InferenceTree)  # type: ignore[attr-defined,unused-ignore]
    return InferenceTree(children=children)


def _with_plain_dates(group: "xr.Dataset") -> "xr.Dataset":
    """netCDF has neither periods nor time zones, so attributes say what the dates were."""
    index = group.indexes.get("time")
    if isinstance(index, pd.PeriodIndex):
        dates, about = index.to_timestamp(), {"period": index.freqstr}
    elif isinstance(index, pd.DatetimeIndex) and index.tz is not None:
        dates, clock = without_zone(index)
        about = {"time_zone": str(index.tz), "clock": clock}
    else:
        return group
    return group.assign_coords(time=("time", dates.to_numpy(), about))
