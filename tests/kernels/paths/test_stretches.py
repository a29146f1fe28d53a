import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxregimes.kernels.paths.stretches import Stretches
from tests.support.enumeration import all_paths

pytestmark = pytest.mark.usefixtures("x64")


def test_the_likelihood_and_its_slopes_match_enumeration():
    rng, paths = np.random.default_rng(0), all_paths(3, 5)
    before, linked = (
        rng.dirichlet(np.ones(3), 2).T,
        np.array([[1, 0], [1, 1], [0, 1], [1, 1]], bool),
    )
    table, moves = rng.normal(size=(4, 3, 2)), np.log(0.8 * rng.dirichlet(np.ones(3), 3))

    def enumerated(table, moves):
        steps = moves[paths[:, :-1], paths[:, 1:]][..., None] * linked[None]
        heights = np.log(before)[paths[:, 0]] + (
            steps + table[np.arange(4)[None], paths[:, 1:]]
        ).sum(1)
        return jax.nn.logsumexp(heights, axis=0).sum()

    ours = Stretches(*map(jnp.asarray, (before, np.exp(moves), np.exp(table), linked)))
    total, slopes = jax.value_and_grad(enumerated, (0, 1))(table, moves)
    assert ours.log_likelihood() == pytest.approx(float(total), rel=1e-12)
    for found, expected in zip(ours.expectations(), slopes, strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-10)
