import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro.infer import Predictive
from numpyro.infer.util import log_density

import jaxregimes as rg
from jaxregimes.models.parts.mean_equation import MeanEquation
from jaxregimes.protocol import pad_series
from tests.support.arma import NINE_POINTS

# By importance sampling from the prior, good to 0.01.
EXACT = pd.DataFrame(
    {"mean": [0.881, 0.097, 0.018, 0.003], "variance": [0.764, 0.181, 0.045, 0.009]}, [1, 2, 3, 4]
)


def gap_to_exact(persistence):
    model = rg.InfiniteARMA(persistence=persistence, prior="paper")
    counts = rg.fit(model, NINE_POINTS, draws=4000).regime_counts()
    return (counts.loc[1:4] - EXACT).abs().max().max()


@pytest.mark.verify
def test_the_exact_nine_point_case():
    assert gap_to_exact("ms") < 0.02  # 0.01 for the reference, and three standard errors of ours
    assert gap_to_exact("cp") > 0.1  # a planted mistake


def test_white_noise_has_one_regime_and_no_break():
    fit = rg.fit(rg.InfiniteARMA(), np.random.default_rng(0).normal(size=200))
    assert (fit.regime_counts().loc[1] > 0.9).all()
    assert fit.breaks().empty
    assert str(fit).count("did not change") == 2


def test_units_do_not_matter(gdp, gdp_fit):
    rescaled = rg.fit(rg.InfiniteARMA(), 1000 * gdp + 50)
    breaks = rescaled.breaks()
    breaks[["change", "change_low", "change_high"]] /= 1000**2  # of the variance
    pd.testing.assert_frame_equal(breaks, gdp_fit.breaks(), atol=0.02)
    levels = [0.05, 0.5, 0.95]
    expected = gdp_fit.forecast(8).quantile(levels)
    np.testing.assert_allclose(
        (rescaled.forecast(8).quantile(levels) - 50) / 1000, expected, atol=0.03
    )


@pytest.mark.filterwarnings("ignore::jaxregimes.ConvergenceWarning")
def test_ties_do_not_collapse_a_regime():
    y = np.concatenate([np.zeros(100), np.random.default_rng(0).normal(size=100)])
    fit = rg.fit(rg.InfiniteARMA(), y, draws=200)
    assert fit.paths()["variance"].min() > 1e-12
    assert 100 in fit.breaks().query("group == 'variance'")["date"].tolist()


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    ("p", "q", "switching"),
    [pytest.param(2, 2, "separate", marks=pytest.mark.verify), (0, 0, "joint")],
)
def test_likelihood_is_the_programs(p, q, switching, gdp):
    model, y = rg.InfiniteARMA(p, q, "ms", switching, 4), 30 + 5 * gdp.to_numpy()[:40]
    data, hyper = pad_series(y, p), model.hyperparameters(y)
    state = jax.jit(model.draw_prior)(jax.random.key(1), data, hyper)
    with jax.numpy_rank_promotion("allow"):
        total, trace = log_density(model.program, (y,), {}, model.sites(state, 40 - p, hyper))
        expected = trace["y"]["fn"].log_prob(y[p:])
    assert np.isfinite(total)
    assert jax.jit(model.log_likelihood)(state, data, hyper)[: 40 - p].sum() == pytest.approx(
        expected
    )


@pytest.mark.verify
def test_program_runs_under_predictive_in_single_precision():
    draws = Predictive(rg.InfiniteARMA().program, num_samples=50)(jax.random.key(0), n=30)
    assert draws["y"].shape == (50, 30)
    assert np.isfinite(draws["y"]).all()


@pytest.mark.usefixtures("x64")
def test_any_free_values_are_stationary_and_invertible():
    terms = MeanEquation(3, 4).terms(
        jax.numpy.asarray(np.random.default_rng(0).normal(0, 4, (200, 8)))
    )
    for row in np.asarray(terms):
        assert np.abs(np.roots([1, *-row[1:4]])).max() < 1
        assert np.abs(np.roots([1, *row[4:]])).max() < 1


def test_models_are_frozen_and_hashable():
    assert len({rg.InfiniteARMA(np.int64(2)), rg.InfiniteARMA(p=2)}) == 1
    with pytest.raises(dataclasses.FrozenInstanceError):
        rg.InfiniteARMA().p = 2


@pytest.mark.parametrize(
    "options",
    [
        {"p": -1},
        {"q": 1.5},
        {"p": True},
        {"persistence": "fast"},
        {"switching": "seperate"},
        {"max_regimes": 1},
        {"max_regimes": 500},
        {"prior": "flat"},
        {"prior": {"scale": 1}},
    ],
)
def test_impossible_options_are_refused_by_name(options):
    with pytest.raises(rg.InputError, match=next(iter(options))):
        rg.InfiniteARMA(**options)


def test_impossible_priors_are_refused():
    with pytest.raises(rg.InputError, match="scale"):
        rg.ARMAPrior(scale=0)
    with pytest.raises(rg.InputError, match="stay"):
        rg.StickyPrior(stay=float("nan"))
