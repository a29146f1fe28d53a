import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import jaxregimes as rg
from tests.support.arma import NINE_POINTS, simulate_arma
from tests.support.data import growth, levels
from tests.support.evidence import assert_evidence, prior_sampling_evidence

pytestmark = pytest.mark.filterwarnings("ignore::jaxregimes.ConvergenceWarning")
BOTH_PRIORS = pytest.mark.parametrize("shrinkage", ["3mn", "2mu"])
LATE = np.arange(210) >= 110


@pytest.fixture(scope="module")
def sparse_fit(gdp):
    return rg.fit(rg.SparseChangePointARMA(), gdp, particles=256)


def test_on_gdp_only_the_variance_changed(sparse_fit):
    assert sparse_fit.settings["method"] == "smc"
    assert list(sparse_fit.regime_counts()) == ["intercept", "ar1", "ma1", "variance"]
    assert sparse_fit.configurations().index[0] == "{1,1,1,2}"
    (found,) = sparse_fit.breaks().itertuples()
    assert found.group == "variance"
    assert 1982 <= found.date.year <= 1984
    assert (sparse_fit.change_table().iloc[:, 1] == "no change").tolist() == [True] * 3 + [False]


def test_it_saves_forecasts_and_plots(sparse_fit, tmp_path):
    sparse_fit.save(tmp_path / "fit.nc")
    opened = rg.load(tmp_path / "fit.nc")
    assert opened.log_evidence == sparse_fit.log_evidence
    assert opened.paths().equals(sparse_fit.paths())
    assert opened.forecast(8).mean.between(0.2, 1).all()
    assert len(opened.plot().axes) == 6
    plt.close("all")


@pytest.mark.parametrize("options", [{"penalty": 3}, {"shrinkage": "lasso"}, {"max_breaks": 0}])
def test_impossible_options_are_refused(options):
    with pytest.raises(rg.InputError, match=next(iter(options))):
        rg.SparseChangePointARMA(**options)


@pytest.mark.verify
def test_a_heavier_penalty_leaves_fewer_regimes(gdp):
    result = rg.penalty_sensitivity(rg.SparseChangePointARMA(), gdp, [-15, -3], particles=256)
    unchanged = result.table.xs(1, level="regimes")["ma1"]
    assert unchanged[-15] > 0.9 > unchanged[-3]
    assert len(result.plot().axes) == 4


@pytest.mark.verify
@BOTH_PRIORS
def test_tempering_and_updating_give_the_evidence_of_the_truncated_prior(shrinkage):
    """Holds the auxiliary prior and the tempered sweeps to a figure that needs neither."""
    prior = rg.SparsePrior(0, 1, 1, 1, 1, 0.5, 0.5, 2, stay=4)
    model, y = rg.SparseChangePointARMA(2, 0, 1, shrinkage, -2, prior), [0.2, -0.1, *NINE_POINTS]
    exact, error = prior_sampling_evidence(model, y)
    fit = rg.fit(model, y, particles=4096)
    assert_evidence(fit, exact, error)

    hyper = fit._posterior.hyper
    with pytest.MonkeyPatch.context() as patch:  # the thresholds of the whole sample
        patch.setattr(rg.SparseChangePointARMA, "hyperparameters", lambda *_: hyper)
        updated = rg.fit(model, y[:6], particles=4096).update(y[6:])
    assert_evidence(updated, exact, error)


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


@pytest.mark.verify
@BOTH_PRIORS
def test_the_papers_gdp_sample(shrinkage):
    y = growth("us_gdp_2011.csv").loc["1959-04":]
    fits, changed = five_seeds(rg.SparseChangePointARMA(shrinkage=shrinkage, prior="paper"), y)
    assert (changed[["intercept", "ar1"]] < 0.2).all().all()
    for fit in fits:
        assert fit.breaks().query("group == 'variance'")["date"].iloc[0].year in (1983, 1984)


@pytest.mark.verify
@BOTH_PRIORS
def test_the_t_bill_changes_in_its_variance(shrinkage):
    y = levels("us_tbill_3m.csv").loc["1947-08":"2002-12"]
    for fit in five_seeds(rg.SparseChangePointARMA(13, shrinkage=shrinkage, prior="paper"), y)[0]:
        modal = fit.regime_counts().idxmax()
        assert modal["variance"] >= 7
        assert (modal.drop("variance") - 1).sum() <= 2


@pytest.mark.verify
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


@pytest.mark.verify
@BOTH_PRIORS
def test_it_finds_the_fall_of_the_nile(shrinkage):
    for fit in five_seeds(
        rg.SparseChangePointARMA(shrinkage=shrinkage), rg.datasets.load("nile"), True
    )[0]:
        (found,) = fit.breaks().itertuples()
        assert found.group == "intercept"
        assert 1897 <= found.date.year <= 1901
