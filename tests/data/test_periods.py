import numpy as np
import pandas as pd
import pytest

from jaxregimes.data.cycles import calendar_periods, in_step
from jaxregimes.data.periods import find_periods
from tests.support.arma import simulate_arma
from tests.support.cases import DATES, LATE, PATTERN, noise

pytestmark = pytest.mark.quick


@pytest.mark.parametrize(
    ("frequency", "length", "periods"),
    [
        ("MS", 40, (12,)),
        ("QE", 40, (4,)),
        ("YS", 40, ()),
        ("W", 200, (52.18,)),
        ("B", 900, (5,)),
        ("D", 400, (7,)),
        ("D", 800, (7, 365.25)),
        ("h", 400, (24, 168)),
    ],
)
def test_the_calendar_gives_the_period(frequency, length, periods):
    index = pd.date_range("2001-03-20", periods=length, freq=frequency, tz="Europe/Paris")
    assert calendar_periods(index) == periods


def test_absent_days_put_the_rows_out_of_step():
    days = pd.bdate_range("2001", periods=60).delete(20)
    assert not in_step(days) and calendar_periods(days) == ()
    assert calendar_periods(pd.period_range("2001", periods=30, freq="M")) == (12,)


@pytest.mark.parametrize(
    ("pattern", "periods"),
    [
        (PATTERN[DATES % 12] / 3, (12,)),
        (1e4 * PATTERN[DATES % 12], (12,)),
        (3.0 * (DATES % 7 == 5), (7,)),
        (2.0 * (DATES % 2), (2,)),
        (2 * np.sin(2 * np.pi * DATES / 17.3), (17.3,)),
        (PATTERN[DATES % 12] + 3.0 * (DATES % 5 == 1), (5, 12)),
    ],
)
def test_the_values_give_it_despite_a_trend_a_step_and_gaps(pattern, periods):
    y = pattern + 0.1 * DATES + 4 * LATE + noise(0)
    y[[30, 31, 90]] = np.nan
    assert find_periods(y, (), 0.01) == periods


@pytest.mark.parametrize(("ar", "step"), [(0, 0), (0.99, 0), (-0.7, 0), (0.3, 4)])
def test_no_period_is_found_where_there_is_none(ar, step):
    """At a true rate of 1%, three or more in 40 would come once in 130."""
    series = (simulate_arma(seed, 200, ar=ar) + step * LATE for seed in range(40))
    assert sum(bool(find_periods(y, (12,), 0.01)) for y in series) <= 2
