import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

from jaxregimes.kernels.paths.stretches import Stretches, lay_out
from jaxregimes.kernels.transitions.sticky_hdp import StickyHDP
from jaxregimes.kernels.volatility import state_group
from tests.support.enumeration import all_paths

GROUP, N, CAPACITY = np.array([2, 0]), 8, 10
PATHS = all_paths(3, N)


@jax.jit
def summed(initial, moves, table, path, phase):
    dates, law = lay_out(phase, CAPACITY, 3), StickyHDP(0, 0, 0, initial, moves)
    offsets, inside, linked, before = state_group._surroundings(law, GROUP, path, dates, N)
    own = jnp.where(inside[:, None], table[:, GROUP][dates].swapaxes(1, 2), 0.0)
    chain = Stretches(before * 1.0, jnp.exp(moves[GROUP][:, GROUP]), jnp.exp(own + offsets), linked)
    return chain.log_likelihood(), dates[-1]


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("phase", [0.1, 0.5, 0.9])
@pytest.mark.parametrize("path", [[0, 2, 2, 1, 0, 0, 2, 0, 1, 1], [1, 0, 2, 0, 2, 1, 2, 1, 0, 0]])
def test_the_groups_likelihood_sums_over_all_paths_that_keep_the_rest(path, phase):
    """Up to a constant, so between two settings of what the move changes."""
    rng, path, gaps = np.random.default_rng(0), np.array(path), []
    initial, moves = np.log(rng.dirichlet(np.ones(3))), np.log(rng.dirichlet(np.ones(3), 3))
    table = rng.normal(size=(CAPACITY, 3))
    for _ in range(2):
        moves[np.ix_(GROUP, GROUP)] += rng.normal(size=(2, 2))
        table[:, GROUP] += rng.normal(size=(CAPACITY, 2))
        ours, anchors = summed(initial, moves, table, path, phase)
        kept = np.isin(np.arange(N), anchors) | (path[:N] == 1)
        paths = PATHS[np.where(kept, path[:N] == PATHS, PATHS != 1).all(axis=1)]
        heights = initial[paths[:, 0]] + moves[paths[:, :-1], paths[:, 1:]].sum(axis=1)
        gaps.append(float(ours) - special.logsumexp(heights + table[np.arange(N), paths].sum(1)))
    assert gaps[0] == pytest.approx(gaps[1], abs=1e-10)
