from dataclasses import dataclass

import numpy as np
import pytest

import jaxregimes as rg
from jaxregimes.models.parts.equation import Equation
from tests.support.arma import arma_statistics, lively_prior
from tests.support.geweke import failures, geweke_z

LIVELY = lively_prior(rg.StickyPrior(2, 2, 3, 1, 3, 1.5))
DEFAULT = rg.InfiniteARMA(max_regimes=3, prior=LIVELY)


def test_sweep_keeps_the_joint_distribution_of_the_program():
    assert not failures(geweke_z(DEFAULT, arma_statistics))


def test_a_planted_mistake_is_caught():
    hyper = DEFAULT.hyperparameters()
    wrong = hyper._replace(chains=hyper.chains._replace(stay=np.array([2.3, 2.0])))
    assert "mean_stickiness" in failures(geweke_z(DEFAULT, arma_statistics, sweep_hyper=wrong))


@pytest.mark.verify
@pytest.mark.parametrize(("p", "q", "switching"), [(2, 2, "joint"), (2, 0, "separate")])
def test_other_orders(p, q, switching):
    model = rg.InfiniteARMA(p, q, switching=switching, max_regimes=3, prior=LIVELY)
    assert not failures(geweke_z(model, arma_statistics, steps=60))


@dataclass(frozen=True)
class SplitsAlone(rg.InfiniteARMA):
    """A class of its own, so that its sweep is compiled afresh."""


@pytest.fixture
def no_path_draws(monkeypatch):
    """On so few dates, they would wash out much of a mistake in the splits."""
    monkeypatch.setattr(Equation, "move_path", lambda self, key, regimes, *_: (regimes.paths, {}))


@pytest.mark.verify
@pytest.mark.usefixtures("no_path_draws")
@pytest.mark.parametrize("switching", ["separate", "joint"])
def test_splits_and_merges_with_no_other_move_of_the_paths(switching):
    model = SplitsAlone(switching=switching, max_regimes=4, prior=LIVELY)
    assert not failures(geweke_z(model, arma_statistics, steps=60))
