import json

import numpy as np
import pandas as pd
import pytest
from pandas.tseries.holiday import USFederalHolidayCalendar

import jaxregimes as rg
from jaxregimes.cli import main

DAYS = pd.bdate_range(end="2026-12-23", periods=80)
RISING = pd.Series(np.arange(80) + np.random.default_rng(0).normal(0, 0.01, 80), DAYS, name="y")
OPEN = ["2026-12-24", "2026-12-28", "2026-12-29", "2026-12-30", "2026-12-31", "2027-01-04"]


@pytest.fixture(scope="module")
def fit():
    return rg.fit(rg.Segments(), RISING)


@pytest.mark.parametrize(
    "calendar",
    [
        ["2026-12-25", "2027-01-01"],
        USFederalHolidayCalendar(),
        pd.offsets.CustomBusinessDay(calendar=USFederalHolidayCalendar()),
    ],
)
def test_a_forecast_passes_over_holidays_while_time_goes_on(fit, calendar):
    median = fit.forecast(6, calendar=calendar).quantile(0.5)
    assert median.index.strftime("%Y-%m-%d").tolist() == OPEN
    np.testing.assert_allclose(median, [80, 82, 83, 84, 85, 87], atol=0.05)


def test_a_calendar_that_cannot_be_used_is_refused(fit):
    for wrong in ("NYSE", [1, 2], 5):
        with pytest.raises(rg.InputError, match="list of holidays"):
            fit.forecast(2, calendar=wrong)
    with pytest.raises(rg.InputError, match="daily"):
        rg.fit(rg.Segments(), rg.datasets.load("nile")).forecast(2, calendar=["1971-01-01"])


def test_the_command_gives_risk_on_open_days(tmp_path, capsys):
    RISING.to_csv(source := tmp_path / "y.csv")
    (holidays := tmp_path / "closed.csv").write_text(
        "Date,Why\n12/25/2026,Christmas\n1/1/2027,New\n"
    )
    command = ["fit", str(source), "--model", "segments", "--calendar", str(holidays), "--json"]
    assert main([*command, "--horizon", "6", "--risk", "0.05"]) == 0
    rows = pd.DataFrame(json.loads(capsys.readouterr().out)["forecast"])
    assert rows["date"].tolist() == OPEN and rows["value_at_risk_0.05"].equals(rows["5%"])
    assert (rows["expected_shortfall_0.05"] < rows["5%"]).all()
    assert main([*command[:4], "--risk", "0.01"]) == 0
    assert "2026-12-24" in capsys.readouterr().out.split("expected shortfall")[1]
