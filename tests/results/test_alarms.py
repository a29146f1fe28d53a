import itertools
import json

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import jaxregimes as rg
from jaxregimes.cli import main
from jaxregimes.results.alarms import watching

DAYS = pd.date_range("2024", periods=700)
NOISE = pd.Series(100 + np.random.default_rng(0).normal(size=700), DAYS, name="orders")
STEP = np.arange(700) >= 450
RARE = 20_000  # so that these few hundred dates hold no false alarm


@pytest.fixture(scope="module")
def fit():
    return rg.fit(rg.Segments(), NOISE[:400], draws=20)


@pytest.mark.parametrize("size", [-3, 8, 3000])
def test_a_step_raises_one_alarm_with_its_date_and_size(fit, size):
    (alarm,) = fit.alarms((NOISE + size * STEP)[400:], every=RARE).itertuples()
    assert (alarm.began, alarm.parameter) == (DAYS[450], "level")
    assert DAYS[452] <= alarm.date <= DAYS[456]
    assert alarm.change == pytest.approx(size, abs=1.5)


def test_spikes_gaps_and_fill_values_raise_none(fit):
    y = NOISE.copy()
    y.iloc[[420, 500, 501, 550, 600]] = 500, -300, -300, np.nan, 1e20
    found = fit.alarms(y[400:], every=RARE)
    assert found.empty and list(found)[:3] == ["date", "began", "change"]


@pytest.mark.parametrize(
    "changed",
    [
        100 + (NOISE - 100) * np.where(STEP, 4, 1),
        100 + (NOISE - 100) * np.where(STEP, 0.2, 1),
        100 + (NOISE - 100) * np.where(STEP, 5, 1) + 40 * STEP,
        NOISE + 0.5 * STEP.cumsum(),
    ],
    ids=["louder", "quieter", "higher and louder", "a trend"],
)
def test_other_changes_raise_one_each(fit, changed):
    (alarm,) = fit.alarms(changed[400:], every=RARE).itertuples()
    assert DAYS[435] <= alarm.began < alarm.date < DAYS[480]


def test_a_small_step_is_passed_over_and_does_not_hide_a_large_one():
    y = 100 + (NOISE - 100) / 20 + 0.4 * STEP + 8 * (np.arange(700) >= 470)
    fit = rg.fit(rg.Segments(), y[:400], draws=20)
    assert fit.alarms(y[400:], every=RARE)["began"].tolist() == [DAYS[450], DAYS[470]]
    for least in ("5%", 1):
        assert fit.alarms(y[400:], every=RARE, min_change=least)["began"].tolist() == [DAYS[470]]


@pytest.mark.parametrize("kind", ["heavy", "seasonal", "counts"])
def test_false_alarms_come_at_the_rate_that_was_asked(kind):
    rng, t = np.random.default_rng(1), np.arange(9300)
    model, y = {
        "heavy": (rg.Segments(), rng.standard_t(2, len(t))),
        "seasonal": (rg.Segments(season=7), 5 * (t % 7 > 4) + rng.normal(size=len(t))),
        "counts": (rg.Segments(family="poisson"), rng.poisson(3, len(t))),
    }[kind]
    found = rg.fit(model, y[:300], draws=8).alarms(y[300:], every=150)
    assert 60 / 1.5 < len(found) < 60 * 1.5


def test_saved_runs_in_pieces_give_the_alarms_of_one_run(fit, tmp_path, monkeypatch):
    monkeypatch.setattr(watching, "_ROUND", 110)
    y = NOISE + 4 * STEP - 6 * (np.arange(700) >= 600)
    whole, parts, cuts = fit.alarms(y[400:], every=100), [], [400, 451, 452, 453, 454, 560, 700]
    for first, stop in itertools.pairwise(cuts):
        parts.append(fit.alarms(y[first:stop], every=100))
        fit.update(y[first:stop]).save(tmp_path / "fit.nc")
        fit = rg.load(tmp_path / "fit.nc")
    assert {DAYS[450], DAYS[600]} <= set(whole["began"])
    pd.testing.assert_frame_equal(pd.concat(parts, ignore_index=True), whole, check_freq=False)


def test_the_work_for_a_new_value_does_not_grow_with_the_history(monkeypatch):
    lengths, monitor = [], watching.Monitor
    monkeypatch.setattr(
        watching, "Monitor", lambda rows, *rest: lengths.append(len(rows.y)) or monitor(rows, *rest)
    )
    y = np.random.default_rng(2).normal(size=6001)
    for history in (2000, 6000):
        rg.fit(rg.Segments(), y[:history], draws=4).alarms(y[-1])
    assert lengths[0] == lengths[1]


def test_the_command_exits_with_three_once(fit, tmp_path, capsys):
    fit.save(tmp_path / "fit.nc")
    statuses, y = [], NOISE + 8 * STEP
    for stop in (440, 460, 480):
        y[:stop].to_csv(source := tmp_path / "new.csv")
        update = ["update", str(tmp_path), str(source), "--alarm-every", str(RARE)]
        statuses.append(main([*update, "--json", "--out", str(tmp_path), "--overwrite"]))
        alarms = json.loads(capsys.readouterr().out)["alarms"]
        assert [row["began"] for row in alarms] == ["2025-03-26"] * (stop == 460)
        assert len(pd.read_csv(tmp_path / "alarms.csv")) == len(alarms)
    assert statuses == [0, 3, 0]
    assert main(update) == 0 and "No alarm in the 0 new" in capsys.readouterr().out


def test_the_plot_marks_them_and_bad_options_are_refused(fit):
    (panel,) = fit.plot_alarms((NOISE + 8 * STEP)[400:], every=RARE).axes
    assert panel.get_title(loc="left") == "1 alarm in orders"
    plt.close("all")
    for options in ({"every": 0.9}, {"min_change": "big"}):
        with pytest.raises(rg.InputError, match=r"false alarms|min_change"):
            fit.alarms([100.0], **options)


@pytest.mark.parametrize("trials", [40, 2000])
def test_a_share_that_climbs_raises_no_alarm_until_it_drops(trials):
    rates = 1 / (1 + np.exp(-np.linspace(-3, 3, 330)))
    rates[300:] -= 0.3
    counts = pd.Series(np.random.default_rng(0).binomial(trials, rates))
    exog = pd.DataFrame({"exposure": np.full(330, trials)})
    fit = rg.fit(rg.Segments(family="binomial"), counts[:200], exog=exog[:200])
    (alarm,) = fit.alarms(counts[200:], exog=exog, every=10_000).itertuples()
    assert alarm.began == 300
    assert alarm.change == pytest.approx(-0.3, abs=0.08)
