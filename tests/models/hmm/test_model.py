import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxregimes as rg
from jaxregimes.inference import particles
from jaxregimes.models.hmm.jumps import MOVES
from jaxregimes.protocol import pad_series
from jaxregimes.runtime.compiled import make_seeds
from tests.support.geweke import failures, geweke_z

TEN_POINTS = [0.1, -0.3, 0.2, 2.1, 1.7, 2.4, 0.0, -0.2, 1.9, 0.3]
pytestmark = pytest.mark.filterwarnings("ignore:state_regimes is:jaxregimes.ConvergenceWarning")


@pytest.fixture(scope="module")
def ten_point_fit():
    return rg.fit(rg.ReversibleJumpHMM(4, prior="paper"), TEN_POINTS, draws=3000)


def test_the_exact_ten_point_case(ten_point_fit):
    exact = [0.039, 0.338, 0.338, 0.285]  # by importance sampling from the prior
    np.testing.assert_allclose(ten_point_fit.regime_counts()["state"], exact, atol=0.02)
    rates = ten_point_fit.idata["sample_stats"].to_dataset().mean()
    assert all(
        0.01 < rates[f"{move}_acceptance"] < 1 for move in ("split", "variance_split", "birth")
    )


def test_reweighting_to_another_prior(ten_point_fit):
    uniform, weights = ten_point_fit.regime_counts()["state"], np.array([8, 4, 2, 0])
    expected = uniform * weights / (uniform * weights).sum()
    pd.testing.assert_series_equal(ten_point_fit.regime_counts(prior=weights)["state"], expected)
    with pytest.raises(rg.InputError, match="from 1 to 4"):
        ten_point_fit.regime_counts(prior=[1, 1])


def test_results_given_the_number_of_regimes(ten_point_fit, tmp_path):
    fit = ten_point_fit
    means = fit.regimes(count=2).xs("intercept", level="parameter")["50%"]
    np.testing.assert_allclose(means, [0.1, 1.9], atol=0.25)
    np.testing.assert_allclose(fit.transition_matrix(count=3).sum(axis=1), 1)
    smoothed = fit.regime_probability("state", 2)
    np.testing.assert_allclose(
        smoothed, fit._relabelled("state", 2)["state"].probability, atol=0.03
    )
    given = [fit.forecast(1, regimes=k).cdf(1.0).iloc[0] for k in (1, 2, 3, 4)]
    averaged = fit.regime_counts()["state"] @ given
    assert fit.forecast(1).cdf(1.0).iloc[0] == pytest.approx(averaged, abs=0.02)
    fit.save(tmp_path / "fit.nc")
    assert rg.load(tmp_path / "fit.nc").model == fit.model


def count_z_without_likelihood(model, chains=12_000):
    """Short chains from exact prior draws: any error in a move's ratio makes the count drift."""
    data = pad_series(np.array(TEN_POINTS), 0)._replace(temperature=np.float64(0))
    hyper, seeds = model.hyperparameters(), make_seeds(0, count=chains)
    before = particles.draw_start(model, seeds, data, hyper)
    after = particles.move(model, seeds[0] + 1, before, data, hyper, {}, 60)[0]
    assert (after.size != before.size).mean() > 0.3
    share = 1 / model.max_regimes
    shares = np.bincount(after.size, minlength=model.max_regimes + 1)[1:] / chains
    return np.abs(shares - share).max() / np.sqrt(share * (1 - share) / chains)


@pytest.mark.verify
@pytest.mark.parametrize("zero_mean", [False, True])
@pytest.mark.parametrize("move", MOVES)
def test_each_move_alone_keeps_the_count_uniform_with_the_likelihood_off(move, zero_mean):
    assert count_z_without_likelihood(rg.ReversibleJumpHMM(5, zero_mean, moves=move)) < 3.5


def statistics(sites):
    """Of the path and of the regimes it visits, since the labels mean nothing."""
    path, matrix, y = sites["state_path"], sites["state_transition"], sites["y"]
    values = {f"count {k}": sites["regimes"] == k for k in (1, 2, 3)}
    for name in ("spread", "rate", "intercept", "variance", "y"):
        squashed = jnp.arctan(sites[name]).ravel()
        values |= {name: squashed[-1], f"{name} size": (squashed**2).mean()}
    return values | {
        "switches": (path[1:] != path[:-1]).mean(),
        "first move": matrix[path[0], path[1]],
        "into the first state": matrix[path[-1], path[0]],
        "fit": (jnp.arctan((y - sites["intercept"]) / jnp.sqrt(sites["variance"])) ** 2).mean(),
    }


@pytest.mark.verify
@pytest.mark.parametrize("zero_mean", [False, True])
def test_sweep_keeps_the_joint_distribution_of_the_program(zero_mean):
    prior = rg.HMMPrior(0, 2, 3, 3, 2.5, 2, 2, 0.3, concentration=0.8)
    assert not failures(
        geweke_z(rg.ReversibleJumpHMM(3, zero_mean, prior=prior), statistics, steps=40)
    )


def simulate(means, scales, n=600, stay=0.96):
    rng, count = np.random.default_rng(0), len(means)
    hops = (rng.random(n) > stay) * rng.integers(1, max(count, 2), n)
    path = hops.cumsum() % count
    return np.take(means, path) + np.take(scales, path) * rng.normal(size=n)


@pytest.mark.extended
@pytest.mark.parametrize(
    ("means", "scales"),
    [([0], [1]), ([0, 0], [1, 3]), ([0, 0, 0], [1, 4, 16]), ([0, 0, 5, -5], [1, 4, 1, 1])],
)
def test_it_recovers_the_number_of_regimes(means, scales):
    fit = rg.fit(rg.ReversibleJumpHMM(), simulate(means, scales), draws=400)
    print(fit.regime_counts()["state"].round(2).tolist(), fit.diagnostics)
    assert fit.regime_counts()["state"].idxmax() == len(means)


@pytest.mark.verify
def test_count_probabilities_agree_with_the_evidence_at_each_count():
    y = simulate([0, 1], [1, 2], n=100)
    fixed = rg.compare(
        {k: rg.fit(rg.ReversibleJumpHMM(3, regimes=k), y, particles=16_384) for k in (1, 2, 3)}
    )
    jumped = rg.fit(rg.ReversibleJumpHMM(3), y, draws=3000).regime_counts()["state"]
    print(fixed, jumped)
    np.testing.assert_allclose(jumped, fixed["probability"].sort_index(), atol=0.05)
