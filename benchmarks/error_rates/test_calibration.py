import dataclasses

import numpy as np
import pytest

import jaxregimes as rg
from tests.support.arma import lively_prior
from tests.support.calibration import calibration_p_values, miscalibrated

# Priors with no location or scale taken from the data, under which short series often switch.
INFINITE = rg.InfiniteARMA(max_regimes=5, prior=lively_prior(rg.StickyPrior(stay=10)))
SPARSE = rg.SparseChangePointARMA(
    2, penalty=-2.7, prior=rg.SparsePrior(0, 1.5, 1, 3, 2, 1.5, 0.5, 2, stay=15, leave=1.5)
)
JUMPING = rg.ReversibleJumpHMM(4, prior=rg.HMMPrior(location=0, scale=1, rate_shape=2))
VOLATILITY = rg.StochasticVolatility(
    "ihmm",
    max_regimes=5,
    prior=dataclasses.replace(
        rg.VolatilityPrior(0, 1, persistence_a=20, vol_of_vol_scale=0.3),
        diversity_scale=1.0,
        concentration_scale=1.0,
    ),
)


@pytest.mark.parametrize("model", [INFINITE, SPARSE, JUMPING, VOLATILITY], ids=lambda m: m.name)
def test_the_truth_ranks_uniformly_among_the_draws(model):
    # Ranks need nearly independent draws, and the sparse model's breaks mix slowly.
    p_values = calibration_p_values(model, thin=200 if model is SPARSE else 30)
    print(len(p_values), "quantities; smallest p-value", np.min(list(p_values.values())))
    assert not miscalibrated(p_values)


def test_a_planted_mistake_is_caught():
    assert "log_likelihood" in miscalibrated(calibration_p_values(JUMPING, 30, temperature=0.7))
