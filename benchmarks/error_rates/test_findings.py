"""How often advice and findings are right, over many simulated series."""

import numpy as np
import pytest

import jaxregimes as rg
from jaxregimes.results.checks.table import failures
from tests.support import cases
from tests.support.cases import DATES, noise

pytestmark = pytest.mark.filterwarnings("ignore::jaxregimes.ConvergenceWarning")
SHORT = {"chains": 2, "warmup": 50, "draws": 100}
POISSON = rg.Segments(family="poisson")


@pytest.mark.parametrize(
    ("make", "right"),
    [
        (cases.seasonal, lambda model: model.season == 12),
        (cases.counts, lambda model: model == POISSON),
        (cases.spiked, lambda model: model == rg.InfiniteARMA(innovations="t")),
        (cases.trending, lambda model: model.trend and model.season is None),
        (lambda seed: np.append(noise(seed)[:99], 2 + noise(seed)[99:]), lambda m: not m.trend),
    ],
    ids=["season", "counts", "spike", "trend", "step"],
)
def test_a_suggestion_is_right_nine_times_in_ten(make, right):
    hits = sum(bool(right(rg.suggest(make(seed)))) for seed in range(20))
    print(hits, "of 20")
    assert hits >= 18


@pytest.mark.parametrize("date", [100, 196])
def test_a_spike_is_named_nine_times_in_ten(date):
    series = (noise(seed) + (10 + 2 * seed) * (date == DATES) for seed in range(20))
    named = ["outliers" in failures(rg.fit(rg.InfiniteARMA(), y, **SHORT).check()) for y in series]
    print(sum(named), "of 20")
    assert sum(named) >= 18


def test_white_noise_seldom_breaks():
    panel = np.random.default_rng(0).normal(size=(20, 200))
    assert sum(len(rg.fit(rg.InfiniteARMA(), y).breaks()) for y in panel) <= 1
