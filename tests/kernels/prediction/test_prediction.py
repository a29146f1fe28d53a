import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from jaxregimes.kernels.prediction.log_variance import predict_log_variance
from jaxregimes.kernels.prediction.mixtures import error_tail
from jaxregimes.kernels.volatility.log_volatility import AR1

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize("degrees", [2.05, 3.0, 8.0, 60.0])
def test_the_series_for_student_tails_gives_residuals_to_a_hundredth(degrees):
    t = np.geomspace(1e-3, 1e3, 200)
    ours = error_tail(t**2 * (degrees - 2) / degrees, np.float64(degrees))
    np.testing.assert_allclose(
        special.ndtri(ours), special.ndtri(stats.t.sf(t, degrees)), atol=0.01
    )


def test_the_log_variance_filter_is_near_a_fine_grids():
    """To a thousandth of a nat a date, where models are told apart by hundredths."""
    rng, (level, persistence, scale), n = np.random.default_rng(0), (0.3, 0.95, 0.25), 1000
    process = AR1(*map(np.float64, (level, persistence, scale)))
    y = np.exp(np.asarray(process.simulate(jnp.asarray(rng.normal(size=n)))) / 2) * rng.normal(
        size=n
    )
    grid, exact = level + np.linspace(-6, 6, 400), []
    moves = stats.norm.pdf(grid, level + persistence * (grid[:, None] - level), scale)
    shares = stats.norm.pdf(grid, level, scale / np.sqrt(1 - persistence**2))
    for joint in stats.norm.pdf(y[:, None], 0, np.exp(grid / 2)):
        joint *= shares / shares.sum()
        exact.append(np.log(joint.sum()))
        shares = joint @ moves / joint.sum()
    none, squares = jnp.zeros(1), jnp.asarray(y[:, None] ** 2)
    weights, logs = predict_log_variance(process, none, none[None], none, squares, None, 0.0, n)
    densities = stats.norm.pdf(y[:, None, None], 0, np.exp(np.asarray(logs) / 2))
    errors = np.log((np.asarray(weights) * densities).sum(axis=(1, 2))) - exact
    assert abs(errors.mean()) < 0.001 and errors.std() < 0.02
