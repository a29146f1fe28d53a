import signal
import subprocess
import sys

import jax
import pytest
import xarray as xr

import jaxregimes as rg
from jaxregimes.inference import mcmc
from jaxregimes.runtime import placement

pytestmark = pytest.mark.filterwarnings("ignore::jaxregimes.ConvergenceWarning")


def short_fit(y, **options):
    return rg.fit(rg.InfiniteARMA(), y, warmup=20, draws=30, **options)


def test_draws_depend_on_the_seed_but_not_on_cores_or_timing(gdp, monkeypatch):
    first = short_fit(gdp, seed=3).idata["posterior"].dataset
    assert not first.equals(short_fit(gdp, seed=4).idata["posterior"].dataset)
    monkeypatch.setattr(placement, "core_count", lambda: 1)
    monkeypatch.setattr(mcmc, "_SECONDS_PER_CALL", 0)
    xr.testing.assert_equal(first, short_fit(gdp, seed=3).idata["posterior"].dataset)


def test_similar_lengths_and_other_run_lengths_do_not_recompile(gdp, monkeypatch):
    short_fit(gdp)
    monkeypatch.setattr("jaxregimes.runtime.building.build", None)
    assert len(rg.fit(rg.InfiniteARMA(), 3 * gdp[5:], warmup=3, draws=9, thin=2, chains=3).y) == 197


def test_double_precision_stays_local(gdp):
    assert short_fit(gdp).idata["posterior"]["log_likelihood"].dtype == "float64"
    assert jax.numpy.zeros(1).dtype == "float32"


def test_step_sizes_adapt_in_warm_up_only(gdp, gdp_fit):
    accepted = gdp_fit.idata["sample_stats"]["coefficients_acceptance"].mean()
    assert accepted == pytest.approx(gdp_fit.model.target_acceptance["coefficients"], abs=0.05)
    frozen = rg.fit(rg.InfiniteARMA(), gdp, warmup=0, draws=10)
    assert (frozen._posterior.step_sizes["coefficients"] == 1).all()


def test_progress_goes_to_standard_error(gdp, capsys):
    short_fit(gdp, progress=True)
    out, err = capsys.readouterr()
    assert (out, "100%" in err) == ("", True)


def test_ctrl_c_stops_a_run_that_would_take_hours():
    code = (
        "import contextlib, jaxregimes as rg, jaxregimes.workflows.fitting as fitting\n"
        "fitting.progress_bar = lambda *_: contextlib.nullcontext(lambda _: print(flush=True))\n"
        "rg.fit(rg.InfiniteARMA(), rg.datasets.load('us_gdp_growth'), warmup=10**7)"
    )
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    restore = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
    with subprocess.Popen([sys.executable, "-c", restore + code], **pipes) as child:
        try:
            child.stdout.readline()
            child.send_signal(signal.SIGINT)
            assert b"KeyboardInterrupt" in child.communicate(timeout=60)[1]
        finally:
            child.kill()
