import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxregimes as rg
from jaxregimes.kernels.numerics.splitmix import quick_key
from jaxregimes.kernels.transitions.finite_markov import draw_change_points
from jaxregimes.models.parts.regimes import standardise
from jaxregimes.models.sparse import sweep
from jaxregimes.models.sparse.model import SparseState
from jaxregimes.models.sparse.prior import StepPrior
from jaxregimes.models.sparse.target import StepTarget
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


def of_steps(model, move):
    """One move of the steps, and the draws from the prior that make a whole state of them."""

    def moved(key, state, data, hyper):
        move_key, latent_key, law_key = jax.random.split(quick_key(key), 3)
        inner, data = model.assembly, standardise(data, hyper)
        target = StepTarget(inner.equation.mean, StepPrior(model.shrinkage, hyper), data)
        steps, accepted = move(move_key, inner._steps(state, data), target)
        steps = sweep.move_latent(latent_key, steps, target)
        law = draw_change_points(law_key, steps.dates, data.n, hyper.stay, hyper.leave)
        path = target.path(steps)[None].astype(jnp.int8)
        return SparseState(steps.rows, steps.latent, path, law), accepted

    return moved


STEP_MOVES = {
    "breaks": lambda key, steps, target: sweep.move_breaks(key, steps, target, 4)[::2],
    "variances": lambda key, steps, target: sweep.move_variances_and_dates(
        key, steps, target.log_density(steps), target, 4
    )[:2],
    "terms": lambda key, steps, target: sweep.move_terms(key, steps, target, 1.0),
}


@pytest.mark.verify
@pytest.mark.parametrize("name", STEP_MOVES)
def test_each_sparse_move_alone(name):
    """On enough dates for a window's cells to be several wide, and with few changes of the mean,
    which would pin the breaks."""
    prior = rg.SparsePrior(0, 1.5, 1, 3, 2, 0.3, 0.2, 6, stay=25, leave=1.5)
    model = rg.SparseChangePointARMA(3, prior=prior)
    hyper = model.hyperparameters()._replace(penalty=np.array(-4.0))

    def statistics(sites):
        path, logs = sites["state_path"], jnp.log(sites["variance"])
        values = {"breaks": path[-1], "full": path[-1] == 3, "early": path[10]}
        values |= {"changes": (jnp.abs(jnp.diff(sites["variance"])) > 0.6).sum()}
        values |= {"first": logs[0], "last": logs[-1], "spread": logs.std()}
        return sparse_statistics(sites) | values

    move = of_steps(model, STEP_MOVES[name])
    assert not failures(geweke_z(model, statistics, n=40, hyper=hyper, steps=15, move=move))
