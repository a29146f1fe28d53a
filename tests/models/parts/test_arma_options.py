import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special

import jaxregimes as rg
from tests.support.arma import NINE_POINTS, lively_prior, simulate_arma
from tests.support.evidence import prior_sampling_evidence

DATES = pd.date_range("1990", periods=64, freq="MS")
X = pd.DataFrame(
    np.random.default_rng(0).normal([500, 0], [40, 0.01], (64, 2)), DATES, ["USD/CAD", "b"]
)
Y = (3 + X @ [0.5, -200] + np.random.default_rng(1).normal(size=64))[:60]


@pytest.fixture(scope="module")
def regression():
    return rg.fit(rg.ARMA(0, 0), Y, exog=X[:60].to_period()[::-1], draws=500)


def test_a_plain_regression_is_estimated_and_forecast_as_least_squares_would(regression):
    peer = sm.OLS(Y, sm.add_constant(X[:60])).fit()
    ours = regression.summary().loc[["intercept", "USD_CAD", "b"]]
    assert (np.abs(ours["mean"].to_numpy() - peer.params) < 0.15 * peer.bse).all()
    np.testing.assert_allclose(ours["sd"], peer.bse, rtol=0.1)
    forecast, expected = regression.forecast(4, X), peer.get_prediction(sm.add_constant(X[60:]))
    np.testing.assert_allclose(forecast.mean, expected.predicted_mean, atol=0.05)
    np.testing.assert_allclose(
        forecast.quantile([0.05, 0.95]), expected.conf_int(True, 0.1), atol=0.1
    )
    pd.testing.assert_series_equal(regression.forecast(4, X[60:].to_numpy()).mean, forecast.mean)


def test_regressors_survive_saving_and_updating(regression, tmp_path):
    regression.save(tmp_path / "fit.nc")
    updated = rg.load(tmp_path / "fit.nc").update([250.0], exog=X)
    assert updated.forecast(3).index[-1] == DATES[-1]  # from the later rows of X
    with pytest.raises(rg.InputError, match="from 1995-01"):
        regression.forecast(1)
    with pytest.raises(rg.InputError, match="no column 'b'"):
        regression.forecast(1, X[["USD/CAD"]])
    with pytest.raises(rg.InputError, match="1995-05"):
        regression.forecast(5, X)


def test_a_backtest_uses_the_regressors_of_each_date():
    models = {"x": rg.ARMA(0, 0), "walk": rg.RandomWalk()}
    table = rg.backtest(models, Y, exog=X, start=50, horizons=[1, 2], particles=64).scores()
    assert table.loc["x", "rmsfe"].max() < 2 < 15 < table.loc["walk", "rmsfe"].min()


@pytest.mark.extended
def test_covariate_dependent_transitions_agree_with_statsmodels():
    rng, n = np.random.default_rng(0), 800
    z, state = rng.normal(5, 2, n), [0]
    for t in range(1, n):
        stay = special.expit([2 + 0.6 * (z[t] - 5), 1.5 - 0.5 * (z[t] - 5)][state[-1]])
        state.append(state[-1] if rng.random() < stay else 1 - state[-1])
    y = rng.normal(np.take([0, 3], state), np.take([1, 1.5], state))
    peer = sm.tsa.MarkovRegression(y, 2, exog_tvtp=sm.add_constant(z), switching_variance=True)
    peer = peer.fit([-1, -4, 0.6, 0.5, 0, 3, 1, 2.25])
    fit = rg.fit(
        rg.MarkovSwitchingARMA(p=0, transition_covariates="z"), y, exog=z, draws=300, thin=3
    )
    table = fit.regimes("state").droplevel("group").swaplevel()
    order = table.loc["intercept", "mean"].sort_values().index
    rows = [(name, k) for name in ("stay_slope_z", "intercept", "variance") for k in order]
    expected = peer.params[2:] * [1, -1, 1, 1, 1, 1]  # statsmodels gives the odds of regime 0
    assert (np.abs(table.loc[rows, "mean"] - expected) < 0.5 * peer.bse[2:]).all()
    np.testing.assert_allclose(table.loc[rows, "sd"], peer.bse[2:], rtol=0.2)
    gap = fit.regime_probability("state")[order] - peer.smoothed_marginal_probabilities
    assert gap.abs().mean().max() < 0.01


@pytest.mark.extended
def test_each_parameter_has_its_own_chain_and_only_the_right_one_breaks():
    y = simulate_arma(0, 600, 0.5, np.repeat([0.1, 0.8], 300), 0.2, 1.0)
    fit = rg.fit(rg.InfiniteARMA(switching="each"), y, draws=400)
    assert fit.regime_counts().idxmax().to_dict() == {
        "intercept": 1,
        "ar1": 2,
        "ma1": 1,
        "variance": 1,
    }
    (found,) = fit.breaks().itertuples()
    assert found.group == "ar1" and abs(found.date - 300) < 15


def test_parameters_left_out_of_the_groups_are_constant():
    y = simulate_arma(0, 200, np.repeat([0.0, 2.0], 100), 0.5)
    fit = rg.fit(rg.MarkovSwitchingARMA(switching={"level": ["intercept"]}), y, draws=300)
    paths = fit.paths([0.5]).squeeze("quantile")
    assert list(fit.regime_counts()) == ["level"]
    assert np.ptp(paths["ar1"].values) == np.ptp(paths["variance"].values) == 0
    np.testing.assert_allclose(paths["intercept"][[50, 150]], [0, 2], atol=0.5)
    np.testing.assert_allclose(fit.impulse_responses(1).sel(step=1, quantile=0.5), 0.5, atol=0.12)
    assert "switching={'level': ('intercept',)}" in str(fit)


@pytest.mark.verify
@pytest.mark.parametrize(
    "model",
    [
        rg.InfiniteARMA(0, 0, max_regimes=3, prior=lively_prior(rg.StickyPrior(2, 2)), coupling=2),
        rg.MarkovSwitchingARMA(
            2,
            1,
            1,
            "each",
            lively_prior(rg.TransitionPrior(2)),
            innovations="t",
            transition_covariates="z",
        ),
        pytest.param(rg.GARCH(p=1), marks=pytest.mark.extended),
        pytest.param(rg.StochasticVolatility("t", 1), marks=pytest.mark.extended),
    ],
    ids=lambda model: model.name,
)
def test_tempering_and_updating_through_gaps_give_the_evidence_of_the_prior(model):
    y = np.array([*NINE_POINTS, 0.2, -0.5, 1.1, 0.7, np.nan, np.nan, 2.5, -0.3])
    y[4] = np.nan
    z = np.sin(np.arange(len(y)))[:, None] if model.exog_names else None
    first = rg.fit(model, y[:13], exog=None if z is None else z[:13], particles=2048)
    updated = first.update(y[13:], exog=None if z is None else z[13:])
    for fit, n in ((first, 13), (updated, len(y))):
        exact, error = prior_sampling_evidence(
            model, y[:n], exog=None if z is None else z[:n], hyper=first._posterior.hyper
        )
        assert abs(fit.log_evidence - exact) < 4 * np.hypot(error, fit.log_evidence_se) < 0.6


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: rg.InfiniteARMA(switching={"a": ["intercpt"]}), "Did you mean 'intercept'"),
        (lambda: rg.InfiniteARMA(switching={"a": ["ar"], "b": ["ar1"]}), "two groups"),
        (lambda: rg.InfiniteARMA(q=0, switching={"a": ["ma"]}), "no parameter"),
        (lambda: rg.InfiniteARMA(switching=["intercept"]), "named groups"),
        (lambda: rg.InfiniteARMA(20, switching="each"), "limit"),
        (lambda: rg.InfiniteARMA(switching="joint", coupling=4), "separate"),
        (lambda: rg.fit(rg.ReversibleJumpHMM(), Y, exog=X), "no regressors"),
        (lambda: rg.fit(rg.ARMA(regressors="b"), Y), "needs exog"),
        (lambda: rg.fit(rg.InfiniteARMA(switching={"a": "exog"}), Y), "needs regressors"),
        (lambda: rg.fit(rg.ARMA(), Y, exog=X[5:]), "1990-02"),
    ],
)
def test_impossible_options_are_refused(build, cause):
    with pytest.raises(rg.InputError, match=cause):
        build()
