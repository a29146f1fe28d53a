"""Seasons by the calendar: what "auto" and spans find, and the unit that is printed."""

import warnings

import numpy as np
import pandas as pd
import pytest

import jaxregimes as rg
from jaxregimes.cli import main
from jaxregimes.inference import shared
from jaxregimes.workflows.preparation import bind

PATTERN = np.array([3, 1, 0, -1, -2, -2, -1, 0, 0, -1, -1, 4.0, 6])
WEEKDAYS = pd.bdate_range("2020", periods=200).delete([50, 170])
SATELLITE = pd.date_range("2001", periods=200, freq="16D")
HALF_HOURS = pd.date_range("2020-03-16", periods=48 * 28, freq="30min", tz="Europe/Paris")
SLOTS = np.asarray(2 * HALF_HOURS.hour + HALF_HOURS.minute // 30 - 19)
OPEN = (SLOTS >= 0) & (SLOTS < 13) & (HALF_HOURS.day_of_week < 5)  # the clocks change in between
UNEVEN = pd.Timestamp("2020") + pd.to_timedelta(np.cumsum(1 + np.sin(np.arange(250)) / 2), "h")


def stepped(index, pattern=0.0):
    t = np.arange(len(index))
    return pd.Series(pattern + np.random.default_rng(0).normal(size=len(t)) + 5 * (t >= 120), index)


@pytest.mark.parametrize(
    ("y", "season", "words"),
    [
        (
            stepped(WEEKDAYS, PATTERN[WEEKDAYS.day_of_week]),
            "auto",
            "every 5 steps (1 week); a step is 1 business day.",
        ),
        (stepped(HALF_HOURS[OPEN], PATTERN[SLOTS[OPEN]]), "auto", "(1 day); a step is 30 minutes."),
        (
            stepped(SATELLITE, 3 * np.sin(SATELLITE.day_of_year / 58.13)),
            "1Y",
            "every 22.83 steps (1 year); a step is 16 days.",
        ),
        (
            stepped(UNEVEN, 3 * np.sin((UNEVEN.hour + UNEVEN.minute / 60) / 3.82)),
            "1D",
            "every 24 steps (1 day); a step is 1 hour.",
        ),
    ],
    ids=["holidays", "opening hours", "16 days", "uneven"],
)
def test_a_season_keeps_time_with_the_dates(y, season, words, tmp_path):
    rg.fit(rg.Segments(season=season), y[:-2], draws=100).save(tmp_path / "fit.nc")
    fit = rg.load(tmp_path / "fit.nc").update(y[-2:])
    assert fit.breaks()["date"].tolist() == [y.index[120]] and words in str(fit)
    assert fit.summary()["mean"]["average_variance"] == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize(
    ("index", "season", "periods"),
    [
        (pd.period_range("2000Q1", periods=60, freq="Q"), "1Y", 4),
        (pd.date_range("2000", periods=400, freq="h"), ("1D", "1W"), (24, 168)),
        (pd.bdate_range("2020", periods=60), "1W", 5),
        (SATELLITE, "1Y", 22.83),
        (HALF_HOURS[OPEN], "1D", 13),
        (HALF_HOURS[OPEN], "auto", 13),
    ],
)
def test_the_arma_models_count_a_span_in_rows(index, season, periods):
    with warnings.catch_warnings(action="error"):
        assert bind(rg.ARMA(season=season), stepped(index), None)[0].season == periods


def test_holidays_do_not_shorten_an_arma_models_week():
    with pytest.warns(UserWarning, match="dates are absent"):
        assert bind(rg.ARMA(season="auto"), stepped(WEEKDAYS), None)[0].season == 5


@pytest.mark.parametrize("kind", [rg.Segments, rg.ARMA])
def test_a_period_in_the_wrong_unit_is_questioned(kind):
    with pytest.warns(UserWarning, match='every 16 years.*season="1Y"'):
        bind(kind(season=365.25), stepped(SATELLITE), None)
    with pytest.raises(rg.InputError, match="fewer than two"):
        bind(kind(season="1W"), stepped(SATELLITE), None)
    with pytest.raises(rg.InputError, match="has no dates"):
        bind(kind(season="1Y"), stepped(range(50)), None)
    with pytest.raises(rg.InputError, match="or a span"):
        kind(season="1m")


def test_the_command_line_takes_spans(tmp_path, capsys):
    stepped(pd.date_range("2024", periods=130, freq="6h")).to_csv(source := tmp_path / "y.csv")
    assert main(["fit", str(source), "--model", "segments", "--set", "season=[1D,1W]"]) == 0
    assert "every 4 steps (1 day) and every 28 steps (1 week)" in capsys.readouterr().out


def test_a_search_counts_absent_positions():
    index = np.delete(np.arange(200), [50, 120])
    assert bind(rg.Segments(season="auto"), stepped(index, PATTERN[index % 5]), None)[0].season == 5


def test_a_year_and_a_week_of_daily_data_take_few_recursions(monkeypatch):
    t, solved = np.arange(760), []
    y = stepped(pd.date_range("2020", periods=760), PATTERN[t % 7] + 3 * np.sin(t / 58.13))
    solver = type(rg.Segments().solver)
    solve = solver.solve
    monkeypatch.setattr(solver, "solve", lambda *given: solved.append(1) or solve(*given))
    fit = rg.fit(rg.Segments(season="auto"), y)
    assert fit.model.season == (7, 365.25) and len(solved) <= 15
    assert fit.diagnostics.converged and fit.breaks()["date"].tolist() == [y.index[120]]


def test_uneven_weights_are_reported(monkeypatch):
    monkeypatch.setattr(shared, "_MOST_ANCHORS", 1)
    with pytest.warns(rg.ConvergenceWarning, match="count as only"):
        fit = rg.fit(rg.Segments(season=12), stepped(range(40)))
    assert "NOT CONVERGED" in str(fit)


def test_logs_are_advised_only_for_a_pattern_that_grows():
    t = np.arange(240)
    noise = np.random.default_rng(0).normal(size=240)
    wrong = rg.fit(rg.Segments(season=12), 50 + 3 * np.sin(2 * np.pi * t / 12.4) + noise, draws=25)
    grown = np.exp(t / 100 + PATTERN[t % 12] / 20 + noise / 100)
    advice = [
        f.check()["advice"]["seasonality"]
        for f in (wrong, rg.fit(rg.Segments(season=12), grown, draws=25))
    ]
    assert "period may be wrong" in advice[0] and "log" not in advice[0] and "log" in advice[1]
