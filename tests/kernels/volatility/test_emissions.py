import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxregimes.kernels.volatility.emissions import Emissions, Observations


@pytest.mark.usefixtures("x64")
def test_the_written_slopes_are_the_gradient():
    rng = np.random.default_rng(0)
    y, lagged, powers, persistent = jnp.asarray(rng.random((4, 5, 1, 2)))
    seen = Observations(y, [jnp.ones_like(y), lagged], powers, persistent)
    emissions, weights = Emissions(seen, 0.3, None, None, None), rng.random((5, 4, 2))
    values = jnp.asarray(rng.normal(size=(4, 3)))

    def total(values, lift):
        return (weights * emissions.lifted(lift).pointwise(values[None, :, None])).sum()

    expected = jax.grad(total, (0, 1))(values, jnp.zeros((5, 2)))
    jax.tree.map(np.testing.assert_allclose, emissions.slopes(values[:, None], weights), expected)
