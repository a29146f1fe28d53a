import numpy as np
import pandas as pd
import pytest

import jaxregimes as rg
from jaxregimes.data.dates import future_index
from jaxregimes.data.series import as_series
from jaxregimes.data.transforms import transform

pytestmark = pytest.mark.quick


@pytest.mark.parametrize(
    "y",
    [
        [1, 2, 4],
        np.array([[1], [2], [4]], np.float32),
        pd.DataFrame({"a": [1, 2, 4]}, dtype="Int64"),
        pd.Series([np.nan, 1, 2, 4, np.nan]),
        pd.Series([4, 2, 1], ["1986", "1985", "1984"]),
    ],
)
def test_containers_become_float_series(y):
    assert as_series(y).dtype == float
    assert as_series(y).tolist() == [1, 2, 4]


@pytest.mark.parametrize("frequency", ["MS", "QE", "YS", "W-FRI"])
@pytest.mark.parametrize("periods", [False, True])
def test_a_period_with_no_row_is_a_gap(frequency, periods):
    whole = pd.Series([1, 2, np.nan, 4, 5, 6], pd.date_range("2020", periods=6, freq=frequency))
    whole = whole.to_period() if periods else whole
    pd.testing.assert_series_equal(as_series(whole.dropna()), whole, check_freq=False)


def test_irregular_dates_are_pointed_out():
    with pytest.warns(UserWarning, match="irregular"):
        as_series(pd.Series([1, 2, 3], pd.to_datetime(["2020-01", "2020-02", "2023-04"])))


def test_forecast_dates_keep_their_zone_across_a_clock_change_and_periods_stay_periods():
    days = pd.date_range("2021-03-08", "2021-03-12", tz="America/New_York").delete(2)
    assert future_index(days, 1)[0] == pd.Timestamp("2021-03-15", tz="America/New_York")
    assert future_index(pd.period_range("2020Q1", periods=4, freq="Q"), 1)[0] == pd.Period("2021Q1")


@pytest.mark.parametrize(("unit", "step"), [("M", 3), ("3M", 1), ("D", 7)])
def test_forecast_periods_keep_the_series_step(unit, step):
    periods = pd.period_range("2020-01-01", periods=6 * step, freq=unit)[::step]
    assert future_index(periods[:4], 2).equals(periods[4:])


def test_a_long_closure_is_a_gap_and_not_a_holiday():
    prices = pd.Series(np.arange(1.0, 41), pd.bdate_range("2020-01-06", periods=40))
    prices.iloc[[3, *range(10, 20)]] = np.nan
    assert transform(prices, "diff").isna().sum() == 11
    assert transform(prices, "diff", holidays="gaps").isna().sum() == 13


@pytest.mark.parametrize(
    ("dates", "following"),
    [
        (["2019-11-30", "2019-12-31", "2020-01-31"], "2020-02-29"),
        (["2019-04-01", "2019-07-01", "2019-10-01"], "2020-01-01"),
        (["2019-10-15", "2019-11-15", "2019-12-15"], "2020-01-15"),
        (["2020-12-21", "2020-12-22", "2020-12-23", "2020-12-25"], "2020-12-28"),
        (["2020-12-04", "2020-12-11", "2020-12-18"], "2020-12-25"),
    ],
)
def test_forecast_dates_continue_the_calendar(dates, following):
    assert future_index(pd.to_datetime(dates), 1)[0] == pd.Timestamp(following)


def test_transforms_span_holidays_and_use_the_value_before_the_first_date():
    prices = pd.Series([-1, 100, np.nan, 110, 121], pd.date_range("2020-01-06", periods=5))
    np.testing.assert_allclose(
        transform(prices, "log-diff", "2020-01-08"), 100 * np.log([1.1, 1.1])
    )
    with pytest.raises(rg.InputError, match="-1 at 2020-01-06"):
        transform(prices, "log")


@pytest.mark.parametrize("name", rg.datasets.available())
def test_bundled_series_are_dated_and_complete(name):
    series = rg.datasets.load(name)
    assert isinstance(series.index, pd.DatetimeIndex)
    assert len(series.dropna()) == len(series) >= 100
