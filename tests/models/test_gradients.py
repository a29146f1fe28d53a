"""A program with no discrete site can be given to NumPyro's NUTS."""

import jax
import numpy as np
import pytest
from numpyro import handlers
from numpyro.infer.util import log_density

import jaxregimes as rg

Y = np.random.default_rng(0).normal(size=30)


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
def test_its_log_density_has_a_gradient_in_reverse_mode(model):
    hyper = model.hyperparameters(Y)

    def gradient(key):
        trace = handlers.trace(handlers.seed(model.program, key)).get_trace(Y, hyper=hyper)
        sites = {
            name: site["value"]
            for name, site in trace.items()
            if site["type"] == "sample" and not site["is_observed"]
        }
        return jax.grad(lambda at: log_density(model.program, (Y,), {"hyper": hyper}, at)[0])(sites)

    assert jax.eval_shape(gradient, jax.random.key(0))
