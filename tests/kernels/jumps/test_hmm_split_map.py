import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxregimes.kernels.jumps.hmm_split_map import HMM, Split, crossing_range, merge, split
from jaxregimes.kernels.transitions.finite_markov import stationary_law

pytestmark = pytest.mark.usefixtures("x64")
STATES, PARENT = 5, 0


def case(count, zero_mean=False):
    rng = np.random.default_rng(count)
    matrix = np.zeros((STATES, STATES))
    matrix[:count, :count] = rng.dirichlet(np.ones(count), count) * 0.4 + 0.6 * np.eye(count)
    means = rng.normal(size=STATES) * (not zero_mean)
    hmm = jax.tree.map(jnp.asarray, HMM(count, matrix, means, rng.uniform(1, 2, STATES))).tidied()
    shares = jnp.where(hmm.others(PARENT)[None, :], rng.uniform(0.3, 0.6, (2, STATES)), 0.5)
    how = jax.tree.map(jnp.asarray, Split(0.4, *shares, 0.0, 0.0 if zero_mean else 0.3, 0.7))
    low, high = jax.jit(crossing_range)(hmm, PARENT, how)
    return hmm, how._replace(crossing=(low + high) / 2)


def moments(hmm):
    law = jax.jit(stationary_law)(hmm.transition)
    np.testing.assert_allclose(law @ hmm.transition, law, atol=1e-14)
    return law @ hmm.means, law @ (hmm.variances + hmm.means**2)


@pytest.mark.parametrize("count", [1, 4])
def test_split_keeps_the_moments_and_merge_undoes_it(count):
    hmm, how = case(count)
    bigger = jax.jit(split)(hmm, PARENT, how)[0]
    assert (bigger.transition >= 0).all()
    np.testing.assert_allclose(bigger.transition.sum(axis=1), 1)
    np.testing.assert_allclose(moments(bigger), moments(hmm))
    merged, undo = jax.jit(merge)(bigger, PARENT)
    np.testing.assert_allclose(merged.transition, hmm.transition, atol=1e-14)
    np.testing.assert_allclose(np.array(merged[2:])[:, :count], np.array(hmm[2:])[:, :count])
    jax.tree.map(np.testing.assert_allclose, undo, how)


@pytest.mark.parametrize(("count", "zero_mean"), [(1, False), (3, False), (3, True)])
def test_the_jacobian_matches_automatic_derivatives(count, zero_mean):
    hmm, how = case(count, zero_mean)

    def flatten(hmm, count):
        cells = np.nonzero(~np.eye(count, dtype=bool))
        return [hmm.transition[cells], hmm.variances[:count], hmm.means[: count * (not zero_mean)]]

    def mapped(point):
        cells, variances, means, exits, entries, scalars = point
        matrix = jnp.zeros((STATES, STATES)).at[np.nonzero(~np.eye(count, dtype=bool))].set(cells)
        smaller = HMM(
            hmm.size,
            matrix + jnp.diag(1 - matrix.sum(axis=1)),
            hmm.means.at[: len(means)].set(means),
            hmm.variances.at[:count].set(variances),
        ).tidied()
        shares = how.exits.at[1:count].set(exits), how.entries.at[1:count].set(entries)
        given = Split(scalars[0], *shares, scalars[1], 0.0 if zero_mean else scalars[3], scalars[2])
        return jnp.concatenate(flatten(split(smaller, PARENT, given, zero_mean)[0], count + 1))

    scalars = jnp.array(
        [how.weight, how.crossing, how.variance_share, how.separation][: 4 - zero_mean]
    )
    point = [*flatten(hmm, count), how.exits[1:count], how.entries[1:count], scalars]
    jacobian = np.hstack(jax.jit(jax.jacfwd(mapped))(point))
    ours = jax.jit(split, static_argnums=3)(hmm, PARENT, how, zero_mean)[1]
    assert ours == pytest.approx(np.linalg.slogdet(jacobian)[1])
