import json

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import jaxregimes as rg
from jaxregimes.cli import main
from tests.support.events import DESIGNS, simulate_event

DAYS = pd.date_range("2025", periods=300)
EVENT = simulate_event(0, **DESIGNS["all four"])
Y, CONTROLS = pd.Series(EVENT.y, DAYS, name="<b>$ales"), pd.DataFrame(EVENT.exog, DAYS, ["a", "b"])


@pytest.fixture(scope="module")
def found():
    return rg.effect(Y, at="2025-09-28", exog=CONTROLS)


def test_its_interval_is_the_true_models_and_its_rows_agree(found):
    summary, expected = found.summary(), found.to_frame()["expected"].sum()
    assert list(summary) == ["mean", "5%", "95%"]
    mean, low, high = summary.loc["average"]
    assert low < 2 < high and high - low == pytest.approx(EVENT.true_width(), rel=0.2)
    np.testing.assert_allclose(summary.loc["cumulative"], 30 * summary.loc["average"])
    assert summary.loc["percent", "mean"] == pytest.approx(100 * 30 * mean / expected)
    assert found.fit.model.season == 7 and len(found.placebos()) == 4 and not found.warnings


def test_it_reads_nothing_from_the_event_on(found):
    larger = rg.effect(Y + 10 * (DAYS[270] <= DAYS), at=DAYS[270], exog=CONTROLS, placebos=0)
    np.testing.assert_allclose(larger.summary().iloc[0], found.summary().iloc[0] + 10)


def test_words_plot_and_report(found, tmp_path):
    assert "did not affect the controls (a, b)" in str(found)
    assert "on average" in found.plot(shade=[("2025-08", "2025-08")]).axes[1].get_title(loc="left")
    plt.close("all")
    page = found.report(tmp_path).read_text()
    assert "<b>$" not in page and page.index("Finding") < page.index("trusted")
    assert len(pd.read_csv(tmp_path / "effect.csv")) == 30
    with pytest.raises(rg.InputError, match="overwrite"):
        found.report(tmp_path)


def test_a_recent_break_and_failing_placebos_are_warned_of():
    noise, t = simulate_event(1).y, np.arange(300)
    with pytest.warns(UserWarning, match="broke near 262"):
        rg.effect(noise + 6 * (t >= 262), at=270, placebos=0)
    with pytest.warns(UserWarning, match="placebo dates also show an effect"):
        rg.effect(
            noise + (t / 50) ** 2, at=270, model=rg.Segments(p=0, min_length=280, trend=False)
        )


def test_logs_gaps_counts_and_a_total_near_zero():
    y = np.exp(simulate_event(2, size=0).y / 20) * np.where(np.arange(300) >= 270, 1.3, 1)
    y[[100, 269, 280]] = np.nan
    logged = rg.effect(y, at=270, transform="log", placebos=0)
    assert logged.summary().loc["percent", "mean"] == pytest.approx(30, abs=3)
    assert "29 observations to 299, and 1 missing" in str(logged)
    counts = np.random.default_rng(0).poisson(np.where(np.arange(300) >= 270, 30, 20))
    counted = rg.effect(counts, at=270, model=rg.Segments(family="poisson"), placebos=0)
    assert counted.summary().loc["average", "mean"] == pytest.approx(10, abs=2.5)
    with pytest.warns(UserWarning, match="no percentage"):
        rg.effect(simulate_event(2).y - 100, at=270, placebos=0)


def test_any_model_can_forecast():
    y = simulate_event(3, n=100, after=5, size=30).y.cumsum() - 100 * np.arange(100)
    average = rg.effect(y, at=95, model=rg.RandomWalk(), placebos=1).summary().loc["average"]
    assert average["5%"] < 90 < average["95%"] < average["5%"] + 15


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"at": "2030"}, "runs from 2025-01-01"),
        ({"at": "soon"}, "not a date"),
        ({"at": 270, "exog": CONTROLS[:280]}, "no finite value"),
        ({"at": 270, "model": rg.SwitchingVAR()}, "one series"),
    ],
)
def test_bad_input_is_refused(options, cause):
    with pytest.raises(rg.InputError, match=cause):
        rg.effect(Y, **options)


def test_the_command(found, tmp_path, capsys):
    CONTROLS.assign(sales=Y).to_csv(source := tmp_path / "sales.csv")
    command = ["effect", str(source), "--at", "2025-09-28", "--exog", "a", "--exog", "b", "--json"]
    assert main([*command, "--placebos", "1", "--out", str(tmp_path / "out")]) == 0
    summary = pd.DataFrame(json.loads(capsys.readouterr().out)["summary"]).set_index("effect")
    np.testing.assert_allclose(summary, found.summary(), rtol=1e-6)
    assert (tmp_path / "out" / "effect.png").exists()


@pytest.mark.verify
def test_intervals_cover_at_their_rate():
    events = [simulate_event(seed, slope=0.02, ar=0.6, controls=1) for seed in range(200)]
    found = [rg.effect(e.y, at=e.at, exog=e.exog, placebos=0).summary() for e in events]
    low, high = np.array([summary.loc["average", ["5%", "95%"]] for summary in found]).T
    assert 0.85 <= ((low < 2) & (high > 2)).mean() <= 0.95
    assert np.median((high - low) / [event.true_width() for event in events]) < 1.15
