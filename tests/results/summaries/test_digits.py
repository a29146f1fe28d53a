from collections import OrderedDict

import numpy as np
import pandas as pd
import pytest

from jaxregimes.forecasting.forecast import Forecast
from jaxregimes.protocol import Future
from jaxregimes.results.summaries import narrative
from jaxregimes.results.summaries.change_table import change_table
from jaxregimes.results.summaries.draws import GroupDraws
from jaxregimes.workflows.batch.fits import Fits

NOISE = np.linspace(-1, 1, 51)[:, None]


def one_break(before, after):
    paths, values = (
        np.tile(np.arange(20) // 10, (51, 1)),
        [before, after] + NOISE * (after - before) / 20,
    )
    return {"state": GroupDraws(paths, np.ones((51, 2), bool), OrderedDict(rate=values))}


@pytest.mark.parametrize(
    ("before", "after", "words"),
    [
        (1.2345, 0.2468, "fell from 1.23 to 0.247"),
        (2e8, 2.0004e8, "rose from 200,000,000 to 200,040,000"),
        (100.012, 100.046, "rose from 100.012 to 100.046"),
        (1.00042e-7, 1.00011e-7, "fell from 1.00042e-07 to 1.00011e-07"),
    ],
)
def test_a_change_has_the_digits_that_show_it(before, after, words):
    groups = one_break(before, after)
    assert f"rate {words} " in narrative.findings(groups, pd.RangeIndex(20))[1]
    old, new = (cell.split()[0] for cell in change_table(groups, pd.RangeIndex(20)).loc["rate"])
    assert old != new


def test_so_has_an_interval():
    level = GroupDraws(
        np.zeros((51, 20), int), np.ones((51, 1), bool), {"level": 2e8 + 100 * NOISE}
    )
    (line,) = narrative.findings({"state": level}, pd.RangeIndex(20))
    assert "(90%: 199,999,910 to 200,000,090)" in line
    means = np.full((4, 1), 2e8)
    assert "200,000,164" in str(Forecast(pd.Series([1.0]), Future(means, means, 100 + 0 * means)))


def test_so_has_a_batchs_summary():
    row = {
        "converged": True,
        "forecast_5%": 2e8 - 90,
        "forecast_50%": 2e8,
        "forecast_95%": 2e8 + 90,
    }
    assert "200,000,090" in str(Fits({}, {}, {"a": row, "b": {"converged": False}}))
