"""Programs as users would write them."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import special, stats

from jaxregimes import StickyPrior, TransitionPrior, pieces
from tests.support.geweke import every_site

STATE = np.arange(120) // 30 % 2
COUNTS = np.random.default_rng(0).poisson(np.take([2.0, 9.0], STATE))


def counts(y=None, n=100):
    chain = pieces.markov_chain("state", states=2)
    with chain.regimes:
        rate = numpyro.sample("rate", dist.Gamma(2, 0.2))
    pieces.observe("y", lambda k: dist.Poisson(rate[k]), chain, obs=y, n=n)


def mean_rates(y, draws=50_000):
    """The posterior means of `counts`' low and high rates on a series like `COUNTS`, by importance
    sampling with the path summed out."""
    rng, shapes = np.random.default_rng(1), np.array([60, 250])
    near_rates, near_stays = stats.gamma(shapes, scale=[2.15, 9.05] / shapes), stats.beta(20, 1.5)
    rates, stays = (law.rvs((draws, 2), random_state=rng) for law in (near_rates, near_stays))
    logs = stats.gamma(2, scale=5).logpdf(rates) - near_rates.logpdf(rates)
    logs = (logs + stats.beta(9, 1).logpdf(stays) - near_stays.logpdf(stays)).sum(axis=1)
    predicted = (1 - stays[:, ::-1]) / (2 - stays.sum(axis=1, keepdims=True))
    for value in y:
        joint = predicted * (1 if np.isnan(value) else rates**value * np.exp(-rates))
        logs, joint = logs + np.log(joint.sum(axis=1)), joint / joint.sum(axis=1, keepdims=True)
        predicted = joint * stays + (joint * (1 - stays))[:, ::-1]
    return special.softmax(logs) @ rates


def switching_var(y=None, n=100):
    chain = pieces.markov_chain("state", states=2)
    slopes = numpyro.sample("slopes", dist.Normal(0, 0.5).expand([2, 2]).to_event(2))
    with chain.regimes:
        intercept = numpyro.sample("intercept", dist.Normal(0, 2).expand([2]).to_event(1))
        scale = numpyro.sample("scale", dist.LogNormal(0, 1).expand([2]).to_event(1))
        root = numpyro.sample("root", dist.LKJCholesky(2))

    def law(k, past):
        mean = intercept[k] + slopes @ past[0]
        return dist.MultivariateNormal(mean, scale_tril=scale[k][:, None] * root[k])

    pieces.observe("y", law, chain, obs=y, n=n, lags=1, presample=jnp.zeros((1, 2)))


STICKY = StickyPrior(5, 1, 3, 1, 3, 1.5)
CHAINS = {
    "finite": lambda: pieces.markov_chain("state", 3, TransitionPrior(2, 1.5)),
    "change-point": lambda: pieces.change_point_chain("state", 2, TransitionPrior(4, 1.5)),
    "sticky": lambda: pieces.sticky_hdp_chain("state", 4, STICKY),
    "reversible-jump": lambda: pieces.reversible_jump_chain("state", 4),
}


def levels_on(kind):
    """Its regimes share a hyperparameter, have one site given another, and are not exchangeable."""

    def levels(y=None, n=100):
        chain = CHAINS[kind]()
        centre = numpyro.sample("centre", dist.Normal(0, 0.5))
        with chain.regimes:
            scale = numpyro.sample("scale", dist.Gamma(4, 4 + jnp.arange(chain.states)))
            level = numpyro.sample("level", dist.Normal(centre, 1.5 * scale))
        pieces.observe("y", lambda k: dist.Normal(level[k], scale[k]), chain, obs=y, n=n)

    return levels


def moving_average(y=None, n=100):
    chain, variance = CHAINS["sticky"](), pieces.markov_chain("variance", 2, TransitionPrior(3, 1))
    with chain.regimes:
        level = numpyro.sample("level", dist.Normal())
        ma = numpyro.sample("ma", dist.Uniform(-0.9, 0.9))
    with variance.regimes:
        scale = numpyro.sample("scale", dist.Gamma(4, 4))

    def terms(k, v):
        return pieces.ARMATerms(level[k], scale[v], ar=[0.4], ma=ma[k])

    pieces.observe_arma("y", terms, chain, variance, obs=y, n=n)


def regime_statistics(sites):
    """For Geweke's test of those programs: every site, and how the dates are shared out."""
    path, y = sites["state_path"], sites["y"]
    held = (path[:, None] == jnp.arange(len(sites["level"]))).sum(axis=0)
    errors = jnp.arctan(y - sites["level"][path])
    return every_site(sites) | {
        "regimes": (held > 0).sum(),
        "one regime": (held > 0).sum() == 1,
        "largest regime": held.max(),
        "first state": path[0],
        "errors": (errors**2).mean(),
        "levels in use": jnp.arctan(sites["level"][path]).var(),
    }
