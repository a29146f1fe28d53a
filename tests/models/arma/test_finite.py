import jax
import numpy as np
import pytest
import statsmodels.api as sm

import jaxregimes as rg
from jaxregimes.kernels.paths.forward_backward import filter_states, log_marginal, smooth_states
from jaxregimes.kernels.transitions.finite_markov import with_stationary_start
from jaxregimes.models.parts.regimes import Regimes
from jaxregimes.protocol import pad_series
from tests.support.arma import simulate_arma

STATE = (np.random.default_rng(0).random(600) < 0.04).cumsum() % 2
Y = simulate_arma(1, 600, np.take([1.0, -0.5], STATE), np.take([0.2, 0.6], STATE), 0, 1 + 3 * STATE)
PEER = sm.tsa.MarkovRegression(Y[1:], 2, exog=Y[:-1], switching_variance=True)
PARAMETERS = np.array([0.95, 0.08, 1.0, -0.5, 0.2, 0.6, 1.0, 4.0])


@pytest.mark.usefixtures("x64")
def test_likelihood_and_smoothed_probabilities_match_statsmodels():
    @jax.jit
    def ours(data):
        law = with_stationary_start(jax.numpy.array([[0.95, 0.05], [0.08, 0.92]]))
        terms, logs = PARAMETERS[2:6].reshape(2, 2).T, -np.log(PARAMETERS[6:])
        regimes = Regimes(terms, logs, np.zeros((1, 1)), *law)
        table = (
            rg.MarkovSwitchingARMA().assembly.equation.emissions(regimes, data).without_ma()
            - np.log(2 * np.pi) / 2
        )
        return (
            filter_states(*law, table, data.n).log_predictive.sum(),
            log_marginal(*map(jax.numpy.exp, law), table, data.n),
            smooth_states(*law, table, data.n)[:599],
        )

    in_logs, scaled, smoothed = ours(pad_series(Y, 1))
    np.testing.assert_allclose([in_logs, scaled], PEER.loglike(PARAMETERS))
    expected = PEER.smooth(PARAMETERS).smoothed_marginal_probabilities
    np.testing.assert_allclose(smoothed, expected, atol=1e-10)


def test_the_posterior_lies_around_the_statsmodels_estimate():
    fit, peer = rg.fit(rg.MarkovSwitchingARMA(), Y, draws=400), PEER.fit(PARAMETERS)
    table = fit.regimes("state").droplevel("group").swaplevel()
    order = table.loc["variance", "mean"].sort_values().index
    rows = [(name, regime) for name in ("intercept", "ar1", "variance") for regime in order]
    assert (np.abs(table.loc[rows, "mean"] - peer.params[2:]) < 0.5 * peer.bse[2:]).all()
    np.testing.assert_allclose(table.loc[rows, "sd"], peer.bse[2:], rtol=0.2)
    gap = fit.regime_probability("state")[order][1:] - peer.smoothed_marginal_probabilities
    assert gap.abs().mean().max() < 0.03


@pytest.mark.verify
def test_plain_arma_lies_around_the_statsmodels_estimate():
    y = simulate_arma(0, 1000, 2.0, 0.7, 0.4, 1.5)
    ours = rg.fit(rg.ARMA(), y).summary().loc[["long_run_mean", "ar1", "ma1", "variance"]]
    peer = sm.tsa.ARIMA(y, order=(1, 0, 1)).fit()
    assert (np.abs(ours["mean"] - peer.params) < 0.5 * peer.bse).all()


@pytest.mark.extended
def test_the_change_point_model_dates_the_fall_of_the_nile():
    (found,) = rg.fit(rg.ChangePointARMA(), rg.datasets.load("nile")).breaks().itertuples()
    assert found.date.year == 1899


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: rg.MarkovSwitchingARMA(0), "regimes"),
        (lambda: rg.ChangePointARMA(-1), "breaks"),
        (lambda: rg.ChangePointARMA(prior="paper-2014"), "TransitionPrior"),
        (lambda: rg.RandomWalk(prior=rg.ARMAPrior()), "RandomWalkPrior"),
    ],
)
def test_impossible_options_are_refused(build, cause):
    with pytest.raises(rg.InputError, match=cause):
        build()
