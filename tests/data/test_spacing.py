import numpy as np
import pandas as pd
import pytest
from pandas.tseries.holiday import USFederalHolidayCalendar

from jaxregimes.data.dates import future_index
from jaxregimes.data.series import as_series
from tests.support.records import extend

pytestmark = [pytest.mark.quick, pytest.mark.filterwarnings("error::UserWarning")]
DAYS = pd.date_range("2019", periods=500)
HOURS = pd.date_range("2019", periods=2000, freq="h", tz="Europe/Paris")
MINUTES = pd.date_range("2019-01-07", periods=3000, freq="5min")
TIMES = np.cumsum(np.random.default_rng(0).exponential(1, 200))


def on(index):
    return pd.Series(np.arange(len(index), dtype=float), index)


@pytest.mark.parametrize(
    "index",
    [
        DAYS[DAYS.day_of_week < 5].difference(USFederalHolidayCalendar().holidays()),
        DAYS[DAYS.day_of_week < 5].delete(range(25, 32)),
        DAYS[~DAYS.day_of_week.isin([4, 5])].tz_localize("Asia/Jerusalem"),
        HOURS,
        HOURS[HOURS.day_of_week < 5],
        HOURS[(HOURS.day_of_week < 5) & HOURS.hour.isin([9, 10, 13, 14])],
        MINUTES[MINUTES.hour.isin(range(9, 16))],
        pd.date_range("2019", periods=60, freq="SMS"),
        pd.date_range("2019", periods=60, freq="2W"),
        DAYS.to_period(),
        pd.Index(np.flatnonzero(DAYS.day_of_week < 5)),
        pd.Index(1984 + np.arange(50) / 12),
    ],
    ids=range(12),
)
def test_ordinary_calendars_pass_in_silence(index):
    assert len(as_series(on(index))) == len(index)


@pytest.mark.parametrize(
    ("index", "message"),
    [
        (DAYS.delete(range(100, 280)), "181 days between 2019-04-10 and 2019-10-08"),
        (DAYS.delete(range(100, 280)).to_period("D"), "between 2019-04-10 and 2019-10-08"),
        (HOURS.delete(range(100, 148)), "2.042 days"),
        (pd.Index([*range(50), *range(150, 200)]), "between 49 and 150"),
        (DAYS[0] + pd.to_timedelta(TIMES, "h"), "unevenly"),
        (DAYS[0] + pd.to_timedelta(np.unique((4 * TIMES).round()), "D"), "unevenly"),
        (pd.Index(TIMES), "unevenly"),
    ],
    ids=range(7),
)
def test_long_absences_and_uneven_stamps_are_pointed_out(index, message):
    with pytest.warns(UserWarning, match=message):
        as_series(on(index))


def test_so_is_an_absence_before_an_update():
    with pytest.warns(UserWarning, match="skip 2 day"):
        assert len(extend(on(DAYS[:100]), on(DAYS[102:105]))) == 103
    with pytest.warns(UserWarning, match="181 days"), pytest.warns(UserWarning, match="skip 180"):
        extend(on(DAYS[:100]), on(DAYS[280:290]))


@pytest.mark.parametrize("step", ["D", "2D", "14D"])
@pytest.mark.parametrize("known", [True, False])
def test_forecast_dates_stay_at_midnight_after_a_clock_change(step, known):
    clock = pd.date_range(end="2021-10-30", periods=20, freq=step)
    index = pd.DatetimeIndex(clock.tz_localize("Europe/Paris"), freq=None)
    if known and step == "D":
        index = pd.date_range(end="2021-10-30", periods=20, tz="Europe/Paris")
    expected = pd.date_range(clock[-1], periods=4, freq=step)[1:].tz_localize("Europe/Paris")
    assert list(future_index(index, 3)) == list(expected)
