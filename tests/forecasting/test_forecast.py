import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import jaxregimes as rg
from jaxregimes.protocol import Future

LOCATION, SCALE = np.array([[0.0, 1.0], [2.0, -1.0]]), np.array([[1.0, 0.5], [3.0, 2.0]])
MIXTURE = rg.Forecast(pd.Series([0.0, 1.0]), Future(LOCATION, LOCATION, SCALE))


def test_density_distribution_and_quantiles_are_the_mixtures():
    parts = stats.norm(LOCATION, SCALE)
    np.testing.assert_allclose(MIXTURE.logpdf([0.3, 4]), np.log(parts.pdf([0.3, 4]).mean(axis=0)))
    np.testing.assert_allclose(MIXTURE.cdf(0.3), parts.cdf(0.3).mean(axis=0))
    np.testing.assert_allclose(MIXTURE.cdf(MIXTURE.quantile(0.01)), 0.01)
    assert list(MIXTURE.quantile([0.1, 0.9]).columns) == [0.1, 0.9]


def test_expected_shortfall_is_the_mean_of_the_lower_tail():
    limit = MIXTURE.value_at_risk(0.05).iloc[0]
    tail = integrate.quad(lambda x: x * np.exp(MIXTURE.logpdf(x).iloc[0]), -40, limit)[0]
    assert MIXTURE.expected_shortfall(0.05).iloc[0] == pytest.approx(tail / 0.05)


@pytest.mark.parametrize("call", [lambda: MIXTURE.quantile(95), lambda: MIXTURE.cdf([1, 2, 3])])
def test_bad_arguments_are_refused(call):
    with pytest.raises(rg.InputError):
        call()


def test_simulated_futures_follow_the_mixture(gdp_fit):
    forecast = gdp_fit.forecast(8)
    assert forecast.index[0] == pd.Timestamp("2009-10-01")
    below = (forecast.draws < forecast.quantile(0.1)).mean()
    np.testing.assert_allclose(below, 0.1, atol=4 * np.sqrt(0.09 / len(forecast.draws)))


def test_future_regime_changes_are_included(gdp_fit):
    scales = gdp_fit.forecast(200)._mixture.scale
    assert (scales[:, -1] > 1.4 * scales[:, 30]).mean() > 0.01  # settled by then, bar a change


def test_student_t_components_match_scipy():
    one = np.ones((1, 1))
    forecast, law = (
        rg.Forecast(pd.Series([0.0, 1.0]), Future(one, one, 2 * one, 4 * one)),
        stats.t(4, 1, 2),
    )
    assert forecast.logpdf(-9).iloc[0] == pytest.approx(law.logpdf(-9))
    assert forecast.quantile(0.001).iloc[0] == pytest.approx(law.ppf(0.001))
    tail = law.expect(lambda x: x, ub=law.ppf(0.01), conditional=True)
    assert forecast.expected_shortfall(0.01).iloc[0] == pytest.approx(tail)
