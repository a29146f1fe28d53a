import numpy as np
import pytest
import xarray as xr

import jaxregimes as rg
from jaxregimes.inference.run_length import default_budget
from jaxregimes.models.arma.switching import SwitchingARMA
from jaxregimes.runtime import placement

# Its sweep mixes slowly on white noise, which has no regimes to hold it in place.
MODEL, NOISE = rg.MarkovSwitchingARMA(), np.random.default_rng(0).normal(size=200)
SHORT = {"warmup": 50, "draws": 200, "thin": 1}


def test_a_run_doubles_until_it_reaches_its_target(monkeypatch, tmp_path):
    # Leaps or tempering would start it afresh instead.
    monkeypatch.setattr(SwitchingARMA, "leaps", False)
    monkeypatch.setattr("jaxregimes.inference.tempering.RUNGS", 10**6)
    fit = rg.fit(MODEL, NOISE, **SHORT, budget=256)
    factor = fit.settings["lengthened"]
    assert (fit.diagnostics.stopped, fit.settings["thin"]) == ("target", factor)
    assert 1 < factor < 256
    assert fit.diagnostics.ess >= 200
    assert fit.idata["posterior"].sizes["draw"] == 200
    assert f"reaching its target, with {200 * factor:,} sweeps" in str(fit)
    fit.save(tmp_path / "fit.nc")
    assert rg.load(tmp_path / "fit.nc").diagnostics == fit.diagnostics
    assert "thin=1, budget=256" in fit.report(tmp_path / "fit.html").read_text()

    monkeypatch.setattr(placement, "core_count", lambda: 1)
    again = rg.fit(MODEL, NOISE, **SHORT, budget=factor)
    xr.testing.assert_equal(again.idata["posterior"].dataset, fit.idata["posterior"].dataset)
    assert rg.fit(MODEL, NOISE, **SHORT, budget=factor - 1).diagnostics.stopped != "target"


def test_a_run_says_when_its_budget_ends():
    with pytest.warns(rg.ConvergenceWarning, match="budget has ended.*budget=8"):
        fit = rg.fit(MODEL, NOISE, **SHORT | {"draws": 20}, budget=2)
    assert (fit.diagnostics.stopped, fit.settings["lengthened"]) == ("budget", 2)
    assert "when its budget ended" in str(fit)


@pytest.mark.filterwarnings("ignore::jaxregimes.ConvergenceWarning")
@pytest.mark.parametrize("option", [{"draws": 20}, {"thin": 1}])
def test_a_length_that_is_given_stays_fixed(option):
    fit = rg.fit(MODEL, NOISE, **option)
    expected = MODEL.schedule._replace(**option)._asdict()
    assert fit.diagnostics.stopped == "fixed"
    assert {name: fit.settings[name] for name in expected} == expected


def test_the_default_is_adaptive_with_less_room_for_long_series(gdp_fit):
    assert (gdp_fit.diagnostics.stopped, gdp_fit.settings["budget"]) == ("target", 16)
    assert [default_budget(n) for n in (10, 1000, 1001, 8000, 10**6)] == [16, 16, 8, 2, 1]


def test_each_series_of_a_batch_runs_for_as_long_as_it_needs():
    panel = {"clear": NOISE * np.repeat([1, 9, 1, 9], 50), "vague": NOISE}
    fits = rg.fit_many(MODEL, panel, **SHORT, budget=256, horizon=0)
    assert fits["clear"].settings["lengthened"] < fits["vague"].settings["lengthened"]
    assert fits.summary()["converged"].all()
