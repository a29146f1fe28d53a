import dataclasses
import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import jaxregimes as rg
from jaxregimes.workflows.backtest.running import check_backtest
from jaxregimes.workflows.preparation import bind
from tests.support import cases
from tests.support.arma import NINE_POINTS, simulate_arma
from tests.support.cases import DATES, LATE, PATTERN, monthly, noise
from tests.support.evidence import prior_sampling_evidence

pytestmark = pytest.mark.filterwarnings("ignore::jaxregimes.ConvergenceWarning")
ALL = [
    rg.ARMA,
    rg.RandomWalk,
    rg.MarkovSwitchingARMA,
    rg.ChangePointARMA,
    rg.InfiniteARMA,
    rg.SparseChangePointARMA,
]


@pytest.fixture(scope="module")
def walk():
    y = monthly((0.5 + noise(1)).cumsum() + 4 * PATTERN[DATES % 12])
    y.iloc[[20, 21, 22, 50]] = np.nan
    return y, rg.fit(rg.RandomWalk(trend=True, season="auto"), y[:-3], draws=300)


def test_a_walks_drift_and_season_are_those_of_least_squares_on_its_steps(walk):
    y, fit = walk
    known = y[:-3].dropna()
    dates = np.flatnonzero(y[:-3].notna())
    design = np.column_stack([dates, np.eye(12)[dates % 12, 1:]])
    peer = sm.WLS(np.diff(known), np.diff(design, axis=0), 1 / np.diff(dates)).fit()
    slope = fit.summary().loc["slope"]
    assert fit.model == rg.RandomWalk(trend=True, season=12)
    assert slope["mean"] == pytest.approx(peer.params[0], abs=0.2 * peer.bse[0])
    assert slope["sd"] == pytest.approx(peer.bse[0], rel=0.1)
    season = fit.paths([0.5])["season"].to_numpy()[12:24, 0]
    np.testing.assert_allclose(season[1:] - season[0], peer.params[1:], atol=0.1)

    ahead = np.column_stack([range(197, 200), np.eye(12)[5:8, 1:]]) - design[-1]
    expected = known.iloc[-1] + ahead @ peer.params
    np.testing.assert_allclose(fit.forecast(3).mean, expected, atol=0.1)
    assert fit.check()["passed"].all()


@pytest.mark.extended
def test_it_keeps_its_phase_through_a_save_and_an_update(walk, tmp_path):
    y, fit = walk
    fit.save(tmp_path / "fit.nc")
    updated = rg.load(tmp_path / "fit.nc").update(y)
    step = 0.5 + 4 * (PATTERN[200 % 12] - PATTERN[199 % 12])
    assert updated.forecast(1).mean.item() == pytest.approx(y.iloc[-1] + step, abs=0.8)


@pytest.mark.parametrize("kind", ALL)
def test_the_options_show_only_when_set_and_are_checked(kind):
    assert "trend" not in repr(kind()) and "season" not in repr(kind())
    assert repr(kind(trend=True, season=[7, 365.25])).endswith("trend=True, season=(7, 365.25))")
    for bad in ({"season": 1}, {"season": "monthly"}, {"season": []}, {"trend": "yes"}):
        with pytest.raises(rg.InputError, match=next(iter(bad))):
            kind(**bad)


def test_auto_reads_the_values_but_not_a_backtests_future():
    y = cases.seasonal().to_numpy()
    assert bind(rg.Segments(season="auto"), y, None)[0].season == 12
    late = noise(0) + LATE * PATTERN[DATES % 12]
    assert bind(rg.ARMA(season="auto"), late, None)[0].season == 12
    with pytest.warns(UserWarning, match="no period"):
        walks = check_backtest({"m": rg.ARMA(season="auto"), "s": "auto"}, late, start=120)[1]
    assert walks["m"].model == rg.ARMA() and walks["s"].model == rg.InfiniteARMA()


def test_what_cannot_work_is_refused_or_warned_of():
    with pytest.raises(rg.InputError, match="give its period"):
        rg.simulate(rg.ARMA(season="auto"), 30)
    with pytest.raises(rg.InputError, match="too short"):
        rg.fit(rg.ARMA(season=365.25), noise(0))
    with pytest.raises(rg.InputError, match="'season'"):
        rg.InfiniteARMA(switching={"mean": ["intercept", "season"]})
    days = pd.Series(noise(0)[1:], pd.bdate_range("2001", periods=200).delete(20))
    with pytest.warns(UserWarning, match="dates are absent"):
        bind(rg.ARMA(season=5), days, None)


def test_a_regressor_may_be_called_trend():
    model = rg.InfiniteARMA(trend=True).with_exog(("trend",))
    assert model.assembly.inner.mean.exog == ("trend", "trend_coefficient")
    assert model.exog_names == ("trend",)


@pytest.mark.extended
def test_a_regression_with_ar_errors_matches_statsmodels():
    y = monthly(0.05 * DATES + PATTERN[DATES % 12] + simulate_arma(0, 200, ar=0.6))
    fit = rg.fit(rg.ARMA(1, 0, trend=True, season=12), y)
    design = np.column_stack([np.arange(212), np.eye(12)[np.arange(212) % 12]])
    peer = sm.tsa.ARIMA(y.to_numpy(), design[:200], (1, 0, 0), trend="n").fit()
    assert fit.summary().loc["slope", "mean"] == pytest.approx(peer.params[0], abs=peer.bse[0] / 2)
    np.testing.assert_allclose(
        fit.forecast(12).mean, peer.forecast(12, exog=design[200:]), atol=0.15
    )


@pytest.mark.verify
def test_tempering_gives_the_evidence_of_the_program():
    model, y = rg.ARMA(1, 0, "paper", trend=True, season=2), [0.2, *NINE_POINTS]
    exact, error = prior_sampling_evidence(model, y)
    fit = rg.fit(model, y, particles=4096)
    assert abs(fit.log_evidence - exact) < 4 * np.hypot(error, fit.log_evidence_se) < 0.5


@pytest.mark.extended
def test_a_switching_slope_and_season_are_reported_as_the_series_shows_them():
    """With an AR term, under which the coefficients behind them are quite different numbers."""
    level = np.where(LATE, 30 - 0.2 * (DATES - 120), 0.1 * DATES)
    season = np.where(LATE, 3, 1) * np.array([2.0, 1, -2, -1])[DATES % 4]
    switching = {"state": ["intercept", "trend", "season"]}
    y, shock = np.empty(200), 0.3 * noise(0)
    for t in DATES:  # each regime's own line and pattern, approached at the rate of the AR term
        before = level[t] - (-0.2 if LATE[t] else 0.1) + season[t + 3 if t in (0, 120) else t - 1]
        y[t] = level[t] + season[t] + 0.6 * (y[t - 1] - before if t else 0) + shock[t]
    fit = rg.fit(rg.ChangePointARMA(1, 1, 0, switching=switching, trend=True, season=4), y)
    paths = fit.paths([0.5]).sel(quantile=0.5)
    away = np.abs(DATES - 120) > 1
    np.testing.assert_allclose(paths["season"][1:][away[1:]], season[1:][away[1:]], atol=0.15)
    np.testing.assert_allclose(paths["level"][away], level[away], atol=0.6)
    np.testing.assert_allclose(paths["slope"][[50, 170]], [0.1, -0.2], atol=0.015)
    assert "the level rose by 1" in str(fit) and "the slope fell from 0." in str(fit)
    assert not re.search("intercept (rose|fell)", str(fit))


@pytest.mark.extended
def test_the_sparse_model_finds_a_step_under_a_season():
    fit = rg.fit(rg.SparseChangePointARMA(2, 0, 0, season=12), cases.seasonal(), particles=256)
    assert fit.breaks()[["date", "group"]].to_numpy().tolist() == [[fit.y.index[120], "intercept"]]
    assert "the level rose from" in str(fit)


@pytest.mark.extended
def test_simulate_takes_a_slope_and_a_season():
    model = dataclasses.replace(rg.ARMA(0, 0), trend=True, season=12)
    pattern = PATTERN[DATES % 12]
    y = rg.simulate(model, 200, slope=0.5, season=pattern, intercept=1, variance=1e-12).y
    np.testing.assert_allclose(y, 1 + 0.5 * DATES + pattern, atol=1e-4)
