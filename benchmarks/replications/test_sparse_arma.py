"""The sparse change-point ARMA on its paper's series and on simulated designs, five seeds each."""

import numpy as np
import pandas as pd
import pytest

import jaxregimes as rg
from tests.support.arma import simulate_arma
from tests.support.data import growth, levels

pytestmark = pytest.mark.filterwarnings("ignore::jaxregimes.ConvergenceWarning")


BOTH_PRIORS = pytest.mark.parametrize("shrinkage", ["3mn", "2mu"])


LATE = np.arange(210) >= 110


def five_seeds(model, y, level_shift=False):
    """The fits, and per seed the probability that each parameter changed.

    An eighth of the default particles, for speed. A shift in level competes with a near unit root,
    and groups of 32 often miss it (and say so), so there they go into fewer, larger groups.
    """
    groups = 2 if level_shift else 8
    fits = [rg.fit(model, y, particles=256, chains=groups, seed=seed) for seed in range(5)]
    changed = pd.DataFrame([1 - fit.regime_counts().loc[1] for fit in fits])
    print(changed.agg(["min", "max"]).round(2), [fit.configurations().index[0] for fit in fits])
    return fits, changed


@BOTH_PRIORS
def test_the_papers_gdp_sample(shrinkage):
    y = growth("us_gdp_2011.csv").loc["1959-04":]
    fits, changed = five_seeds(rg.SparseChangePointARMA(shrinkage=shrinkage, prior="paper"), y)
    assert (changed[["intercept", "ar1"]] < 0.2).all().all()
    for fit in fits:
        assert fit.breaks().query("group == 'variance'")["date"].iloc[0].year in (1983, 1984)


@BOTH_PRIORS
def test_the_t_bill_changes_in_its_variance(shrinkage):
    y = levels("us_tbill_3m.csv").loc["1947-08":"2002-12"]
    for fit in five_seeds(rg.SparseChangePointARMA(13, shrinkage=shrinkage, prior="paper"), y)[0]:
        modal = fit.regime_counts().idxmax()
        assert modal["variance"] >= 7
        assert (modal.drop("variance") - 1).sum() <= 2


@BOTH_PRIORS
@pytest.mark.parametrize(
    ("design", "expected"),
    [
        ({"intercept": 1.5 * LATE, "ar": 0.3}, ["intercept"]),
        ({"ar": np.where(LATE, 0.8, -0.3)}, ["ar1"]),
        ({"ar": 0.5, "variance": 1 + 5 * LATE}, ["variance"]),
        ({}, []),
    ],
    ids=["intercept", "ar", "variance", "white noise"],
)
def test_it_names_the_one_parameter_that_changed(design, expected, shrinkage):
    y = simulate_arma(0, 210, **design)
    changed = five_seeds(
        rg.SparseChangePointARMA(shrinkage=shrinkage), y, expected == ["intercept"]
    )[1]
    assert all(list(row.index[row > 0.5]) == expected for _, row in changed.iterrows())


@BOTH_PRIORS
def test_it_finds_the_fall_of_the_nile(shrinkage):
    for fit in five_seeds(
        rg.SparseChangePointARMA(shrinkage=shrinkage), rg.datasets.load("nile"), True
    )[0]:
        (found,) = fit.breaks().itertuples()
        assert found.group == "intercept"
        assert 1897 <= found.date.year <= 1901
