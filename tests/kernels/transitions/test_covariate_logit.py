import jax
import numpy as np
import pytest
from scipy import special

from jaxregimes.distributions.chains import other_states
from jaxregimes.kernels.transitions import covariate_logit
from jaxregimes.kernels.transitions.finite_markov import with_stationary_start

pytestmark = pytest.mark.verify
CONCENTRATION, SLOPE_SCALE = 1.5 + np.eye(3), 0.8
PATH, COVARIATES = np.array([2, 0, 0, 1, 2, 2]), np.array([[0.3], [1.5], [-1], [2], [0.5], [9]])
DATES = 5  # the last is padding


def prior_draws(count):
    rng = np.random.default_rng(0)
    rows = [rng.dirichlet(row, count) for row in CONCENTRATION]
    return np.stack(rows, axis=1), rng.normal(0, SLOPE_SCALE, (count, 3, 2, 1))


def path_probability(matrices, slopes):
    tilts = np.zeros_like(matrices)
    tilts[:, np.arange(3)[:, None], np.asarray(other_states(3))] = slopes[..., 0]
    chance = np.linalg.matrix_power(matrices, 512)[:, 0, PATH[0]]
    for t in range(1, DATES):
        moves = special.softmax(np.log(matrices) + tilts * COVARIATES[t], axis=2)
        chance = chance * moves[:, PATH[t - 1], PATH[t]]
    return chance


@pytest.mark.usefixtures("x64")
def test_chains_reach_the_posterior_that_importance_sampling_gives():
    def chain(key, matrix, slopes):
        def step(state, key):
            given = (PATH, COVARIATES, DATES, CONCENTRATION, SLOPE_SCALE)
            return covariate_logit.update(key, *state, *map(jax.numpy.asarray, given)), None

        start = with_stationary_start(matrix), slopes
        law, slopes = jax.lax.scan(step, start, jax.random.split(key, 15))[0]
        return jax.numpy.exp(law.log_transition), slopes

    starts = (jax.random.split(jax.random.key(0), 8000), *prior_draws(8000))
    found = jax.jit(lambda starts: jax.lax.map(lambda one: chain(*one), starts))(starts)
    proposals = prior_draws(400_000)
    weights = path_probability(*proposals)
    for draws, proposed in zip(found, proposals, strict=True):
        exact = np.average(proposed, axis=0, weights=weights)
        np.testing.assert_allclose(
            (draws.mean(axis=0) - exact) / proposed.std(axis=0), 0, atol=0.05
        )
