from functools import partial

import numpy as np
import pytest

from jaxregimes.kernels.search import collapsed_filter
from jaxregimes.kernels.search.collapsed_filter import Regimes, Regression, search
from jaxregimes.models.core.chains import ChangePointChain, FiniteChain, TransitionHyper
from tests.support.arma import simulate_arma

pytestmark = pytest.mark.quick


def best(y, regressors, chain, switching, own_variances=False):
    urn = partial(chain.next_chances, TransitionHyper(50.0, 1.0))
    regimes = Regimes(chain.states, urn, np.array(switching), own_variances, 0.0, 40)
    regression = Regression(y, regressors, np.full(len(switching), 4.0), 1.0)
    found = search(np.random.default_rng(0), regression, regimes, 100)
    assert [own.path.max() for own in found] == list(range(chain.states))
    return max(found, key=lambda own: own.log_weight)


def test_it_finds_a_recurring_slope_beside_a_constant_one_and_skips_gaps():
    rng, path = np.random.default_rng(0), np.repeat([0, 1, 0, 1], 40)
    x = 1 + rng.normal(size=(160, 2)) / 2
    y = 3 * path * x[:, 0] - 2 * x[:, 1] + rng.normal(size=160) / 2
    y[[10, 100]] = np.nan
    found = best(y, x, FiniteChain(2), [True, False])
    assert (found.path != path).sum() <= 2
    np.testing.assert_allclose(found.coefficients, [[0, -2], [3, -2]], atol=0.3)
    assert found.log_variances[-1] == pytest.approx(np.log(0.25), abs=0.5)


def test_it_finds_breaks_in_an_ma_term_and_in_a_variance():
    y = simulate_arma(
        0, 450, ma=np.repeat([0.8, -0.6, -0.6], 150), variance=np.repeat([1, 1, 16], 150)
    )
    found = best(y, np.ones((450, 1)), ChangePointChain(3), [True, True], own_variances=True)
    np.testing.assert_allclose(np.flatnonzero(np.diff(found.path)) + 1, [150, 300], atol=10)
    np.testing.assert_allclose(found.coefficients[:, 1], [0.8, -0.6, -0.6], atol=0.25)


def test_resampling_makes_no_copies_keeps_weights_unbiased_and_spares_a_light_stratum():
    rng, strata = np.random.default_rng(0), np.repeat([0, 1], 20)
    logs, totals = 2 * rng.normal(size=40) - 50 * strata, np.zeros(40)
    for _ in range(8000):
        kept, weights = collapsed_filter._survivors(rng, logs, strata, 16)
        assert len(set(kept)) == 16
        assert strata[kept].sum() >= 7
        totals[kept] += np.exp(weights - logs[kept])
    np.testing.assert_allclose(totals / 8000, 1, atol=0.2)
