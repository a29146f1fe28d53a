import jax
import numpy as np
import pytest

from jaxregimes.distributions.vector_log import vector_log

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.quick]


def test_it_is_the_logarithm_to_the_last_places():
    rng = np.random.default_rng(0)
    x = np.concatenate([np.exp(rng.uniform(-700, 700, 5000)), 1 + rng.normal(0, 1e-6, 500)])
    x = np.append(x, [1, 0.5**0.5, 2**0.5, 0, -1, np.inf, np.nan])
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(jax.jit(vector_log)(x), np.log(x), rtol=1e-15)
    assert jax.grad(vector_log)(4.0) == 0.25
