import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxregimes as rg
from tests.models.volatility.test_geweke import PRIOR, rounded
from tests.support.evidence import assert_engines_give_the_evidence
from tests.support.geweke import every_site, failures, geweke_z
from tests.support.likelihood import assert_likelihood_is_the_programs, filtered, fixed

EXOG = pd.DataFrame(np.random.default_rng(0).normal(size=(14, 2)), columns=["x", "z"])


def with_known_parameters(innovations, y):
    model = rg.StochasticVolatility(innovations, leverage=True, prior=rg.VolatilityPrior(0, 1))
    state, data, hyper = fixed(model, y)
    free = jnp.array([np.log(0.25), np.arctanh(0.95), np.log(4)])
    latent = state.latent._replace(free=free, level=jnp.zeros(()), path=0 * state.latent.path)
    state = state._replace(latent=latent, tilt=jnp.arctanh(-0.7), terms=jnp.zeros(1))
    return model, state, data, hyper._replace(units=hyper.units._replace(rounding=jnp.array(1e-12)))


def on_a_fine_grid(y, innovations, first=None):
    """The log-likelihood, and the smoothed mean of the last date's log variance."""
    h = np.linspace(-5, 6, 551)
    shocks = (h[None] - 0.95 * h[:, None]) / 0.25
    law = stats.norm() if innovations == "normal" else stats.t(6, scale=(4 / 6) ** 0.5)
    weights = stats.norm.pdf(h, 0, 0.25 / (1 - 0.95**2) ** 0.5) * 0.02
    weights, total = weights if first is None else 1.0 * np.isclose(h, first), 0.0
    moves, sizes = stats.norm.pdf(shocks) * 0.02 / 0.25, np.exp(h / 2)[:, None]
    for value in y:
        joint = (
            weights[:, None]
            * moves
            * law.pdf((value / sizes + 0.7 * shocks) / 0.51**0.5)
            / sizes
            / 0.51**0.5
        )
        total, weights = total + np.log(joint.sum()), joint.sum(axis=0) / joint.sum()
    return total, joint.sum(axis=1) @ h / joint.sum()


@pytest.mark.verify
@pytest.mark.parametrize("innovations", ["normal", "t"])
def test_the_filters_and_backward_draws_match_a_fine_grid(innovations, x64):
    y = np.random.default_rng(0).normal(size=30) * np.repeat([1, 2], 15)
    model, state, data, hyper = with_known_parameters(innovations, y)
    assert filtered(model, state, data, hyper) == pytest.approx(
        on_a_fine_grid(y, innovations)[0], abs=0.1
    )

    @jax.jit
    def run():
        own, belief = model.filter, model.filter.begin(state, data._replace(n=0 * data.n), hyper)
        dates = jnp.arange(1, 31, dtype=jnp.int32)
        belief, gains = jax.lax.scan(
            lambda b, n: own.absorb(b, data._replace(n=n), hyper), belief, dates
        )
        keys = jax.random.split(jax.random.key(0), 2000)
        drawn = jax.lax.map(lambda key: own.complete(key, state, belief, data, hyper), keys)
        return gains.sum(), drawn.latent.path[:, 29]

    (total, last), (exact, mean) = run(), on_a_fine_grid(y, innovations, first=0.0)
    assert float(total) == pytest.approx(exact, abs=0.003)
    assert float(last.mean()) == pytest.approx(mean, abs=0.04)


def test_the_likelihood_is_the_programs(x64):
    model = rg.StochasticVolatility("t", 1, leverage=True, regressors="x", variance_regressors="z")
    assert_likelihood_is_the_programs(model, np.sin(np.arange(14.0)), EXOG.to_numpy())


@pytest.mark.verify
@pytest.mark.parametrize(
    "options",
    [{}, {"innovations": "t", "p": 1, "regressors": "x", "variance_regressors": "z"}],
    ids=["normal", "t"],
)
def test_the_sweep_keeps_the_joint_distribution(options):
    def statistics(sites):
        y, shocks = jnp.arctan(sites["y"]), sites["shocks"][1:]
        return every_site(sites) | {"lever": sites["leverage"] * (y * shocks).mean()}

    model = rg.StochasticVolatility(leverage=True, prior=PRIOR, **options)
    given = {
        "hyper": rounded(model),
        "gaps": (3,),
        "exog": EXOG.to_numpy()[:8] if options else None,
    }
    assert not failures(geweke_z(model, statistics, **given))
    assert failures(geweke_z(model, statistics, **given, sweep_hyper=rounded(model, 0.1)))


@pytest.mark.verify
def test_tempering_and_updates_give_the_evidence():
    y = np.random.default_rng(0).normal(size=13) * np.repeat([1, 1.5], [7, 6])
    assert_engines_give_the_evidence(rg.StochasticVolatility(leverage=True, prior=PRIOR), y)
