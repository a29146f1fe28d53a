"""A series' index as numbers and JSON, with its time zone and holidays, and back."""

import datetime
import warnings
import zoneinfo
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset


def encode_index(index: pd.Index) -> tuple[np.ndarray, dict[str, Any]]:
    spec: dict[str, Any] = {"name": None if index.name is None else str(index.name)}
    if isinstance(index, pd.PeriodIndex):
        return index.asi8, spec | {"kind": "period", "frequency": index.freqstr}
    if not isinstance(index, pd.DatetimeIndex):
        return np.asarray(index.tolist()), spec | {"kind": "number"}
    spec |= {"kind": "datetime", "unit": index.unit, "zone": None, "frequency": index.freqstr}
    if index.freq is not None and not _has_name(index.freq):
        spec["offset"] = _offset_spec(index.freq)
    if index.tz is not None:
        spec["zone"] = _zone_name(index)
        if spec["zone"] is None:
            index, zone = without_zone(index)
            warnings.warn(
                f"The series' time zone has no name to save, so its dates are saved in {zone}. "
                "To keep it, convert them to a named zone with tz_convert.",
                stacklevel=4,
            )
    return index.asi8, spec


def decode_index(values: np.ndarray, spec: dict[str, Any]) -> pd.Index:
    if spec["kind"] == "period":
        return pd.PeriodIndex.from_ordinals(values, freq=spec["frequency"], name=spec["name"])
    if spec["kind"] == "number":
        return pd.Index(values, name=spec["name"])
    index = pd.DatetimeIndex(values.astype(f"datetime64[{spec['unit']}]"), name=spec["name"])
    if spec["zone"] is not None:
        index = _in_zone(index.tz_localize("UTC"), spec["zone"])
    try:
        step = _offset_from(spec["offset"]) if "offset" in spec else spec["frequency"]
        with warnings.catch_warnings(action="ignore", category=pd.errors.PerformanceWarning):
            return pd.DatetimeIndex(index, freq=step)
    except ValueError:  # a calendar that was saved by its name alone, which does not rebuild it
        return index


def without_zone(index: pd.DatetimeIndex) -> tuple[pd.DatetimeIndex, str]:
    """By the local clock, which keeps each day's name, unless that shows some hour twice."""
    local = index.tz_localize(None)
    if local.is_unique and local.is_monotonic_increasing:
        return local, "local time"
    return index.tz_convert(None), "UTC"


def _in_zone(index: pd.DatetimeIndex, zone: str) -> pd.DatetimeIndex:
    try:
        (converted := index.tz_convert(zone)).tz_localize(None)
    except (AttributeError, KeyError, TypeError):  # pandas 2 cannot use the zones of dateutil 4
        return index.tz_convert(zone.removeprefix("dateutil/"))
    return converted


def _zone_name(index: pd.DatetimeIndex) -> str | None:
    """One that gives the same clock times, through the sample and the forecasts after it."""
    ahead = pd.date_range(index[-1].tz_convert("UTC"), periods=2000, freq="D")
    instants = index[:: 1 + len(index) // 5000].tz_convert("UTC").append(ahead)
    clock = instants.tz_convert(index.tz).tz_localize(None)
    for name in _zone_names(index):
        try:
            if instants.tz_convert(name).tz_localize(None).equals(clock):
                return name
        except (KeyError, ValueError, TypeError, OSError):
            continue
    return None


def _zone_names(index: pd.DatetimeIndex) -> Iterator[str]:
    """The likeliest first. A dateutil zone knows only the path of its file."""
    if type(index.tz).__module__.startswith("dateutil"):
        path = str(getattr(index.tz, "_filename", "")).replace("\\", "/")
        if path:
            yield f"dateutil/{path.rpartition('zoneinfo/')[2]}"
    else:
        yield str(index.tz)
    offset = f"{index[-1]:%z}"
    yield f"{offset[:3]}:{offset[3:5]}"
    last = index[-1].to_pydatetime(warn=False)
    for name in sorted(zoneinfo.available_timezones() - {"localtime"}):
        if last.astimezone(zoneinfo.ZoneInfo(name)).utcoffset() == last.utcoffset():
            yield name


def _has_name(step: Any) -> bool:
    try:
        return bool(to_offset(step.freqstr) == step)
    except ValueError:
        return False


def _offset_spec(step: Any) -> dict[str, Any]:
    options = {key: value for key, value in step.kwds.items() if key != "calendar"}
    if (calendar := step.kwds.get("calendar")) is not None:
        options["holidays"] = [str(day) for day in step.holidays or calendar.holidays]
        if not np.array_equal(np.busdaycalendar(step.weekmask).weekmask, calendar.weekmask):
            options["weekmask"] = "".join(str(int(day)) for day in calendar.weekmask)
    for key, value in options.items():
        if isinstance(value, np.ndarray):
            options[key] = value.tolist()
        elif key in ("start", "end"):
            options[key] = [f"{time:%H:%M}" for time in value]
        elif isinstance(value, datetime.timedelta):
            options[key] = value.total_seconds()
        elif key == "weekday" and not isinstance(value, int | None):
            options[key] = [value.weekday, value.n]
    kind = next(base for base in type(step).__mro__ if hasattr(pd.offsets, base.__name__))
    return {"class": kind.__name__, "n": step.n, "normalize": step.normalize, "options": options}


def _offset_from(spec: dict[str, Any]) -> Any:
    kind, options = getattr(pd.offsets, spec["class"]), dict(spec["options"])
    if not issubclass(kind, pd.offsets.BaseOffset):
        raise TypeError(f"{spec['class']} is not a calendar")
    if "offset" in options:
        options["offset"] = datetime.timedelta(seconds=options["offset"])
    if isinstance(options.get("weekday"), list):
        from dateutil.relativedelta import weekday

        options["weekday"] = weekday(*options["weekday"])
    return kind(n=spec["n"], normalize=spec["normalize"], **options)
