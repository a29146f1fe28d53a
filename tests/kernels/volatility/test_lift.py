import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxregimes.kernels.paths.stretches import lay_out
from jaxregimes.kernels.volatility.lift import KeptDates, Lagged, Lifts
from jaxregimes.kernels.volatility.log_volatility import AR1

pytestmark = pytest.mark.usefixtures("x64")
N, CAPACITY, LEVEL, SCALE, FLOOR = 9, 11, 0.3, 0.4, 0.2
PATH, SQUARES, VARIANCES, POWERS = np.random.default_rng(0).random((4, 12))


def lifts_of(persistence, phase):
    dates = np.asarray(lay_out(jnp.asarray(phase), CAPACITY, 4))
    kept = KeptDates(SQUARES[dates], VARIANCES[dates], POWERS[dates] * (dates < N), FLOOR)
    path, masks = Lagged(PATH[dates], PATH[dates - 1]), ((dates == 0) * 1.0, (dates < N) * 1.0)
    return Lifts(AR1(LEVEL, persistence, SCALE), path, *masks, kept), dates


@pytest.mark.parametrize(("persistence", "phase"), [(0.9, 0.1), (0.99, 0.6), (-0.5, 0.9)])
def test_the_density_is_that_of_the_lifted_path(persistence, phase):
    (lifts, dates), gaps = lifts_of(persistence, phase), []
    lags = np.abs(np.subtract.outer(np.arange(N), np.arange(N)))
    prior = stats.multivariate_normal(
        np.full(N, LEVEL), SCALE**2 * persistence**lags / (1 - persistence**2)
    )
    for white in np.random.default_rng(1).normal(size=(2, *dates.shape)):
        lift, by_date = jax.jit(lifts.colour)(white), np.zeros(dates.size)
        by_date[dates] = lift.own
        assert not by_date[N:].any()
        fit = stats.norm.logpdf(SQUARES**0.5, 0, np.sqrt(VARIANCES * np.exp(by_date) + FLOOR))
        expected = prior.logpdf((PATH + by_date)[:N]) + (POWERS * fit)[:N].sum()
        gaps.append(float(jax.jit(lifts.log_density)(lift)) - expected)
    assert gaps[0] == pytest.approx(gaps[1], abs=1e-9)


def test_slopes_are_pulled_back_by_the_transpose():
    lifts, dates = lifts_of(0.9, 0.6)
    white, *slopes = np.random.default_rng(1).normal(size=(3, *dates.shape))
    (expected,) = jax.vjp(lifts.colour, white)[1](Lagged(*slopes))
    np.testing.assert_allclose(lifts.pull_back(Lagged(*slopes)), expected)
