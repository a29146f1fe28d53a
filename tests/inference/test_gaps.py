import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxregimes as rg
from tests.support.evidence import assert_evidence

WALK = rg.RandomWalk(prior="paper")
Y = pd.Series(
    np.random.default_rng(0).normal(size=40).cumsum(), pd.date_range("2000", periods=40, freq="QS")
)
HOLED = Y.mask(np.isin(np.arange(40), [10, 11, 12, 30]))


def exact_evidence(y):
    """The known values' steps are jointly Student-t, each with a variance of its length."""
    lengths = np.diff(np.flatnonzero(y.notna()))
    return stats.multivariate_t(shape=np.diag(lengths), df=2).logpdf(np.diff(y.dropna()))


def test_a_random_walk_has_its_closed_form_evidence_and_bridge(tmp_path):
    fit = rg.fit(WALK, HOLED, method="smc")
    assert_evidence(fit, exact_evidence(HOLED))
    fit.save(tmp_path / "fit.nc")
    bridge = rg.load(tmp_path / "fit.nc").missing()
    np.testing.assert_allclose(bridge["mean"], HOLED.interpolate()[bridge.index], atol=0.1)
    variance = fit.summary().loc["variance", "mean"]
    np.testing.assert_allclose(bridge["sd"] ** 2 / variance, [0.75, 1, 0.75, 0.5], rtol=0.15)
    assert "36 observations and 4 missing" in str(fit)


def test_updates_and_backtests_pass_through_gaps():
    updated = rg.fit(WALK, Y[:9], method="smc").update(HOLED)
    assert_evidence(updated, exact_evidence(HOLED))
    result = rg.backtest({"walk": WALK}, HOLED, start=9)
    assert result.forecasts["date"].tolist() == HOLED[9:].dropna().index.tolist()
    expected = exact_evidence(HOLED) - exact_evidence(Y[:9])
    assert result.forecasts["log_score"].sum() == pytest.approx(
        expected, abs=min(4 * result.monte_carlo_error().iloc[0], 0.3)
    )
    whole = rg.backtest({"walk": WALK}, Y, start=9).forecasts
    assert whole["value_at_risk_0.05"][0] == pytest.approx(
        result.forecasts["value_at_risk_0.05"][0]
    )


def test_a_gap_among_the_values_conditioned_on_is_refused():
    with pytest.raises(rg.InputError, match="2000Q2 is missing"):
        rg.fit(rg.ARMA(2), Y.mask(np.arange(40) == 1))


@pytest.mark.extended
def test_a_gap_of_ten_changes_the_posterior_little_and_widens_the_band_there(gdp, gdp_fit):
    gap = gdp.index[40:50]
    fit = rg.fit(rg.InfiniteARMA(), gdp.mask(gdp.index.isin(gap)))
    whole, holed = (f.summary().drop("log_likelihood") for f in (gdp_fit, fit))
    shifts = (holed["mean"] - whole["mean"]).abs() / whole["sd"]
    print(shifts.round(2), fit.missing())
    assert shifts.max() < 1
    assert gdp[gap].between(fit.missing()["5%"], fit.missing()["95%"]).sum() >= 7

    returns = rg.simulate(
        rg.StochasticVolatility(), 500, persistence=0.9, shock_variance=0.16, level=0
    ).y
    widths = []
    for y in (returns, returns.mask(returns.index.isin(range(250, 260)))):
        band = np.log(rg.fit(rg.StochasticVolatility(), y).paths([0.05, 0.95])["volatility"])
        widths.append(band.diff("quantile").squeeze().to_numpy())
    ratios = widths[1] / widths[0]
    print(ratios[250:260].mean(), np.median(ratios))
    assert ratios[250:260].mean() > 1.1 * np.median(ratios)
