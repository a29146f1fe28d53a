import itertools

import jax
import numpy as np
import pytest
from scipy import stats

from jaxregimes.kernels.paths.joint_chains import filter_cells, predict_states, sample_paths

pytestmark = pytest.mark.usefixtures("x64")
RNG, DATES, SIZES = np.random.default_rng(0), 3, (2, 3, 2)
INITIALS = [np.log(RNG.dirichlet(np.ones(k))) for k in SIZES]
MOVES = [np.log(RNG.dirichlet(np.ones(k), (DATES, k) if k == 3 else k)) for k in SIZES]
LOGS = RNG.normal(size=(DATES, 12))
CELLS = np.array(list(itertools.product(range(12), repeat=DATES)))


def weights(dates):
    """Of every sequence of cells, given this many dates."""
    logs = LOGS[range(dates), CELLS[:, :dates]].sum(axis=1)
    for path, initial, moves in zip(np.unravel_index(CELLS, SIZES), INITIALS, MOVES, strict=True):
        moves = np.broadcast_to(moves, (DATES, *moves.shape[-2:]))
        logs += initial[path[:, 0]] + moves[range(1, DATES), path[:, :-1], path[:, 1:]].sum(axis=1)
    return np.exp(logs) / np.exp(logs).sum()


def test_three_chains_are_filtered_as_enumeration_has_it():
    predicted, filtered = (np.bincount(CELLS[:, -1], weights(n)) for n in (DATES - 1, DATES))
    np.testing.assert_allclose(predict_states(INITIALS, MOVES, LOGS, DATES)[-1], predicted)
    np.testing.assert_allclose(np.exp(filter_cells(INITIALS, MOVES, LOGS, DATES)[-1]), filtered)


def test_their_paths_are_drawn_from_the_joint_posterior():
    keys = jax.random.split(jax.random.key(0), 100_000)
    paths = jax.jit(jax.vmap(lambda key: sample_paths(key, INITIALS, MOVES, LOGS, DATES)))(keys)
    cells = np.ravel_multi_index(np.moveaxis(paths, 1, 0), SIZES)
    counts = np.bincount(np.ravel_multi_index(cells.T, (12,) * DATES), minlength=len(CELLS))
    common = (expected := len(keys) * weights(DATES)) > 5
    pooled = (np.append(part[common], part[~common].sum()) for part in (counts, expected))
    assert stats.chisquare(*pooled).pvalue > 0.001
