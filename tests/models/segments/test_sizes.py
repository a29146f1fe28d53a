"""The size of a break, and which breaks are major."""

import json

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import jaxregimes as rg
from benchmarks import segments_real
from jaxregimes.cli import main
from tests.support.data import data_file

T = np.arange(600)


def noise(n=600, seed=0):
    return np.random.default_rng(seed).normal(size=n)


def majors(y, **options):
    return rg.fit(rg.Segments(), y, **options).breaks(major=True)


@pytest.fixture(scope="module")
def two_steps():
    return rg.fit(rg.Segments(), 1000 + noise() + 3 * (T >= 150) - 100 * (T >= 400))


@pytest.fixture(scope="module")
def restless():
    """Twenty faint steps up and down, and one that dwarfs them but takes four dates."""
    t = np.arange(2100)
    return rg.fit(rg.Segments(), noise(2100) + 1.5 * (t // 100 % 2) + 10 * (t - 1049).clip(0, 5))


def test_a_small_clean_step_is_major_beside_a_large_one(two_steps):
    table = two_steps.breaks()
    assert table["major"].all() and table["parameter"].tolist() == ["level", "level"]
    assert ((table["change_low"] < [3, -100]) & (table["change_high"] > [3, -100])).all()
    assert (table["change_high"] - table["change_low"]).between(0.2, 0.6).all()


@pytest.mark.parametrize(
    ("least", "marks"),
    [(2, [1, 1]), (4, [0, 1]), ("0.2%", [1, 1]), ("5%", [0, 1]), ("11%", [0, 0])],
)
def test_users_say_what_matters(two_steps, least, marks):
    assert two_steps.breaks(min_change=least)["major"].tolist() == marks
    assert len(two_steps.breaks(major=True, min_change=least)) == sum(marks)


@pytest.mark.parametrize("least", ["big", -1, "-5%", True])
def test_a_bad_least_change_is_refused(two_steps, least):
    with pytest.raises(rg.InputError, match="min_change"):
        two_steps.breaks(min_change=least)


def test_changes_of_variance_slope_and_coefficient_are_major():
    table = majors(noise() * np.where(T < 200, 1, 3) + 100 * (T >= 400))
    assert table["parameter"].tolist() == ["variance", "level"]
    assert table["change_low"][0] < 8 < table["change_high"][0]
    (turn,) = majors(noise() + 0.05 * np.abs(T - 300)).itertuples()
    assert turn.parameter == "slope" and turn.change == pytest.approx(0.1, abs=0.005)
    x = noise(seed=1)
    (effect,) = majors(
        noise() + x * np.where(T < 300, 1, 3), exog=pd.DataFrame({"x": x})
    ).itertuples()
    assert effect.parameter == "x" and effect.change == pytest.approx(2, abs=0.3)


@pytest.mark.parametrize("steps", [np.arange(51), np.arange(51) % 2], ids=["stairs", "up and down"])
def test_fifty_equal_steps_are_all_major(steps):
    found = majors(4 * np.repeat(steps, 40) + noise(2040))["date"].to_numpy()
    assert len(found) == 50 and np.abs(found - np.arange(40, 2040, 40)).max() <= 2


def test_faint_steps_in_a_crowd_are_counted_in_one_line(restless, tmp_path):
    table, text = restless.breaks(), str(restless)
    (step,) = table[table["major"]].itertuples()
    assert len(table) > 15 and abs(step.date - 1052) < 4 and step.change == pytest.approx(50, abs=1)
    assert f"And {len(table) - 1} minor breaks" in text and text.count("the level rose") == 1
    labels = restless.plot().axes[0].get_legend_handles_labels()[1]
    plt.close("all")
    assert f"{len(table) - 1} minor breaks" in labels and f"segment break, {step.date}" in labels


def test_a_batch_gives_the_latest_major_break(restless):
    row = rg.fit_many(rg.Segments(), {"y": restless.y}).summary().loc["y"]
    assert row["major_breaks"] == 1 and row["minor_breaks"] > 15
    assert abs(int(row["latest_break"]) - 1052) < 4 and abs(row["break_change"] - 50) < 1


def test_after_a_log_the_change_is_in_percent():
    y = 200 * np.exp(0.04 * noise()) * np.where(T < 300, 1, 1.075)
    fit = rg.fit(rg.Segments(), y, transform="log")
    (row,) = fit.breaks().itertuples()
    middle, low, high = (f"{100 * np.expm1(x):.1f}" for x in row[-3:])
    assert f"the level rose by {middle}% ({low} to {high})" in str(fit) and float(low) < 7.5
    assert [len(fit.breaks(major=True, min_change=least)) for least in ("6%", "9%")] == [1, 0]


def test_every_model_sizes_its_breaks(gdp_fit):
    row = gdp_fit.breaks(major=True).iloc[0]
    assert row["parameter"] == "variance" and row["change_low"] < -0.8 < row["change_high"] < -0.4


def test_the_command_line_keeps_the_least_change(two_steps, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    y = two_steps.y.set_axis(pd.date_range("2020", periods=600)).rename("y")
    y[:590].to_csv("old.csv")
    y.to_csv("new.csv")
    assert main(["fit", "old.csv", "--model", "segments", "--min-change", "5%", "--out", "f"]) == 0
    assert "And 1 minor break:" in capsys.readouterr().out
    assert "Not shown: 1 minor" in (tmp_path / "f" / "report.html").read_text()
    assert main(["update", "f", "new.csv", "--json"]) == 0
    assert [row["major"] for row in json.loads(capsys.readouterr().out)["breaks"]] == [False, True]
    assert main(["fit", "old.csv", "--min-change", "a lot"]) == 2


def test_a_season_does_not_hide_the_fall_of_inventories_in_2008():
    y = pd.read_csv(data_file("annotated/businv.csv"))["value"]
    fit = rg.fit(rg.Segments(), y)
    assert fit.model.season == 12 and "so it was added" in str(fit)
    assert fit.breaks(major=True)["date"].between(197, 207).any()
    assert rg.fit(rg.Segments(season=False), y).breaks().empty


@pytest.mark.extended
@pytest.mark.parametrize("name", segments_real.SEEN)
def test_a_metric_gets_what_a_reader_sees(name):
    found = segments_real.by_major(rg.read_series(data_file(f"metrics/{name}.csv"), repeats="mean"))
    missed, more = segments_real.against_reader(name, found)
    assert not missed and more <= 3
