import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

from jaxregimes.kernels.transitions.sticky_hdp import StickyHDP
from jaxregimes.kernels.volatility.state_pair import pair_likelihood
from tests.support.enumeration import all_paths

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize(
    "path", [[3, 1, 0, 1, 2, 2, 3], [0, 1, 1, 3, 2, 3, 0], [0, 2, 0, 0, 2, 2, 0]]
)
def test_the_pairs_likelihood_is_the_sum_over_its_paths(path):
    rng, path, pair = np.random.default_rng(0), np.array(path), np.array([3, 1])
    initial, moves = np.log(rng.dirichlet(np.ones(4))), np.log(rng.dirichlet(np.ones(4), 4))
    table, members = 3 * rng.normal(size=(9, 4)), np.isin(path, pair)
    paths = np.unique(np.where(members[None], pair[all_paths(2, len(path))], path[None]), axis=0)
    touched = members[1:] | members[:-1]
    expected = special.logsumexp(
        [
            members[0] * initial[one[0]]
            + moves[one[:-1], one[1:]][touched].sum()
            + table[np.arange(len(path)), one][members].sum()
            for one in paths
        ]
    )
    law = StickyHDP(1.0, 1.0, 1.0, jnp.asarray(initial), jnp.asarray(moves))
    padded = jnp.asarray(np.append(path, [1, 2]))
    likelihood = pair_likelihood(law, jnp.asarray(pair), padded, len(path))
    found = likelihood(jnp.exp(moves[:, pair].T), jnp.asarray(table[:, pair].T))
    assert found == pytest.approx(expected)
