import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxregimes.kernels.metropolis.manifold_mala import Geometry, manifold_mala
from jaxregimes.kernels.metropolis.scalar_walk import scalar_walk
from jaxregimes.kernels.numerics import linalg
from jaxregimes.kernels.numerics.variates import log_dirichlet, log_gamma
from jaxregimes.kernels.regression.arma_errors import arma_errors, regime_geometry
from jaxregimes.kernels.regression.arma_forecast import arma_future

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize("shape", [1e-10, 0.02, 0.7, 1.0, 4.5, 20_000.0])
def test_log_gamma_has_the_gamma_law(shape):
    draws = jax.jit(log_gamma)(jax.random.key(1), jnp.full(200_000, shape))
    assert stats.kstest(draws, stats.loggamma(shape).cdf).pvalue > 1e-3


def test_log_dirichlet_is_finite_at_zero_concentration():
    logs = jax.jit(log_dirichlet)(jax.random.key(0), jnp.array([0.0, 1e-300, 2.0]))
    assert np.isfinite(logs).all()
    assert logs[2] == 0


def test_small_linear_algebra_matches_numpy():
    rng = np.random.default_rng(0)
    half, vector = rng.normal(size=(5, 8)), rng.normal(size=5)
    root = linalg.cholesky(jnp.asarray(half @ half.T))
    np.testing.assert_allclose(root, np.linalg.cholesky(half @ half.T))
    solved = linalg.solve_upper(root, linalg.solve_lower(root, jnp.asarray(vector)))
    np.testing.assert_allclose(solved, np.linalg.solve(half @ half.T, vector))


def test_scalar_walk_samples_a_skewed_target():
    uniforms = np.random.default_rng(0).random((100, 2, 20_000))
    walk = jax.jit(lambda u: scalar_walk(u, jnp.zeros(20_000), lambda x: 2 * x - jnp.exp(x), 1.5))
    assert stats.kstest(walk(uniforms), stats.loggamma(2).cdf).pvalue > 1e-3


def test_manifold_mala_samples_a_skewed_target_with_a_moving_metric():
    def geometry(x):  # x[0] is the log of a Gamma(2), and x[1] is normal around it
        def log_density(x):
            return 2 * x[0] - jnp.exp(x[0]) - (x[1] - x[0]) ** 2 / 2

        metric = jnp.array([[1.3 + jnp.exp(x[0]), -1.0], [-1.0, 1.0]])
        return Geometry(*jax.value_and_grad(log_density)(x), metric)

    keys = jax.random.split(jax.random.key(0), 20_000)
    move = jax.vmap(lambda key: manifold_mala(key, jnp.zeros(2), geometry, 1.2, steps=80)[0])
    draws = np.asarray(jax.jit(move)(keys))
    assert stats.kstest(draws[:, 0], stats.loggamma(2).cdf).pvalue > 1e-3
    assert stats.kstest(draws[:, 1] - draws[:, 0], stats.norm.cdf).pvalue > 1e-3


@pytest.mark.parametrize("q", [0, 2])
def test_regime_geometry_matches_automatic_derivatives(q):
    rng, dates = np.random.default_rng(q), 12
    y, weights = jnp.asarray(rng.uniform(0.2, 2, (2, dates)))
    regressors, inside = jnp.asarray(rng.normal(size=(dates, 2))), rng.random((dates, 2 + q)) < 0.6
    at, *others = jnp.asarray(rng.uniform(-0.5, 0.5, (1 + dates, 2 + q)))

    def errors(x):
        terms = jnp.where(inside, x[None], jnp.stack(others))
        return arma_errors(y - (regressors * terms[:, :2]).sum(axis=1), terms[:, 2:], dates)

    found = regime_geometry(at, inside, jnp.stack(others), y, regressors, weights, dates)
    jacobian = jax.jacfwd(errors)(at)
    assert found.log_density == pytest.approx(-(weights * errors(at) ** 2).sum() / 2)
    np.testing.assert_allclose(found.gradient, -(weights * errors(at)) @ jacobian)
    np.testing.assert_allclose(found.metric, jacobian.T @ (weights[:, None] * jacobian))


def test_future_moments_match_a_plain_recursion():
    rng, horizon = np.random.default_rng(0), 5
    terms, variances = rng.uniform(-0.7, 0.7, (horizon, 5)), rng.uniform(0.5, 2, horizon)
    values, errors = np.array([1.0, -0.5]), np.array([0.4, 0.2])

    def path(normals):
        ys, es = list(values), list(errors)
        for row, shock in zip(terms, normals * np.sqrt(variances), strict=True):
            ys, es = [row @ [1, *ys[:2], *es[:2]] + shock, *ys], [shock, *es]
        return np.array(ys[:horizon][::-1])

    normals, centre = rng.normal(size=horizon), path(np.zeros(horizon))
    draws, mean, variance = arma_future(normals, terms, variances, values, errors)
    np.testing.assert_allclose(draws, path(normals))
    np.testing.assert_allclose(mean, centre)
    np.testing.assert_allclose(variance, sum((path(e) - centre) ** 2 for e in np.eye(horizon)))
