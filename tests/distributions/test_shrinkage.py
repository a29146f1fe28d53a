import jax
import numpy as np
import pytest
from scipy import integrate, special, stats

from jaxregimes.distributions import NormalGamma, SpikeAndSlab, ThreeNormals, TwoUniforms

PENALTY = -3.0
LAWS = {
    "2mu": lambda: TwoUniforms(1.0, 10.0, PENALTY),
    "3mn": lambda: ThreeNormals(1.0, 0.1, 2.0, PENALTY),
    "spike-slab": lambda: SpikeAndSlab(1.0, 0.1, 2.0, PENALTY),
    "truncated 2mu": lambda: TwoUniforms(1.0, 10.0, PENALTY).truncated(-0.3, 2.0),
    "truncated 3mn": lambda: ThreeNormals(1.0, 0.1, 2.0, PENALTY).truncated(-0.05, 3.0),
    "normal-gamma": lambda: NormalGamma(1.5, 0.7),
}


@pytest.fixture(autouse=True)
def double_precision():
    """Rank promotion stays on: distributions broadcast over batches by design."""
    with jax.enable_x64(True):
        yield


@pytest.mark.parametrize("name", LAWS)
def test_the_density_is_normalised_and_draws_follow_it(name):
    grid = np.linspace(-14, 14, 56_001)
    density, draws = jax.jit(
        lambda x: (LAWS[name]().log_prob(x), LAWS[name]().sample(jax.random.key(0), (20_000,)))
    )(grid)
    cdf = integrate.cumulative_trapezoid(np.exp(density), grid, initial=0)
    assert cdf[-1] == pytest.approx(1, abs=2e-3)
    assert stats.kstest(draws, lambda x: np.interp(x, grid, cdf)).pvalue > 1e-3


@pytest.mark.parametrize("name", ["2mu", "3mn", "spike-slab"])
def test_a_change_costs_the_penalty(name):
    at_zero, at_threshold = jax.jit(lambda x: LAWS[name]().log_prob(x))(np.array([0.0, 1.0]))
    assert at_threshold - at_zero == pytest.approx(PENALTY)


@pytest.mark.parametrize("shape", [0.1, 3.0])
def test_normal_gamma_matches_the_bessel_form(shape):
    x, order, scale = np.array([1e-4, 0.5, 30.0]), shape - 0.5, 2.0
    bessel = 2 * (x**2 * scale / 2) ** (order / 2) * special.kv(order, x * np.sqrt(2 / scale))
    expected = bessel / np.sqrt(2 * np.pi) / special.gamma(shape) / scale**shape
    np.testing.assert_allclose(jax.jit(NormalGamma(shape, scale).log_prob)(x), np.log(expected))
