import jax.numpy as jnp
import numpy as np
import pytest

import jaxregimes as rg
from tests.support.arma import arma_statistics, lively_prior
from tests.support.geweke import failures, geweke_z

FINITE = lively_prior(rg.TransitionPrior(stay=2, leave=1.5))


@pytest.mark.verify
@pytest.mark.parametrize(
    "model",
    [
        rg.ARMA(2, 1, FINITE),
        rg.RandomWalk(rg.RandomWalkPrior(1.5, 3, 2)),
        rg.MarkovSwitchingARMA(3, 1, 1, "separate", FINITE),
        rg.MarkovSwitchingARMA(2, 1, 0, "joint", FINITE),
        rg.ChangePointARMA(2, 1, 1, FINITE),
    ],
    ids=lambda model: model.name,
)
def test_finite_models(model):
    assert not failures(geweke_z(model, arma_statistics, steps=40))


def sparse_statistics(sites):
    values = arma_statistics(sites)
    for name in ("step_1", "step_2"):
        large = jnp.abs(sites[name]) > 0.3
        values |= {f"{name} large {j}": large[j] for j in range(len(large))}
    values["used and large"] = (sites["state_path"][-1] > 0) & (jnp.abs(sites["step_1"][0]) > 0.3)
    return values


def sparse_case(shrinkage):
    """A mild random penalty and short regimes, so that spike and slab are both common."""
    prior = rg.SparsePrior(0, 1.5, 1, 3, 2, 1.5, 0.5, 2, gamma_shape=0.5, stay=5, leave=1.5)
    model = rg.SparseChangePointARMA(2, shrinkage=shrinkage, prior=prior)
    return model, model.hyperparameters()._replace(penalty=np.array(-2.7))


@pytest.mark.verify
@pytest.mark.parametrize("shrinkage", ["3mn", "2mu", "spike-slab", "normal-gamma"])
def test_sparse_model(shrinkage):
    model, hyper = sparse_case(shrinkage)
    assert not failures(geweke_z(model, sparse_statistics, hyper=hyper, steps=30))
    if shrinkage == "3mn":
        planted = hyper._replace(leave=np.array(1.7))
        assert failures(
            geweke_z(model, sparse_statistics, hyper=hyper, steps=30, sweep_hyper=planted)
        )
