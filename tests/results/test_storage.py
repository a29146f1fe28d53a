"""A saved fit keeps its calendar, and damage to it is noticed."""

import datetime
import json
from pathlib import Path

import dateutil.tz
import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from pandas.tseries.holiday import USFederalHolidayCalendar

import jaxregimes as rg
from jaxregimes.data.dates import future_index
from jaxregimes.results import files
from jaxregimes.results.calendars import decode_index, encode_index
from jaxregimes.results.fit import Fit

pytestmark = pytest.mark.quick
HOLIDAYS = pd.offsets.CustomBusinessDay(calendar=USFederalHolidayCalendar())
PARIS = dateutil.tz.gettz("Europe/Paris")


@pytest.fixture(scope="module")
def small():
    return rg.load(Path(__file__).parent / "saved" / "random-walk.format-1.nc")


def redated(fit, **calendar):
    index = pd.date_range(end="2021-11-23", periods=len(fit.y), **calendar)
    return Fit(fit.model, fit.y.set_axis(index), fit._posterior)


@pytest.mark.parametrize(
    "calendar",
    [
        {"tz": PARIS},
        {"tz": PARIS, "freq": "h"},
        {"tz": dateutil.tz.UTC},
        {"tz": dateutil.tz.tzoffset(None, 19800)},
        {"tz": datetime.timezone(datetime.timedelta(hours=-3), "BRT")},
        {"freq": HOLIDAYS},
        {"freq": pd.offsets.CDay(calendar=np.busdaycalendar("1110000", ["2021-11-29"]))},
        {"freq": pd.offsets.CustomBusinessDay(weekmask="Sun Mon Tue", holidays=["2021-11-28"])},
        {"freq": pd.offsets.CustomBusinessMonthBegin(calendar=USFederalHolidayCalendar())},
        {"freq": pd.offsets.BusinessHour(start="10:00", end="12:00")},
        {"freq": pd.DateOffset(months=2)},
    ],
    ids=range(11),
)
def test_dates_and_those_that_follow_them_are_kept(calendar):
    index = pd.date_range("2021-03-01", periods=60, **calendar)
    values, spec = encode_index(index)
    opened = decode_index(values, json.loads(json.dumps(spec)))
    assert list(map(str, opened)) == list(map(str, index))
    assert list(map(str, future_index(opened, 220))) == list(map(str, future_index(index, 220)))
    assert "zoneinfo" not in json.dumps(spec)


def test_a_fit_keeps_its_zone_and_holidays(small, tmp_path):
    fit = redated(small, freq=HOLIDAYS, tz=PARIS)
    fit.save(tmp_path / "fit.nc")
    opened = rg.load(tmp_path / "fit.nc")
    pd.testing.assert_series_equal(opened.y, fit.y)
    assert list(future_index(opened.y.index, 2).day) == [24, 26]


def test_a_flipped_bit_in_any_array_or_setting_is_refused(small, tmp_path):
    small.save(path := tmp_path / "fit.nc")
    whole, places = path.read_bytes(), {}

    def note(name, item):
        if isinstance(item, h5py.Dataset) and not name.endswith(("chain", "draw")):
            places[name] = item.id.get_offset()

    with h5py.File(path) as file:
        file.visititems(note)
    places = {name: place for name, place in places.items() if place}
    assert {"observed_data/y", "observed_data/time"} < set(places)
    for place in [*places.values(), whole.index(b'"seed": ') + 8]:
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :])
        with pytest.raises(rg.InputError, match="damaged"):
            rg.load(path)


@pytest.mark.parametrize("periods", [False, True])
def test_the_arviz_tree_is_written_with_its_dates(small, periods, tmp_path):
    fit = redated(small, tz=None if periods else "Europe/Paris")
    days = fit.y.index.tz_localize(None)
    if periods:
        fit = Fit(fit.model, fit.y.to_period("D"), fit._posterior)
    fit.idata.to_netcdf(tmp_path / "tree.nc", engine="h5netcdf")
    with xr.open_dataset(tmp_path / "tree.nc", group="observed_data", engine="h5netcdf") as data:
        np.testing.assert_array_equal(data["time"], days)
        assert ("D" if periods else "Europe/Paris") in data["time"].attrs.values()


def test_a_folder_that_refuses_files_is_tried_once(tmp_path, monkeypatch):
    """As on Windows, where the folder looks writable and `tempfile` would keep trying."""
    tries = []

    def refuse(path, *_, **__):
        tries.append(path)
        assert len(tries) == 1
        raise PermissionError(13, "Access is denied")

    with monkeypatch.context() as windows:
        windows.setattr("os.open", refuse)
        with pytest.raises(rg.InputError, match="Access is denied"):
            files.check_destination(tmp_path / "out", [], False)
    files.check_destination(tmp_path / "out", [], False)
    assert not list(tmp_path.iterdir())
