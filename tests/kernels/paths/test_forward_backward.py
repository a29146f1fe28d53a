import jax
import numpy as np
import pytest
from scipy import special

from jaxregimes.kernels.paths import forward_backward
from jaxregimes.kernels.paths.forward_backward import filter_states, sample_path
from tests.support.enumeration import all_paths, frequency_p_value, path_posterior

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.quick]

RNG = np.random.default_rng(0)
LOG_INITIAL = np.log(RNG.dirichlet(np.ones(3)))
LOG_TRANSITION = np.log(RNG.dirichlet(np.ones(3), 3))
TABLE = RNG.normal(size=(5, 3))

# One break at most. State 0 falls 2,000 nats behind, beyond any float, and then catches up.
STEEP = (
    np.array([0.0, -np.inf]),
    np.array([[np.log(0.5), np.log(0.5)], [-np.inf, 0.0]]),
    np.array([[0.0, 0.0], [-2000.0, 0.0], [0.0, -2001.0], [0.0, 0.3]]),
)


def draw(log_initial, log_transition, table, n=None):
    keys = jax.random.split(jax.random.key(0), 40_000)
    one = jax.vmap(sample_path, (0, None, None, None, None))
    return np.asarray(jax.jit(one)(keys, log_initial, log_transition, table, n))


def p_value(draws, log_initial, log_transition, table):
    paths = all_paths(table.shape[1], len(table))
    likelihood = table[np.arange(len(table)), paths].sum(axis=1)
    exact = path_posterior(paths, log_initial, log_transition, likelihood)
    return frequency_p_value(draws, exact, table.shape[1])


def test_draws_match_enumeration_and_ignore_padding():
    padded = np.vstack([TABLE, [[50.0, 0, 0]] * 2])
    draws = draw(LOG_INITIAL, LOG_TRANSITION, padded, 5)[:, :5]
    assert p_value(draws, LOG_INITIAL, LOG_TRANSITION, TABLE) > 1e-3
    assert p_value(draws, LOG_INITIAL, LOG_TRANSITION.T, TABLE) < 1e-6  # a planted mistake


def test_underflow_does_not_change_the_answer():
    assert p_value(draw(*STEEP), *STEEP) > 1e-3


def test_the_steep_case_needs_the_log_space_redraw(monkeypatch):
    scaled = forward_backward._scaled_draw
    monkeypatch.setattr(forward_backward, "_scaled_draw", lambda *a: (scaled(*a)[0], 1.0))
    assert p_value(draw(*STEEP), *STEEP) < 1e-6


def test_filter_gives_the_likelihood_summed_over_paths():
    paths = all_paths(3, 5)
    joint = LOG_INITIAL[paths[:, 0]] + LOG_TRANSITION[paths[:, :-1], paths[:, 1:]].sum(axis=1)
    joint += TABLE[np.arange(5), paths].sum(axis=1)
    filtered = jax.jit(filter_states)(LOG_INITIAL, LOG_TRANSITION, TABLE)
    assert filtered.log_predictive.sum() == pytest.approx(special.logsumexp(joint))
    last = np.bincount(paths[:, -1], special.softmax(joint))
    np.testing.assert_allclose(np.exp(filtered.log_probabilities[-1]), last)
