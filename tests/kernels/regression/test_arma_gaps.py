import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxregimes.distributions.arma import ARMASeries
from jaxregimes.kernels.regression.arma_gaps import draw_missing


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(("p", "q"), [(0, 0), (2, 0), (0, 1), (2, 2)])
def test_draws_have_the_mean_and_covariance_of_the_dense_conditional(p, q):
    rng, n = np.random.default_rng(p + q), 9
    terms, weights = rng.uniform(-0.8, 0.8, (n + 2, 1 + p + q)), rng.uniform(0.3, 3, n + 2)
    y, presample = jnp.asarray(rng.normal(size=n + 2)), jnp.asarray(rng.normal(size=p))
    gaps = np.array([0, 3, 4, 8])
    law = ARMASeries(
        presample, terms[:n, 0], terms[:n, 1 : 1 + p], terms[:n, 1 + p :], weights[:n] ** -0.5
    )

    def cost(values):
        return -law.log_prob(y[:n].at[gaps].set(values))

    def draw(normals):
        given = (jnp.asarray(terms), jnp.asarray(weights), y, jnp.isin(jnp.arange(n + 2), gaps))
        return draw_missing(normals, *given, presample, n)[gaps]

    covariance = np.linalg.inv(jax.jit(jax.hessian(cost))(jnp.zeros(4)))
    root = jax.jit(jax.jacfwd(draw))(jnp.zeros(n + 2))
    np.testing.assert_allclose(draw(jnp.zeros(n + 2)), -covariance @ jax.grad(cost)(jnp.zeros(4)))
    np.testing.assert_allclose(root @ root.T, covariance, atol=1e-12)
