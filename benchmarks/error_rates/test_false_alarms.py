"""A right model seldom fails: on 50 series from each prior, at most 5 fail any check."""

from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import handlers

import jaxregimes as rg
from tests.models.programs.examples import counts
from tests.support.models import EVERY_MODEL

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
MODELS = [
    *EVERY_MODEL,
    rg.ARMA(trend=True, season=12),
    rg.Segments(family="poisson"),
    counts,
]


def from_prior(model, count=50, n=200):
    def one(key):
        program = handlers.seed(getattr(model, "program", model), key)
        return jnp.asarray(handlers.trace(program).get_trace(n=n)["y"]["value"], float)

    with jax.enable_x64(True):
        series = np.asarray(jax.jit(jax.vmap(one))(jax.random.split(jax.random.key(0), 2 * count)))
    return [y for y in series if np.ptp(y) > 0][:count]  # a low rate can give nothing but zeros


@pytest.mark.parametrize("model", MODELS, ids=lambda model: getattr(model, "name", "program"))
def test_at_most_a_tenth_fail(model):
    run = {"method": "mcmc", "chains": 2, "warmup": 100, "draws": 100}
    run = {} if getattr(model, "solver", None) else run
    tables = [rg.fit(model, y, **run).check() for y in from_prior(model)]
    failed = [list(table.index[~table["passed"]]) for table in tables]
    print(model, sum(map(bool, failed)), Counter(name for names in failed for name in names))
    assert len(tables) == 50 and sum(map(bool, failed)) <= 5
