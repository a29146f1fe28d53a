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
from tests.support.arma import NINE_POINTS, simulate_arma
from tests.support.data import growth

# By importance sampling from the prior, good to 0.01.
EXACT = pd.DataFrame(
    {"mean": [0.881, 0.097, 0.018, 0.003], "variance": [0.764, 0.181, 0.045, 0.009]}, [1, 2, 3, 4]
)


def gap_to_exact(persistence):
    model = rg.InfiniteARMA(persistence=persistence, prior="paper")
    counts = rg.fit(model, NINE_POINTS, draws=4000).regime_counts()
    return (counts.loc[1:4] - EXACT).abs().max().max()


def test_the_exact_nine_point_case():
    assert gap_to_exact("ms") < 0.02  # 0.01 for the reference, and three standard errors of ours
    assert gap_to_exact("cp") > 0.1  # a planted mistake


@pytest.mark.verify
def test_gdp_agrees_with_an_independent_implementation():
    y = growth("us_gdp_2014.csv")
    cp = rg.fit(rg.InfiniteARMA(prior="paper"), y)
    assert cp.regime_counts().loc[1, "mean"] == pytest.approx(1.00, abs=0.07)
    assert cp.regime_counts().loc[2, "variance"] == pytest.approx(0.92, abs=0.07)
    variance = cp.paths()["variance"].sel(quantile=0.5, time=["1975-01-01", "1995-01-01"])
    np.testing.assert_allclose(variance, [1.20, 0.31], atol=0.02)
    ms = rg.fit(rg.InfiniteARMA(persistence="ms", prior="paper"), y, draws=4000).regime_counts()
    assert ms.loc[1, "mean"] == pytest.approx(0.82, abs=0.07)
    assert ms["variance"].idxmax() == 4


MIDDLE = (np.arange(300) >= 99) & (np.arange(300) < 199)
# Carpantier and Dufays (2014), Table 4.
DESIGNS = {
    "intercept": {"intercept": np.where(MIDDLE, -0.5, 1.5), "ar": 0.8, "ma": 0.5},
    "ar": {"intercept": 0.5, "ar": np.where(MIDDLE, 0.9, 0.5), "ma": 0.2},
    "ma": {"intercept": 0.5, "ar": 0.8, "ma": np.where(MIDDLE, -0.2, 0.5)},
    "variance": {"intercept": 0.5, "ar": 0.8, "ma": 0.2, "variance": np.where(MIDDLE, 2.5, 1.0)},
}


@pytest.mark.verify
@pytest.mark.filterwarnings("ignore::jaxregimes.ConvergenceWarning")
@pytest.mark.parametrize("design", DESIGNS)
def test_the_simulated_designs_put_the_change_in_the_right_group(design):
    """A sample of 300 often holds too little evidence to pay for two switches under the paper's
    prior: the variance design's likelihood ratio at the true dates is 10 to 13 in four of these
    five. So short samples must not blame the wrong group, and one three times as long must find
    the change."""
    right, wrong = ("variance", "mean") if design == "variance" else ("mean", "variance")

    def apart(seed, stretch):
        parameters = {
            k: np.repeat(v, stretch) if np.ndim(v) else v for k, v in DESIGNS[design].items()
        }
        y = simulate_arma(seed, 300 * stretch, **parameters)
        fit = rg.fit(rg.InfiniteARMA(prior="paper-2014"), y, draws=300)
        return 1 - fit.same_regime(50 * stretch, 150 * stretch)

    short, long = pd.DataFrame([apart(seed, 1) for seed in range(5)]), apart(0, 3)
    print(design, short.round(2).to_dict("list"), long.round(2).to_dict())
    assert short[wrong].max() < 0.5 < short[right].max()
    assert long[right] > 0.9 > 0.1 > long[wrong]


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
    state = jax.jit(model.start)(jax.random.key(1), data, hyper)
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
