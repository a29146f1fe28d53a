"""Programs as users would write them."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from jaxregimes import pieces

STATE = np.arange(120) // 30 % 2
COUNTS = np.random.default_rng(0).poisson(np.take([2.0, 9.0], STATE))


def counts(y=None, n=100):
    chain = pieces.markov_chain("state", states=2)
    with chain.regimes:
        rate = numpyro.sample("rate", dist.Gamma(2, 0.2))
    pieces.observe("y", lambda k: dist.Poisson(rate[k]), chain, obs=y, n=n)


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
