import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from jaxregimes.kernels.paths.forward_backward import sample_path
from jaxregimes.kernels.transitions import beam
from jaxregimes.kernels.volatility import log_volatility
from jaxregimes.kernels.volatility.log_volatility import AR1, Conditional
from jaxregimes.kernels.volatility.multifractal_filter import (
    propagate,
    renewal_probabilities,
    transition_factors,
)
from tests.support.enumeration import all_paths, frequency_p_value, path_posterior

pytestmark = pytest.mark.usefixtures("x64")
KEYS = 20_000


def test_beam_passes_match_enumeration():
    rng = np.random.default_rng(0)
    initial, moves = np.log(rng.dirichlet(np.ones(3))), np.log(rng.dirichlet(2 * np.ones(3), 3))
    table = rng.normal(size=(4, 3))

    def chain(key):
        def step(path, keys):
            slices = beam.draw_log_slices(keys[0], jnp.asarray(initial), jnp.asarray(moves), path)
            return sample_path(keys[1], initial, moves, table, None, slices), None

        return jax.lax.scan(step, jnp.zeros(4, jnp.int32), jax.random.split(key, (80, 2)))[0]

    draws = jax.jit(lambda keys: jax.lax.map(chain, keys))(
        jax.random.split(jax.random.key(0), KEYS)
    )
    paths = all_paths(3, 4)
    exact = path_posterior(paths, initial, moves, table[np.arange(4), paths].sum(axis=1))
    assert frequency_p_value(np.asarray(draws), exact, 3) > 1e-3


def test_the_beam_reports_a_slice_that_reaches_its_last_slot():
    weights, occupied = jnp.log(jnp.array([0.9, 0.09, 0.01])), jnp.array([True, False, False])
    law = (weights, jnp.tile(weights, (3, 1)), occupied)
    assert beam.overflows(*law, jnp.log(0.005))
    assert not beam.overflows(*law, jnp.log(0.05))


def test_log_variance_moves_match_a_grid_over_two_dates():
    """With a tempered zero return and an outlier, and the vol-of-vol unknown. Its prior ends
    where the grid does: with the zero and no floor, the posterior would be improper."""
    squares, powers = jnp.array([0.0, 30.0, 9.0]), jnp.array([0.5, 1.0, 0.0])

    def conditional(free):
        return Conditional(
            AR1(jnp.array(0.3), jnp.array(0.8), jnp.exp(free[0])),
            lambda h: -(powers * (h + squares * jnp.exp(-h))).sum() / 2,
            lambda h: (
                powers * (squares * jnp.exp(-h) - 1) / 2,
                powers * squares * jnp.exp(-h) / 2,
            ),
            jnp.where(free[0] < 2, -2 * (free[0] + 0.5) ** 2, -jnp.inf),
        )

    def chain(key):
        def step(carry, key):
            steps = (conditional, jnp.ones((1, 1)), 1.4, jnp.zeros(3), 2, 0.7)
            return log_volatility.update(key, *carry, *steps)[:2], None

        return jax.lax.scan(step, (jnp.zeros(3), jnp.zeros(1)), jax.random.split(key, 60))[0]

    path, free = jax.jit(lambda keys: jax.lax.map(chain, keys))(
        jax.random.split(jax.random.key(0), KEYS)
    )
    first, second, log_scale = grid = np.meshgrid(
        *[np.linspace(-12, 14, 200)] * 2, np.linspace(-3, 2, 60)
    )
    scale = np.exp(log_scale)
    density = stats.norm.logpdf(first, 0.3, scale / 0.6) - 2 * (log_scale + 0.5) ** 2
    density += stats.norm.logpdf(second, 0.3 + 0.8 * (first - 0.3), scale)
    weights = special.softmax(density - first / 4 - (second + 30 * np.exp(-second)) / 2)
    for draws, axis in zip([path[:, 0], path[:, 1], free[:, 0]], grid, strict=True):
        for power in (1, 2):
            error = float(np.std(draws**power)) / np.sqrt(KEYS)
            assert np.mean(draws**power) == pytest.approx(
                (weights * axis**power).sum(), abs=4 * error
            )


@pytest.mark.parametrize("components", [1, 3, 8])
def test_the_kronecker_step_matches_the_dense_matrix(components):
    renewals = 1 - (1 - 0.02) ** (2.5 ** np.arange(components))
    np.testing.assert_allclose(renewal_probabilities(0.02, 2.5, components), renewals)
    dense = functools.reduce(np.kron, [(1 - g) * np.eye(2) + g / 2 for g in renewals])
    before = np.random.default_rng(0).dirichlet(np.ones(2**components))
    after = jax.jit(propagate)(before, transition_factors(renewals))
    np.testing.assert_allclose(after, before @ dense)
