import numpy as np
import pytest

import jaxregimes as rg
from jaxregimes.inference import particles, sequential, smc
from jaxregimes.inference.annealing import Population
from jaxregimes.runtime import placement
from jaxregimes.runtime.compiled import make_seeds
from tests.support.arma import NINE_POINTS
from tests.support.evidence import (
    assert_evidence,
    assert_same_evidence,
    assert_same_posterior,
    random_walk_evidence,
)

WALK = rg.RandomWalk(prior="paper")
STEPS = 0.5 * np.random.default_rng(0).normal(size=220)
WITH_OUTLIER = np.where(np.arange(220) == 209, 5.0, STEPS)


@pytest.mark.quick
@pytest.mark.parametrize("method", ["smc", "mcmc"])
def test_evidence_matches_a_closed_form(method):
    y = STEPS.cumsum()
    fit = rg.fit(WALK, y, method=method)
    assert fit.log_evidence_se < 0.1
    assert_evidence(fit, random_walk_evidence(y))


@pytest.mark.parametrize("steps", [STEPS, WITH_OUTLIER], ids=["calm", "outlier"])
def test_updating_a_saved_fit_equals_fitting_everything(steps, tmp_path, monkeypatch):
    y = steps.cumsum()
    rg.fit(WALK, y[:200], method="smc").save(tmp_path / "fit.nc")
    rise, tempered = particles.next_rise, []
    monkeypatch.setattr(particles, "next_rise", lambda *given: tempered.append(1) or rise(*given))
    updated = rg.load(tmp_path / "fit.nc").update(y[200:])
    assert bool(tempered) == (steps is WITH_OUTLIER)
    assert updated.log_evidence_se < 0.1
    assert_evidence(updated, random_walk_evidence(y))
    assert_same_posterior(updated, rg.fit(WALK, y), ["variance"])


def test_resampling_turns_weights_into_copies_and_keeps_the_evidence():
    weights = np.array([4.0, 0, 2, 0, 0, 2, 0, 0])
    population = Population(np.arange(8), {}, np.zeros(8), make_seeds(0, count=1)[0])
    with np.errstate(divide="ignore"):
        copied = population.reweighted(np.log(3 * weights)).resampled()
    np.testing.assert_array_equal(np.bincount(copied.states, minlength=8), weights)
    assert not copied.log_weights.any() and copied.log_evidence == pytest.approx(np.log(3))


def test_an_mcmc_fit_updates_across_a_change_of_capacity():
    y = STEPS.cumsum()
    assert_same_posterior(rg.fit(WALK, y[:190]).update(y[190:]), rg.fit(WALK, y), ["variance"])


def test_a_growing_sample_does_not_recompile(monkeypatch):
    y = STEPS.cumsum()
    fit = rg.fit(WALK, y[:200], method="smc").update(y[200])
    monkeypatch.setattr("jaxregimes.runtime.building.build", None)
    for value in y[201:205]:
        fit = fit.update(value)
    np.testing.assert_array_equal(fit.y, y[:205])


def test_particles_do_not_depend_on_the_cores(monkeypatch):
    first = rg.fit(WALK, STEPS.cumsum(), method="smc")
    monkeypatch.setattr(placement, "core_count", lambda: 1)
    assert rg.fit(WALK, STEPS.cumsum(), method="smc").idata.equals(first.idata)


def test_an_update_remembers_that_its_source_had_not_converged():
    with pytest.warns(rg.ConvergenceWarning):
        fit = rg.fit(WALK, STEPS.cumsum(), draws=8)
    with pytest.warns(rg.ConvergenceWarning, match="updated from a fit that had not"):
        fit.update(0.0)


def test_compare_conditions_every_model_on_the_same_observations(monkeypatch):
    y = STEPS.cumsum()
    walk, other = rg.fit(WALK, y, method="smc"), rg.fit(rg.ARMA(3, 0), y, method="smc")
    table = rg.compare({"walk": walk, "ar": other})
    exact = random_walk_evidence(y) - random_walk_evidence(y[:3])
    row = table.loc["walk"]
    assert row["log_evidence"] == pytest.approx(exact, abs=min(4 * row["log_evidence_se"], 0.3))
    assert table.loc["ar", "log_evidence"] == other.log_evidence
    assert row["probability"] > 0.9
    with pytest.raises(rg.InputError, match="different data"):
        rg.compare({"walk": walk, "shifted": rg.fit(WALK, y + 1)})


def test_options_of_the_other_method_are_refused():
    with pytest.raises(rg.InputError, match="one method only"):
        rg.fit(WALK, STEPS, particles=512, draws=100)
    with pytest.warns(UserWarning, match="ignored"):
        rg.fit(WALK, STEPS, method="smc", draws=100)


@pytest.mark.verify
def test_evidence_of_the_exact_nine_point_case():
    model = rg.InfiniteARMA(persistence="ms", prior="paper")
    for run in ({"method": "smc"}, {"particles": 960}, {}):  # so few particles are all tempered
        assert_evidence(rg.fit(model, NINE_POINTS, **run), -16.10, 0.005)


@pytest.mark.verify
@pytest.mark.parametrize("model", [rg.MarkovSwitchingARMA(), rg.ChangePointARMA()], ids=repr)
def test_a_start_from_the_pilots_proposal_gives_what_tempering_does(model, monkeypatch):
    y = rg.datasets.load("us_gdp_growth")
    proposed = rg.fit(model, y, method="smc")
    monkeypatch.setattr(smc, "_CLOSE", 2.0)  # no proposal is that close
    tempered = rg.fit(model, y, method="smc")
    assert "moves" not in proposed.settings | tempered.settings
    assert proposed.log_evidence_se < tempered.log_evidence_se / 3
    assert_same_evidence(proposed, tempered)
    assert_same_posterior(proposed, tempered)


INFINITE = rg.InfiniteARMA(persistence="ms", prior="paper")
CALMING = np.repeat([2.5, 1], [100, 120])


@pytest.mark.verify
def test_an_update_gives_a_shock_its_chance_of_being_a_regime():
    y = WITH_OUTLIER * CALMING
    updated = rg.fit(INFINITE, y[:200], particles=1024).update(y[200:])
    assert updated.settings["surprised_at"] == 209
    # Long chains give 1.53. An update that misses the shock's own regime gives 1.33.
    assert updated.summary()["mean"]["mean_regimes"] == pytest.approx(1.53, abs=0.12)


@pytest.mark.extended
@pytest.mark.parametrize("outlier", [False, True])
@pytest.mark.parametrize(
    "model", [rg.MarkovSwitchingARMA(q=1, prior="paper"), INFINITE], ids=lambda model: model.name
)
def test_200_and_then_20_equals_220_in_regime_models(model, outlier):
    y = (WITH_OUTLIER if outlier else STEPS) * CALMING
    updated = rg.fit(model, y[:200], particles=1024).update(y[200:])
    whole = rg.fit(model, y, particles=1024)
    print([(fit.log_evidence, fit.log_evidence_se, fit.diagnostics) for fit in (updated, whole)])
    assert_same_evidence(updated, whole)
    names = [name for name in whole.summary().index if "long_run" not in name]  # no finite variance
    assert_same_posterior(updated, whole, names)


@pytest.mark.filterwarnings("ignore::jaxregimes.ConvergenceWarning")
def test_particles_search_again_one_date_and_eight_after_a_shock_in_an_earlier_update(monkeypatch):
    searched = []
    monkeypatch.setattr(sequential, "explore", lambda own: searched.append(int(own.data.n)) or own)
    monkeypatch.setattr(type(WALK), "searches", True)
    y = np.where(np.arange(220) == 209, 100, STEPS).cumsum()
    first = rg.fit(WALK, y[:200], particles=96, chains=2).update(y[200:210])
    assert not searched
    first.update(y[210:])
    assert set(searched) == {210, 217}


def test_particles_start_again_with_more_work_until_they_agree_or_the_budget_ends(tmp_path):
    y = STEPS.cumsum()
    fit = rg.fit(WALK, y, particles=64, budget=64)
    assert fit.diagnostics.stopped == "target"
    assert (
        fit.settings["particles"] == 64 << (fit.settings["lengthened"].bit_length() - 1) // 2 > 64
    )
    assert fit.log_evidence == pytest.approx(random_walk_evidence(y), abs=0.5)
    assert "budget=64, particles=64" in fit.report(tmp_path / "fit.html").read_text()
    with pytest.warns(rg.ConvergenceWarning, match='budget has ended.*budget=8 and method="smc"'):
        assert rg.fit(WALK, y, particles=64, budget=2).settings["particles"] == 64
    with pytest.warns(rg.ConvergenceWarning, match="particles=2048 and budget=4"):
        rg.fit(WALK, y, particles=64)
