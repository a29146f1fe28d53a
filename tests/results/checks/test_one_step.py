"""One-step laws against outside numbers and each model's own forecasts, and ArviZ's use of them."""

import warnings

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import special, stats

import jaxregimes as rg
from jaxregimes import pieces
from jaxregimes.results.predictive_groups import kept_draws
from tests.models.programs.examples import STATE, counts, switching_var
from tests.support import cases
from tests.support.arma import simulate_arma
from tests.support.models import REAL_VALUED

pytestmark = pytest.mark.filterwarnings("ignore::jaxregimes.ConvergenceWarning")
OLD = az.__version__.startswith("0.")


def test_markov_switching_densities_are_those_of_statsmodels_filter(gdp):
    import statsmodels.api as sm  # the quick tests here also run without it

    fit = rg.fit(rg.MarkovSwitchingARMA(), gdp, chains=2, warmup=50, draws=8)
    y, group = gdp.to_numpy(), fit._groups["state"]
    peer = sm.tsa.MarkovRegression(y[1:], 2, exog=y[:-1], switching_variance=True)
    own = [group.parameters[name][0] for name in ("intercept", "ar1", "variance")]
    theirs = peer.loglikeobs(np.concatenate([group.transition[0][:, 0], *own]))
    ours = fit.idata["log_likelihood"]["y"]
    assert ours.indexes["time"].equals(gdp.index[4:])
    np.testing.assert_allclose(ours[0, 0], theirs[3:], atol=1e-8)


@pytest.mark.quick
def test_arviz_cross_validates_compares_and_plots(gdp_fit, gdp):
    fits = {"infinite": gdp_fit, "segments": rg.fit(rg.Segments(), gdp)}
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # of Pareto's k
        loo = az.loo(gdp_fit.idata)
        table = az.compare({name: fit.idata for name, fit in fits.items()})
    logs = gdp_fit.idata["log_likelihood"]["y"].to_numpy().reshape(1000, -1)
    inside = (special.logsumexp(logs, axis=0) - np.log(1000)).sum()
    assert 2 < inside - (loo.elpd_loo if OLD else loo.elpd) < 12
    assert set(table.index) == set(fits)
    for fit in fits.values():
        az.plot_ppc(fit.idata, num_pp_samples=20) if OLD else az.plot_ppc_dist(fit.idata)
        low, high = fit.idata["posterior_predictive"]["y"].quantile([0.1, 0.9], ["chain", "draw"])
        assert ((low.to_numpy() < gdp) & (gdp < high.to_numpy())).mean() == pytest.approx(
            0.8, abs=0.08
        )
    plt.close("all")


@pytest.mark.quick
def test_a_value_that_was_set_aside_can_be_cross_validated():
    """ArviZ 1.x refuses a date whose density is the same in every draw."""
    fit = rg.fit(rg.Segments(), cases.spiked() + 50 * cases.LATE, draws=50)
    assert len(fit.outliers()) and (fit.idata["log_likelihood"]["y"].std("draw") > 0).all()
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        az.loo(fit.idata)


def test_paths_can_be_added_on_the_same_draws(gdp_fit, tmp_path):
    tree = gdp_fit.idata_with_paths(["variance"])
    variance = tree["posterior"]["variance"]
    assert variance.shape == (4, 250, 202)
    np.testing.assert_array_equal(variance[..., -1], tree["posterior"]["last_variance"])
    np.testing.assert_array_equal(variance["draw"], tree["log_likelihood"]["draw"])
    tree.to_netcdf(tmp_path / "tree.nc", engine="h5netcdf")
    assert [4 * len(kept_draws(gdp_fit._posterior, n)) for n in (5000, 10**5, 10**6)] == [
        200,
        100,
        20,
    ]
    with pytest.raises(rg.InputError, match="varies"):
        gdp_fit.idata_with_paths(["varience"])


@pytest.mark.extended
@pytest.mark.parametrize(
    "model",
    [*REAL_VALUED, rg.InfiniteARMA(switching="each", innovations="t", trend=True, season=4)],
    ids=lambda model: model.name,
)
def test_the_last_dates_law_is_the_forecast_from_the_date_before(model):
    """The first has seen that date in its parameters, which is worth one part in 90."""
    y = simulate_arma(0, 90, 0.2, 0.3, variance=np.repeat([3, 1], [20, 70]))
    gap = model.name in ("infinite-arma", "sv", "segments") and model != rg.InfiniteARMA()
    y[-1], y[40] = -0.5, np.nan if gap else y[40]
    run = {"method": "mcmc", "chains": 2, "warmup": 100, "draws": 200}
    fit, earlier = (rg.fit(model, own, **({} if model.solver else run)) for own in (y, y[:-1]))
    forecast, tree = earlier.forecast(1), fit.idata
    logs = tree["log_likelihood"]["y"].to_numpy()
    ours = -special.logsumexp(-logs[..., -1]) + np.log(logs[..., -1].size)
    assert ours == pytest.approx(forecast.logpdf(-0.5).item(), abs=0.07)
    assert fit.residuals().iloc[-1] == pytest.approx(
        stats.norm.ppf(forecast.cdf(-0.5).item()), abs=0.1
    )
    assert fit.fitted().iloc[-1] == pytest.approx(forecast.mean.item(), abs=0.1)
    assert (40 in fit.residuals()) == (40 in tree["log_likelihood"]["time"]) != gap
    assert np.isfinite(logs).all() and np.isfinite(tree["posterior_predictive"]["y"]).all()
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        az.loo(tree)


def successes(y=None, n=100):
    """A law with no distribution function."""
    chain = pieces.markov_chain("state", states=2)
    with chain.regimes:
        chance = numpyro.sample("chance", dist.Beta(1, 1))
    pieces.observe("y", lambda k: dist.Binomial(20, chance[k]), chain, obs=y, n=n)


def moving_average(y=None, n=100):
    chain, ma = pieces.markov_chain("state", states=2), numpyro.sample("ma", dist.Uniform(-1, 1))
    with chain.regimes:
        mean = numpyro.sample("mean", dist.Normal(0, 5))
    pieces.observe_arma("y", lambda k: pieces.ARMATerms(mean[k], 1.0, ma=[ma]), chain, obs=y, n=n)


@pytest.mark.extended
def test_programs_have_normal_residuals_and_fail_when_they_should():
    rng, run = np.random.default_rng(0), {"chains": 2, "warmup": 150, "draws": 100}
    truth = {"intercept": [[1, 0], [-1, 1]], "scale": 1, "slopes": 0.2, "root": np.eye(2)}
    pair = rg.simulate(switching_var, 120, state_path=STATE, **truth).y.set_axis(["a", "b"], axis=1)
    given = {
        successes: rng.binomial(20, 0.2 + 0.4 * STATE),
        moving_average: simulate_arma(0, 120, 4 * STATE, ma=0.7),
        switching_var: pair,
    }
    for program, y in given.items():
        fit = rg.fit(program, y, **run)
        assert fit.check()["passed"].all(), fit
        assert stats.kstest(np.ravel(fit.residuals()), "norm").pvalue > 0.01
        assert np.isfinite(fit.idata["log_likelihood"]["y"]).all()
    assert isinstance(fit.fitted(), pd.DataFrame) and list(fit.residuals()) == ["a", "b"]
    wild = rng.poisson(np.where(np.arange(120) % 7 == 0, 14, 5))
    assert "repeat every 7" in rg.fit(counts, wild, **run).check().loc["seasonality", "advice"]
