"""Forecasts of a VAR given future values, and of a portfolio."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, special, stats

import jaxregimes as rg
from jaxregimes.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::jaxregimes.ConvergenceWarning")
GROWTH = rg.datasets.load("us_indicators").iloc[:80, :2]
SHORT = {"warmup": 20, "draws": 50, "thin": 1}
FREE, HORIZON = np.nan, 4


@pytest.fixture(scope="module")
def fit():
    return rg.fit(rg.SwitchingVAR(), GROWTH, **SHORT)


def closed_forms(fit):
    """Each draw's mean and covariance of the stacked future of a VAR(1) with one regime."""
    named = {name: draws.ravel() for name, draws in fit._scalars.items()}
    names = list(GROWTH)
    for draw in range(len(named["log_likelihood"])):
        own = {name: values[draw] for name, values in named.items()}
        intercept = np.array([own[f"intercept[{a}]"] for a in names])
        lags = np.array([[own[f"ar1[{a},{b}]"] for b in names] for a in names])
        intercept = intercept - lags @ GROWTH.median()  # the lags are taken about the medians
        sd = np.sqrt([own[f"variance[{a}]"] for a in names])
        correlation = own[f"correlation[{names[0]},{names[1]}]"]
        shocks = np.array([[1, correlation], [correlation, 1]]) * np.outer(sd, sd)
        echo = np.linalg.inv(np.eye(2 * HORIZON) - np.kron(np.eye(HORIZON, k=-1), lags))
        start = np.tile(intercept, HORIZON) + np.pad(lags @ GROWTH.iloc[-1], (0, 2 * HORIZON - 2))
        yield echo @ start, echo @ linalg.block_diag(*[shocks] * HORIZON) @ echo.T


@pytest.mark.verify
def test_one_regime_gives_the_gaussian_closed_form():
    fit = rg.fit(rg.SwitchingVAR(1), GROWTH)
    path = np.array([[FREE, -0.5], [FREE, FREE], [0.2, -1], [FREE, FREE]]).ravel()
    known, weights, means, squares = np.isfinite(path), [], [], []
    for mean, covariance in closed_forms(fit):
        inner = covariance[known][:, known]
        gain = covariance[:, known] @ np.linalg.inv(inner)
        weights.append(stats.multivariate_normal.logpdf(path[known], mean[known], inner))
        means.append(mean + gain @ (path - mean)[known])
        squares.append(np.diag(covariance - gain @ covariance[known]) + means[-1] ** 2)
    mean, square = (special.softmax(weights) @ np.array(part) for part in (means, squares))
    forecast = fit.forecast(HORIZON, given=pd.DataFrame(path.reshape(-1, 2), columns=list(GROWTH)))
    np.testing.assert_allclose(forecast.mean.to_numpy().ravel(), mean, atol=0.005)
    spreads = forecast.draws.std().to_numpy().reshape(2, -1).T.ravel()
    np.testing.assert_allclose(spreads, np.abs(square - mean**2) ** 0.5, rtol=0.03, atol=1e-6)


@pytest.mark.verify
@pytest.mark.parametrize(
    "model", [rg.SwitchingVAR(), rg.SwitchingVAR(innovations="t", p=2, season=4)], ids=["ms", "t"]
)
def test_with_regimes_it_is_the_plain_futures_that_came_near(model):
    fit = rg.fit(model, GROWTH, **SHORT)
    plain = pd.concat([fit.forecast(2, seed=seed).draws for seed in range(40)]).to_numpy()
    near = plain[np.abs(plain[:, 3] + 0.8) < 0.06]
    given = fit.forecast(2, given={"consumption": [FREE, -0.8]}).draws.to_numpy()
    levels = [0.1, 0.5, 0.9]
    errors = np.quantile(given, levels, axis=0) - np.quantile(near, levels, axis=0)
    assert len(near) > 1500 and np.abs(errors).max() < 0.12


def test_a_scenario_holds_and_pulls_the_other_series(fit):
    plain = fit.forecast(3)
    path = pd.DataFrame({"consumption": [-0.5, -0.5]}, plain.index[:2])
    forecast = fit.forecast(3, given=path)
    assert (forecast["consumption"].draws.iloc[:, :2] == -0.5).all(axis=None)
    assert (forecast.mean["gdp"] < plain.mean["gdp"] - 0.4)[:2].all()
    assert forecast.portfolio([0, 2]).quantile(0.05).iloc[0] == -1 and forecast.plot()
    with pytest.warns(rg.ConvergenceWarning, match="so unlikely"):
        fit.forecast(3, given=path * 100)
    for wrong, cause in (
        (path.set_axis(plain.index[1:] + pd.DateOffset(months=3)), "forecast's dates"),
        (path.rename(columns={"consumption": "rate"}), "one of 'gdp'"),
    ):
        with pytest.raises(rg.InputError, match=cause):
            fit.forecast(3, given=wrong)
    with pytest.raises(rg.InputError, match="Only SwitchingVAR"):
        rg.fit(rg.Segments(), GROWTH["gdp"]).forecast(2, given=path)


def test_a_portfolio_allows_for_the_correlation(fit):
    joint = fit.forecast(2)
    spread = joint.portfolio({"consumption": -1, "gdp": 1})
    sums = joint["gdp"].draws - joint["consumption"].draws
    np.testing.assert_allclose(spread.draws, sums)
    np.testing.assert_allclose(spread.value_at_risk(0.05), sums.quantile(0.05), atol=0.06)
    np.testing.assert_allclose(joint.portfolio([1, 0]).logpdf(0.3), joint["gdp"].logpdf(0.3))
    with pytest.raises(rg.InputError, match="a weight for each"):
        joint.portfolio([1, 2, 3])


def test_the_command_takes_weights_risk_and_a_scenario(fit, tmp_path, capsys):
    fit.save(tmp_path / "fit.nc")
    command = ["forecast", str(tmp_path), "--horizon", "3", "--risk", "0.01"]
    assert main([*command, "--weights", "gdp=0.6,consumption=0.4", "--json"]) == 0
    rows = pd.DataFrame(json.loads(capsys.readouterr().out)["forecast"])
    expected = fit.forecast(3).portfolio([0.6, 0.4]).expected_shortfall(0.01)
    np.testing.assert_allclose(rows["expected_shortfall_0.01"], expected)
    dates = fit.forecast(2).index
    pd.DataFrame({"consumption": [-0.5, -0.25]}, dates).to_csv(given := tmp_path / "path.csv")
    assert main([*command, "--given", str(given), "--out", str(tmp_path / "out")]) == 0
    assert "expected shortfall" in capsys.readouterr().out
    written = pd.read_csv(tmp_path / "out" / "forecast.csv")
    assert written["value_at_risk_0.01"][3:5].tolist() == [-0.5, -0.25]
