import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

from jaxregimes.distributions.formulas import log_gamma_function
from jaxregimes.kernels.jumps import hdp_allocations
from jaxregimes.kernels.transitions.sticky_hdp import StickyHDP
from jaxregimes.models.arma.fitters import variance_fitter
from jaxregimes.protocol import pad_series
from tests.support.enumeration import all_paths

pytestmark = pytest.mark.usefixtures("x64")

ERRORS = np.array([0.1, -0.4, 2.0, 3.0, -2.5, 0.3, 0.2])
PATH = np.array([0, 0, 1, 0, 0, 0, 0])


@pytest.mark.parametrize("way", ["cut", "scatter"])
def test_allocations_state_probabilities_that_sum_to_one(way):
    """Over every set that a merge could give, and with a draw's stated as a merge would find it."""
    members, data = jnp.asarray(PATH == 0), pad_series(ERRORS, 0, len(ERRORS))
    fitter = variance_fitter(jnp.asarray(ERRORS), data, 2.0, 1.0, None)
    law = StickyHDP(1.0, 3.0, 0.3, jnp.log(jnp.array([0.5, 0.3, 0.2])), jnp.zeros((3, 3)))
    regime = hdp_allocations.Pooled(jnp.zeros(1), members, jnp.asarray(PATH), 0, 2)

    def allocate(given, draw):
        if way == "cut":
            return hdp_allocations.cut(jax.random.key(1), regime, law, fitter, given, draw)
        return hdp_allocations.scatter(
            jax.random.key(1), regime, law, data.n, fitter, 3, given, draw
        )

    subsets = jnp.asarray((all_paths(2, len(PATH)) == 1) & (PATH == 0))
    parts = np.unique(jax.vmap(hdp_allocations.smaller_part, (0, None))(subsets, members), axis=0)
    assert len(parts) == 2 ** (members.sum() - 1)
    if way == "cut":
        parts = parts[
            parts.any(axis=1) & jax.vmap(hdp_allocations.is_cut, (0, None))(parts, members)
        ]
    draws = np.arange(len(parts) + 1) == len(parts)
    found = jax.jit(jax.vmap(allocate))(np.vstack([parts, parts[:1]]), draws)
    assert np.exp(found.log_probability[:-1]).sum() == pytest.approx(1)
    (same,) = np.flatnonzero((parts == np.asarray(found.moved)[-1:]).all(axis=1))
    for stated in found:
        np.testing.assert_allclose(stated[-1], stated[same])


def test_the_log_gamma_function_is_scipys():
    x = np.geomspace(1e-30, 1e7, 500)
    np.testing.assert_allclose(log_gamma_function(jnp.asarray(x)), special.gammaln(x), 1e-13, 1e-12)
