import numpy as np
import pandas as pd
import pytest

import jaxregimes as rg
from jaxregimes.data.dates import future_index
from jaxregimes.data.series import as_series
from jaxregimes.data.transforms import transform

pytestmark = pytest.mark.quick


def read(tmp_path, text, column=None):
    (tmp_path / "data.csv").write_text(text, encoding="utf-8")
    return rg.read_series(tmp_path / "data.csv", column)


@pytest.mark.parametrize(
    "text",
    [
        "date,gdp\n1984-01-01,1.5\n1984-04-01,2\n",
        "\ufeffdate, gdp\r\n1984Q2, 2\r\n1984Q1, 1.5\r\n\r\n",
        "1984-01,1.5\n1984-04,2\n",
    ],
)
def test_dated_files(tmp_path, text):
    assert read(tmp_path, text).to_dict() == {
        pd.Timestamp("1984-01"): 1.5,
        pd.Timestamp("1984-04"): 2,
    }


def test_a_bare_column_keeps_its_first_value_and_its_gaps(tmp_path):
    np.testing.assert_array_equal(read(tmp_path, "1984\n\n3\n"), [1984, np.nan, 3])


def test_columns_match_whatever_their_case(tmp_path):
    assert read(tmp_path, "year,A,B\n1984,1,2\n1985,3,.\n", "b").isna().tolist() == [False, True]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("date,a,b\n1984,1,2\n1985,3,4\n", "--column"),
        ("date,a\n1984,1\n1985,n.b.\n", "Line 3"),
        ("date,a\n01/02/1984,1\n01/03/1984,2\n", "not a date"),
        ("date,a\n1984,1\n1984,2\n", "more than once"),
        ("date;a\n1984;1,5\n", "commas"),
        ("Title\ndate,a\n1984,1\n", "Remove titles"),
        ("", "no rows"),
    ],
)
def test_unclear_files_are_refused(tmp_path, text, cause):
    with pytest.raises(rg.InputError, match=cause):
        read(tmp_path, text)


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


def test_a_skipped_month_is_pointed_out():
    with pytest.warns(UserWarning, match="after 2020-02"):
        as_series(pd.Series([1, 2, 3], pd.to_datetime(["2020-01", "2020-02", "2020-04"])))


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
