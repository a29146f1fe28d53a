import matplotlib.pyplot as plt
import pytest

import jaxregimes as rg
from tests.support.arma import NINE_POINTS
from tests.support.data import growth
from tests.support.evidence import assert_evidence, prior_sampling_evidence

pytestmark = pytest.mark.filterwarnings("ignore::jaxregimes.ConvergenceWarning")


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
    assert len(opened.plot().axes) == 3
    plt.close("all")


@pytest.mark.parametrize("options", [{"penalty": 3}, {"shrinkage": "lasso"}, {"max_breaks": 0}])
def test_impossible_options_are_refused(options):
    with pytest.raises(rg.InputError, match=next(iter(options))):
        rg.SparseChangePointARMA(**options)


@pytest.mark.extended
def test_a_heavier_penalty_leaves_fewer_regimes(gdp):
    result = rg.penalty_sensitivity(rg.SparseChangePointARMA(), gdp, [-15, -3], particles=256)
    unchanged = result.table.xs(1, level="regimes")["ma1"]
    assert unchanged[-15] > 0.9 > unchanged[-3]
    assert len(result.plot().axes) == 4


@pytest.mark.verify
@pytest.mark.parametrize("shrinkage", ["3mn", pytest.param("2mu", marks=pytest.mark.extended)])
def test_tempering_and_updating_give_the_evidence_of_the_truncated_prior(shrinkage):
    """Holds the tempered sweeps to a figure that needs none."""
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


@pytest.mark.verify
def test_small_groups_of_particles_give_a_late_mode_its_weight():
    """A change in MA near 2008 gains its weight only near a temperature of one, and is slow to
    enter. A plain reversible-jump sampler, written separately, gives it 0.236 (0.007)."""
    y = growth("us_gdp_2011.csv").loc["1959-04":"2011-09"]
    fits = [rg.fit(rg.SparseChangePointARMA(4, prior="paper"), y, seed=seed) for seed in range(4)]
    changed = [1 - fit.regime_counts().loc[1, "ma1"] for fit in fits]
    assert sum(changed) / 4 == pytest.approx(0.236, abs=0.04)
