"""A program with no discrete site can be given to NumPyro's NUTS."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpyro import handlers
from numpyro.distributions import biject_to
from numpyro.infer import init_to_uniform
from numpyro.infer.util import potential_energy

import jaxregimes as rg

Y = np.random.default_rng(0).normal(size=30)
STEP = 1e-5


@pytest.mark.parametrize(
    "model",
    [
        rg.ARMA(innovations="t"),
        rg.RandomWalk(trend=True, season=4),
        rg.StochasticVolatility("t"),
        rg.StochasticVolatility(leverage=True),
        rg.GARCH("t", asymmetric=True),
        rg.Multifractal(2),
    ],
    ids=repr,
)
def test_its_gradient_in_reverse_mode_matches_differences(model):
    arguments = (model.program, (Y,), {"hyper": model.hyperparameters(Y)})

    @jax.jit
    def slopes(key):
        program = handlers.seed(model.program, key)
        trace = handlers.trace(
            handlers.substitute(program, substitute_fn=init_to_uniform(radius=0.5))
        )
        free = {
            name: biject_to(site["fn"].support).inv(site["value"])
            for name, site in trace.get_trace(Y, **arguments[2]).items()
            if site["type"] == "sample" and not site["is_observed"]
        }
        flat, unflatten = ravel_pytree(free)
        energy = jax.jit(lambda at: potential_energy(*arguments, unflatten(at)))
        steps = STEP * jnp.eye(len(flat))
        above, below = jax.lax.map(energy, flat[None] + jnp.vstack([steps, -steps])).reshape(2, -1)
        return jax.grad(energy)(flat), (above - below) / (2 * STEP)

    with jax.enable_x64(True):
        gradient, differences = map(np.asarray, slopes(jax.random.key(0)))
    assert np.isfinite(gradient).all() and np.abs(gradient).max() > 0.1
    np.testing.assert_allclose(gradient, differences, rtol=1e-4, atol=1e-4)
