import jax
import numpy as np
import pytest
from scipy import special

from jaxregimes.kernels.paths.arma_emissions import ARMAEmissions
from jaxregimes.kernels.paths.klaassen import Aftermath, klaassen_move
from tests.support.enumeration import all_paths, frequency_p_value, path_posterior
from tests.support.lanes import wide

pytestmark = pytest.mark.usefixtures("x64")

DATES, PADDING = 6, 2
LOG_INITIAL = np.log([0.6, 0.4])
LOG_TRANSITION = np.log([[0.7, 0.3], [0.45, 0.55]])
STRONG_MA = {1: [[0.95], [-0.9]], 2: [[0.9, 0.6], [-0.8, 0.5]]}


def emissions(q, state_variances):
    rng = np.random.default_rng(q)
    weights = rng.uniform(0.5, 2, (DATES + PADDING, 2 if state_variances else 1))
    residuals = rng.normal(size=(DATES + PADDING, 1)) + np.array([0.6, -0.6])
    return ARMAEmissions(residuals, np.array(STRONG_MA[q]), weights, np.log(weights) / 2)


def exact_log_likelihood(path, given):
    errors, total = [0.0] * given.ma.shape[1], 0.0
    for t, state in enumerate(path):
        error = given.residuals[t, state] - given.ma[state] @ errors
        column = min(state, given.weights.shape[1] - 1)
        total += given.offsets[t, column] - given.weights[t, column] * error**2 / 2
        errors = [error, *errors[:-1]]
    return total


def test_with_no_ma_terms_a_table_gives_each_paths_likelihood():
    given, paths = emissions(1, True)._replace(ma=np.zeros((2, 1))), all_paths(2, DATES)
    found = given.without_ma()[np.arange(DATES), paths].sum(axis=1)
    np.testing.assert_allclose(found, [exact_log_likelihood(path, given) for path in paths])


def long_run_p_value(given, block_sizes, steps=60):
    """Independent chains all start from one path, so this tests reach as well as invariance."""

    def chain(key, given):
        def step(path, key):
            return klaassen_move(key, path, LOG_INITIAL, LOG_TRANSITION, given, DATES, block_sizes)

        return jax.lax.scan(step, np.zeros(DATES + PADDING, np.int8), jax.random.split(key, steps))

    keys = jax.random.split(jax.random.key(0), 10_000)
    draws, accepted = jax.jit(lambda given: jax.lax.map(lambda k: chain(k, given), keys))(given)
    assert 0.3 < accepted.mean() < 0.97  # the correction has work to do
    paths = all_paths(2, DATES)
    likelihood = np.array([exact_log_likelihood(path, given) for path in paths])
    exact = path_posterior(paths, LOG_INITIAL, LOG_TRANSITION, likelihood)
    return frequency_p_value(np.asarray(draws)[:, :DATES], exact, 2)


@pytest.mark.parametrize(
    ("q", "state_variances", "block_sizes"),
    [(1, False, (2, 3)), (2, True, (1, 3)), (1, True, (3, 9))],
)
def test_long_run_frequencies_match_enumeration(q, state_variances, block_sizes):
    assert long_run_p_value(emissions(q, state_variances), block_sizes) > 1e-3


@pytest.mark.parametrize(
    ("way", "q", "state_variances", "block_sizes"),
    [
        ("few", 2, True, (3, 6)),
        pytest.param("few", 1, False, (2, 4), marks=pytest.mark.verify),
        pytest.param("many", 2, True, (1, 3), marks=pytest.mark.verify),
    ],
)
def test_so_do_those_of_the_accelerators_paths(way, q, state_variances, block_sizes):
    steps = 240 if block_sizes == (2, 4) else 60  # such blocks free one date each, and mix slowly
    with wide(way, block=2):
        assert long_run_p_value(emissions(q, state_variances), block_sizes, steps) > 1e-3


@pytest.mark.parametrize(
    ("window", "way"), [(1, "loop"), (3, "loop"), pytest.param(0, "few", marks=pytest.mark.verify)]
)
def test_with_matrices_and_ma_terms_by_date_and_a_cost_after_each_change(window, way):
    rng, paths = np.random.default_rng(window), all_paths(2, DATES)
    matrices = np.log(rng.dirichlet([3, 3], (DATES + PADDING, 2)))
    given = emissions(1, True)._replace(ma=rng.uniform(-0.95, 0.95, (DATES + PADDING, 2, 1)))
    aftermath = Aftermath(jax.numpy.asarray(rng.normal(size=DATES + PADDING)), window)

    def log_target(path):
        total, error, last = LOG_INITIAL[path[0]], 0.0, -window
        for t, state in enumerate(path):
            error = given.residuals[t, state] - given.ma[t, state, 0] * error
            last = t if t and state != path[t - 1] else last
            total += given.offsets[t, state] - given.weights[t, state] * error**2 / 2
            total += (t > 0) * matrices[t, path[t - 1], state] + (
                t - last < window
            ) * aftermath.gains[t]
        return total

    def chain(key):
        def step(path, key):
            cost = aftermath if window else None
            return klaassen_move(key, path, LOG_INITIAL, matrices, given, DATES, (2, 3), cost)

        return jax.lax.scan(step, np.zeros(DATES + PADDING, np.int8), jax.random.split(key, 80))[0]

    with wide(way, block=2):
        draws = jax.lax.map(chain, jax.random.split(jax.random.key(0), 10_000))
    exact = special.softmax([log_target(path) for path in paths])
    assert frequency_p_value(np.asarray(draws)[:, :DATES], exact, 2) > 1e-3
