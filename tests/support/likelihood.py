"""A model's likelihood at fixed parameters, by each route that it has to it."""

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers

from jaxregimes.protocol import pad_series, prior_for


def fixed(model, y, exog=None, seed=0):
    """A draw from the prior, with the data and the prior's numbers."""
    y = np.asarray(y, float)
    data, hyper = (
        pad_series(y, model.lags, len(y) - model.lags + 2, exog),
        prior_for(model, y, exog),
    )
    data, hyper = jax.tree.map(jnp.asarray, (data, hyper))
    return jax.jit(model.draw_prior)(jax.random.key(seed), data, hyper), data, hyper


def filtered(model, state, data, hyper):
    """With the states summed out."""
    found = jax.jit(model.one_step)(jax.random.key(0), state, data, hyper)
    return float(found.log_density[: data.n].sum())


def assert_likelihood_is_the_programs(model, y, exog=None):
    state, data, hyper = fixed(model, y, exog)
    options = {} if exog is None else {"exog": exog}

    def theirs():
        program = handlers.substitute(model.program, model.sites(state, len(y) - model.lags, hyper))
        site = handlers.trace(program).get_trace(y, hyper=hyper, **options)["y"]
        return site["fn"].log_prob(site["value"])

    ours = jax.jit(model.log_likelihood)(state, data, hyper)[: data.n].sum()
    with jax.numpy_rank_promotion("allow"):
        np.testing.assert_allclose(ours, jax.jit(theirs)(), rtol=1e-8)
