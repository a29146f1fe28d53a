import functools
import json

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpyro import handlers
from numpyro.infer import MCMC, NUTS

import jaxregimes as rg
from jaxregimes.cli.forecasts import Request
from jaxregimes.cli.options import OutputOptions
from jaxregimes.cli.outputs import deliver
from jaxregimes.inference.mixing import mixing
from jaxregimes.protocol import pad_series
from jaxregimes.results.summaries.described import Described
from jaxregimes.results.verdict import reach_verdict

pytestmark = pytest.mark.filterwarnings("ignore::jaxregimes.ConvergenceWarning")
SHORT = {"chains": 2, "warmup": 100, "draws": 200, "thin": 2}
RNG = np.random.default_rng(0)
LOG_VARIANCE = np.array(
    list(np.frompyfunc(lambda h, v: 0.97 * h + v, 2, 1).accumulate(RNG.normal(0, 0.2, 500)))
)
RETURNS = np.exp(LOG_VARIANCE / 2) * RNG.normal(size=500)
STALE = np.where(RNG.random(500) < 0.2, 0.0, RETURNS)
CRASH = np.where(np.arange(500) == 300, -73.0, RETURNS)
SV_IHMM = rg.StochasticVolatility("ihmm")


@pytest.fixture(scope="module")
def mixture_fit():
    return rg.fit(SV_IHMM, RETURNS, **SHORT)


def test_volatility_follows_the_truth_and_splits_into_two_parts(mixture_fit):
    median = mixture_fit.paths().sel(quantile=0.5)
    assert np.corrcoef(np.log(median["volatility"]), LOG_VARIANCE)[0, 1] > 0.7
    np.testing.assert_allclose(
        median["persistent"] * median["transitory"], median["volatility"], rtol=0.2
    )
    assert "persistence" in str(mixture_fit)


def test_conditional_moments_match_simulation():
    model = rg.StochasticVolatility(
        "ihmm",
        max_regimes=3,
        prior=rg.VolatilityPrior(
            0,
            1,
            "wide",
            shape_minimum=5,
            vol_of_vol_scale=0.3,
            concentration_scale=20,
            diversity_scale=20,
        ),
    )
    data, hyper = pad_series(RETURNS[:10], 0), model.hyperparameters()

    @jax.jit
    def both(key):
        state = model.draw_prior(key, data, hyper)
        step = functools.partial(
            model.forecast, state=state, data=data._replace(n=9), hyper=hyper, horizon=1
        )
        return model.describe(state, data, hyper).paths, jax.vmap(step)(
            jax.random.split(key, 400_000)
        ).draws

    with jax.enable_x64(True):
        paths, draws = jax.tree.map(np.asarray, both(jax.random.key(0)))
    z = (draws - draws.mean()) / draws.std()
    for name, power in (("skewness", 3), ("kurtosis", 4)):
        assert paths[name][9] == pytest.approx(
            (z**power).mean(), abs=4 * (z**power).std() / 400_000**0.5
        )


def test_risk_figures_plots_and_storage(mixture_fit, tmp_path):
    mixture_fit.save(tmp_path / "fit.nc")
    forecast = rg.load(tmp_path / "fit.nc").forecast(10)
    assert forecast.mean.equals(mixture_fit.forecast(10).mean)
    daily, total = forecast.value_at_risk(0.05), forecast.value_at_risk(0.05, cumulative=True)
    assert total.iloc[0] == pytest.approx(daily.iloc[0], rel=0.06)
    assert total.iloc[-1] / daily.iloc[-1] == pytest.approx(10**0.5, rel=0.25)
    assert (forecast.expected_shortfall(0.05, cumulative=True) < total).all()
    titles = [ax.get_title("left").partition(":")[0] for ax in mixture_fit.plot().axes]
    assert titles == ["Series", "volatility", "persistent"]
    assert len(mixture_fit.plot(parameters=["transitory", "skewness", "kurtosis"]).axes) == 4
    assert mixture_fit.plot_same_regime().axes[0].images[0].get_array().shape == (500, 500)
    plt.close("all")


def test_the_monitored_risk_figures_are_those_of_a_draws_futures(mixture_fit):
    posterior, data, count = mixture_fit._posterior, mixture_fit._data, 400_000

    @jax.jit
    def both(state, hyper):
        keys = jax.random.split(jax.random.key(0), count)
        futures = jax.vmap(lambda key: SV_IHMM.forecast(key, state, data, hyper, 1))(keys)
        return SV_IHMM.describe(state, data, hyper).scalars, futures.draws

    with jax.enable_x64(True):
        state = jax.tree.map(lambda leaf: leaf[0, -1], posterior.states)
        named, draws = jax.tree.map(np.asarray, both(state, posterior.hyper))
    tail, units = draws[draws < named["next_value_at_risk"]], posterior.hyper.units
    assert len(tail) == pytest.approx(count / 100, abs=4 * (count / 100) ** 0.5)
    error = tail.std() / len(tail) ** 0.5
    assert tail.mean() == pytest.approx(named["next_expected_shortfall"], abs=4 * error)
    near = (np.abs((draws - units.location) / units.scale + 1) < 0.05).sum()
    expected = count * 0.1 * units.scale * np.exp(named["next_log_density"])
    assert near == pytest.approx(expected, abs=4 * expected**0.5)


def test_the_states_get_a_verdict_of_their_own(mixture_fit):
    assert "The structure of the states" in str(mixture_fit)
    scalars = mixture_fit._scalars
    apart = scalars["sizeable_states"] + 5 * np.arange(2).repeat(200).reshape(
        scalars["sizeable_states"].shape
    )
    described = Described(
        mixture_fit._owners, mixture_fit._paths, scalars | {"sizeable_states": apart}
    )
    given = (mixture_fit._posterior, mixture_fit._data, described, mixture_fit._series.index)
    found = reach_verdict(SV_IHMM, *given)
    assert found.r_hat == mixture_fit.diagnostics.r_hat
    assert not found.structure.converged
    assert "sizeable_states" in found.messages[-1]


def test_both_verdicts_print_as_json(mixture_fit, capsys):
    deliver(mixture_fit, Request(0, False, (), None, None, None), OutputOptions(json=True))
    printed = json.loads(capsys.readouterr().out)["diagnostics"]
    assert printed["r_hat"] == mixture_fit.diagnostics.r_hat
    assert printed["structure"]["converged"] == mixture_fit.diagnostics.structure.converged


@pytest.mark.parametrize("model", [SV_IHMM, rg.StochasticVolatility("t", 1)], ids=["ihmm", "t"])
@pytest.mark.usefixtures("x64")
def test_on_tied_returns_the_likelihood_is_the_programs(model):
    y = STALE[:40]
    data, hyper, n = pad_series(y, model.lags), model.hyperparameters(y), len(y) - model.lags

    @jax.jit
    def both(key):
        state = model.draw_prior(key, data, hyper)
        program = handlers.substitute(model.program, model.sites(state, n, hyper))
        site = handlers.trace(program).get_trace(y, hyper=hyper)["y"]
        return model.log_likelihood(state, data, hyper)[:n].sum(), site["fn"].log_prob(
            site["value"]
        )

    ours, theirs = both(jax.random.key(0))
    assert hyper.units.rounding > 1e-3
    assert ours == pytest.approx(float(theirs.sum()), rel=1e-9)


def test_percent_and_fractions_give_the_same_answer(mixture_fit):
    in_fractions = rg.fit(SV_IHMM, RETURNS / 100, **SHORT).forecast(1).value_at_risk(0.05)
    np.testing.assert_allclose(
        100 * in_fractions, mixture_fit.forecast(1).value_at_risk(0.05), rtol=0.1
    )


def test_prices_get_a_warning():
    with pytest.warns(UserWarning, match="log-diff"):
        rg.fit(SV_IHMM, 100 * np.exp(RETURNS.cumsum() / 100), warmup=0, draws=4, thin=1)


OTHERS = [rg.StochasticVolatility(), rg.InfiniteHMM(), rg.GARCH("t"), rg.Multifractal(3)]


@pytest.mark.parametrize("y", [STALE, CRASH], ids=["zeros", "crash"])
@pytest.mark.parametrize(
    "model",
    [SV_IHMM, *(pytest.param(m, marks=pytest.mark.extended) for m in OTHERS)],
    ids=lambda m: m.name,
)
def test_exact_zeros_and_a_crash_leave_sensible_forecasts(model, y):
    fit, latest = rg.fit(model, y, **SHORT), np.exp(LOG_VARIANCE[-1] / 2)
    forecast = fit.forecast(5)
    assert (forecast.value_at_risk(0.05) / latest).between(-5, -0.7).all()
    assert (forecast.expected_shortfall(0.05) / latest).between(-10, -1).all()
    assert forecast.logpdf(0.0).max() < np.log(3 / latest)
    assert fit.paths()["volatility"].min() > 0.02 * RETURNS.std()


@pytest.mark.extended
@pytest.mark.parametrize(
    ("innovations", "y"),
    [("normal", RETURNS), ("t", RETURNS), ("normal", STALE)],
    ids=["normal", "t", "tied"],
)
def test_it_agrees_with_nuts_on_its_own_program(innovations, y):
    model = rg.StochasticVolatility(innovations)
    ours = rg.fit(model, y).summary()
    with jax.enable_x64(True):
        peer = MCMC(NUTS(model.program), num_warmup=500, num_samples=2500, progress_bar=False)
        peer.run(jax.random.key(0), y, hyper=model.hyperparameters(y))
        sites = jax.tree.map(np.asarray, peer.get_samples())
    theirs = {"persistence": sites["persistence"], "vol_of_vol": sites["shock_variance"] ** 0.5}
    if innovations == "t":
        theirs["degrees_of_freedom"] = 2 + sites["excess_degrees"]
    for name, draws in theirs.items():
        sizes = np.array([mixing(draws[None])[0], ours.loc[name, "ess_bulk"]])
        assert sizes.min() > 50, name
        error = draws.std() * np.sqrt((1 / np.maximum(sizes, 100)).sum())
        assert ours.loc[name, "mean"] == pytest.approx(draws.mean(), abs=4 * error)


@pytest.mark.extended
def test_a_beam_with_too_few_slots_warns():
    with pytest.warns(rg.ConvergenceWarning, match="ran out of states"):
        rg.fit(rg.InfiniteHMM(sampler="beam", max_regimes=3), CRASH, **SHORT)
