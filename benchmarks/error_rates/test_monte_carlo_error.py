"""Errors that show only over many seeds, or build up over thousands of dates."""

import dataclasses
import itertools

import numpy as np
import pandas as pd
import pytest

import jaxregimes as rg
from jaxregimes.inference.evidence import pool_evidence
from jaxregimes.inference.smc import update_posterior
from jaxregimes.protocol import pad_series
from tests.models.volatility.test_filtering import MOVES, SIZES
from tests.models.volatility.test_stochastic import RETURNS
from tests.support.evidence import assert_same_posterior
from tests.support.exact_filters import bridged_score, exact_volatility_score, simulate_volatility

pytestmark = pytest.mark.filterwarnings("ignore::jaxregimes.ConvergenceWarning")


def test_the_standard_error_matches_the_spread_over_seeds():
    gdp = rg.datasets.load("us_gdp_growth")
    fits = [rg.fit(rg.MarkovSwitchingARMA(), gdp, particles=512, seed=seed) for seed in range(20)]
    table = pd.DataFrame([(fit.log_evidence, fit.log_evidence_se) for fit in fits])
    print("spread", table[0].std(), "reported", table[1].mean())
    assert 0.5 < table[1].mean() / table[0].std() < 2


@pytest.mark.parametrize(("seed", "degrees"), [(0, None), (1, None), (2, None), (3, None), (0, 8)])
def test_a_long_backtest_scores_as_the_exact_grid_does(seed, degrees):
    model = rg.StochasticVolatility("t" if degrees else "normal")
    y = simulate_volatility(seed, 8000, degrees=degrees)
    exact, exact_error = exact_volatility_score(model, y, 3000)
    result = rg.backtest({"m": model}, y, start=3000)
    ours, error = result.forecasts["log_score"].sum(), result.monte_carlo_error().iloc[0]
    print(f"exact {exact:.2f} ({exact_error:.2f}), backtest {ours:.2f} ({error:.2f})")
    assert abs(ours - exact) < min(1, 4 * np.hypot(error, exact_error))


@pytest.mark.parametrize(
    ("model", "first", "dates"),
    [
        (rg.MarkovSwitchingARMA(2, p=0, q=0), 3000, 8000),
        (rg.InfiniteHMM(max_regimes=6), 1500, 4500),
    ],
    ids=["ms-arma", "ihmm"],
)
def test_regime_models_backtest_and_update_as_an_exact_filter_does(model, first, dates):
    rng = np.random.default_rng(0)
    states = itertools.accumulate(rng.random(dates), lambda s, u: int(u < MOVES[s, 1]), initial=0)
    y = SIZES[list(states)[1:]] * rng.normal(size=dates)
    exact, result = bridged_score(model, y, first), rg.backtest({"m": model}, y, start=first)
    ours, error = result.forecasts["log_score"].sum(), result.monte_carlo_error().iloc[0]
    fit = rg.fit(model, y[:first], warmup=100, draws=64, thin=8)
    blank = dataclasses.replace(fit._posterior, log_evidence=np.zeros(8))
    later = update_posterior(model, blank, first, pad_series(y, 0), 0)
    updated = pool_evidence(later.log_evidence)[0]
    print(f"exact {exact:.2f}, backtest {ours:.2f} ({error:.2f}), update {updated:.2f}")
    assert ours == pytest.approx(exact, abs=1)
    assert updated == pytest.approx(exact, abs=1)


@pytest.mark.parametrize(("innovations", "thin"), [("ihmm", 40), ("dpm", 16)])
def test_beam_and_weak_limit_agree(innovations, thin):
    y = RETURNS[:150] * np.where(np.random.default_rng(1).random(150) < 0.1, 4, 1)
    weak, beam = (
        rg.fit(rg.StochasticVolatility(innovations, sampler=sampler), y, thin=thin)
        for sampler in ("weak-limit", "beam")
    )
    print(weak.summary()["mean"], beam.summary()["mean"])
    assert_same_posterior(weak, beam)
    assert beam.idata["sample_stats"]["capacity_acceptance"].mean() > 0.99
