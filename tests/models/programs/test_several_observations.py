import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.infer import MCMC, NUTS, Gibbs
from scipy import stats

import jaxregimes as rg
from jaxregimes import pieces
from jaxregimes.models.programs.model import as_model
from tests.models.programs.examples import CHAINS, STATE, regime_statistics
from tests.support.geweke import failures, geweke_z

RNG = np.random.default_rng(0)
PRICE = np.arange(120.0) % 7 / 7
SHOP = pd.DataFrame(
    {"visits": RNG.poisson(np.take([3.0, 9.0], STATE)), "spend": RNG.normal(STATE - PRICE, 1)}
)


def shop(y, exog, chain=None):
    chain = pieces.markov_chain("state", 2) if chain is None else chain
    slope = numpyro.sample("slope", dist.Normal(0, 2))
    with chain.regimes:
        rate = numpyro.sample("rate", dist.Gamma(2, 0.2))
        level = numpyro.sample("level", dist.Normal(0, 2))

    def spending(k, past, x):
        return dist.Normal(level[k] + slope * x[0] + 0.1 * past[0])

    pieces.observe("visits", lambda k, past: dist.Poisson(rate[k]), chain, obs=y[:, 0], lags=1)
    pieces.observe("spend", spending, chain, obs=y[:, 1], lags=1, exog=exog)


def test_the_likelihood_is_that_of_every_observation_and_a_chain_may_outlive_a_run():
    program = functools.partial(shop, chain=pieces.markov_chain("state", 2))
    with jax.enable_x64(True):
        init, log_likelihood, _ = rg.tempered(program, SHOP, exog=pd.Series(PRICE, name="price"))
        for seed in range(2):
            sites = (state := jax.jit(init)(jax.random.key(seed))).position
            path, (visits, spend) = np.asarray(sites["state_path"]), SHOP.to_numpy().T
            mean = sites["level"][path] + sites["slope"] * PRICE[1:] + 0.1 * spend[:-1]
            terms = stats.poisson.logpmf(visits[1:], sites["rate"][path])
            exact = (terms + stats.norm.logpdf(spend[1:], mean)).sum()
            assert float(jax.jit(log_likelihood)(state)) == pytest.approx(exact)


@pytest.mark.verify
def test_a_fit_forecasts_each_series_by_its_own_law_and_agrees_with_the_blocks(tmp_path):
    exog = pd.Series(np.append(PRICE, [0.0, 1.0]), name="price")
    fit = rg.fit(shop, SHOP, exog=exog)
    assert fit.breaks().query("probability > 0.9")["date"].tolist() == pytest.approx(
        [30, 60, 90], abs=2
    )
    ours = [rg.blocks.path(shop, "state"), rg.blocks.transitions(shop, "state")]
    mcmc = MCMC(
        Gibbs([*ours, (NUTS(shop), None)]), num_warmup=300, num_samples=2000, progress_bar=False
    )
    mcmc.run(jax.random.key(0), SHOP.to_numpy(), PRICE[:, None])
    draws = jax.tree.map(np.asarray, mcmc.get_samples())
    assert fit.summary().loc["slope", "mean"] == pytest.approx(draws["slope"].mean(), abs=0.04)
    last = np.arange(2000), draws["state_path"][:, -1]
    following = draws["state_transition"][last]
    visits, spend = (fit.forecast(1, column=name) for name in SHOP)
    assert visits.mean.iloc[0] == pytest.approx((following * draws["rate"]).sum(1).mean(), rel=0.03)
    chance = (following * stats.poisson.pmf(8, draws["rate"])).sum(axis=1).mean()
    assert np.exp(visits.logpdf(8).iloc[0]) == pytest.approx(chance, rel=0.05)
    level = (following * draws["level"]).sum(axis=1).mean() + 0.1 * SHOP["spend"].iloc[-1]
    assert spend.mean.iloc[0] == pytest.approx(level, abs=0.05)
    fit.save(tmp_path / "fit.nc")
    later = pd.DataFrame({"visits": [9], "spend": [1.0]}, [120])
    assert len(rg.load(tmp_path / "fit.nc", shop).update(later).y) == 121


def regions(y):
    """Each has a path of its own through the same two levels."""
    north, south = pieces.markov_chain("north", 2), pieces.markov_chain("south", 2)
    with north.regimes:
        level = numpyro.sample("level", dist.Normal(0, 3))
    with south.regimes:
        numpyro.deterministic("south_level", level)
    for column, chain in enumerate((north, south)):
        pieces.observe(f"y{column}", lambda k: dist.Normal(level[k]), chain, obs=y[:, column])


@pytest.mark.verify
def test_chains_that_share_their_regimes_learn_from_both_series():
    truth = np.column_stack([STATE, np.arange(120) >= 50])
    y = 6.0 * truth + np.random.default_rng(1).normal(size=truth.shape)
    fit = rg.fit(regions, y)
    found = fit.breaks().query("probability > 0.9").groupby("group")["date"].agg(list)
    assert found.to_dict() == {"north": [30, 60, 90], "south": [50]}
    low, middle, high = fit.paths([0.16, 0.5, 0.84])["level"].loc[45]
    assert middle == pytest.approx(y[truth == 1].mean(), abs=0.02)
    assert (high - low) / 2 == pytest.approx(truth.sum() ** -0.5, rel=0.1)


def borrowing(y=None, n=100):
    chain, other = CHAINS["sticky"](), pieces.markov_chain("other", 4, rg.TransitionPrior(2, 1.5))
    with chain.regimes:
        level = numpyro.sample("level", dist.Normal())
    with other.regimes:
        numpyro.deterministic("borrowed", level)
    pieces.observe(
        "y", lambda k, j: dist.Normal(level[k] + level[j], 0.7), chain, other, obs=y, n=n
    )


def borrowing_statistics(sites):
    errors = sites["y"] - sites["level"][sites["state_path"]] - sites["level"][sites["other_path"]]
    return regime_statistics(sites) | {"whole errors": (jnp.arctan(errors) ** 2).mean()}


@pytest.mark.verify
def test_a_regime_that_one_chain_leaves_empty_may_serve_another():
    model = as_model(borrowing, noise := RNG.normal(size=8), None, ())
    scores = geweke_z(model, borrowing_statistics, hyper=model.hyperparameters(noise), steps=10)
    assert not failures(scores)


def two_with(first, second):
    def program(y):
        chains = pieces.markov_chain("state", 2), pieces.markov_chain("other", 2)
        with chains[0].regimes:
            level = numpyro.sample("level", dist.Normal())
        for name, (own, column, lags) in {"a": first, "b": second}.items():
            law = lambda k, *past: dist.Normal(level[k])  # noqa: E731
            pieces.observe(name, law, chains[own], obs=y[:, column], lags=lags)

    return program


@pytest.mark.parametrize(
    ("second", "cause"),
    [((0, 0, 1), "explain 120 and 119 dates"), ((1, 0, 1), "same lags"), ((0, 0, 0), "in order")],
)
def test_observations_that_do_not_line_up_are_refused(second, cause):
    with pytest.raises(rg.InputError, match=cause):
        rg.fit(two_with((0, 1, 0), second), SHOP)
