import multiprocessing
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxregimes as rg
from jaxregimes.runtime import process

NOISE = np.random.default_rng(0).normal(size=50)


@pytest.mark.parametrize(
    ("environment", "jaxlib", "expected"),
    [
        ({}, "0.10.1", "--xla_backend_extra_options={}=1000000000"),
        ({}, "0.12.0", ""),
        ({"JAXREGIMES_XLA_FLAGS": "0"}, "0.10.1", ""),
        (
            {"XLA_FLAGS": "--xla_backend_extra_options={}=5"},
            "0.10.1",
            "--xla_backend_extra_options={}=5",
        ),
        (
            {"XLA_FLAGS": "--xla_backend_extra_options=a=1"},
            "0.10.1",
            "--xla_backend_extra_options={}=1000000000,a=1",
        ),
    ],
)
def test_the_loop_flag_gives_way_to_the_user(environment, jaxlib, expected, monkeypatch):
    filled = {name: value.format(process._LOOP_OPTION) for name, value in environment.items()}
    monkeypatch.setattr(os, "environ", filled)
    monkeypatch.setattr(process, "version", lambda _: jaxlib)
    process.set_xla_flags()
    assert os.environ.get("XLA_FLAGS", "") == expected.format(process._LOOP_OPTION)


@pytest.mark.quick
@pytest.mark.usefixtures("x64")
def test_code_that_callers_compile_escapes_the_wrong_sums_of_one_jaxlib():
    rows = np.zeros((20_001, 3))
    rows[:, 0] = np.arange(len(rows))
    lengths = jax.jit(jax.vmap(lambda row, turn: ((turn @ row) ** 2).sum(), (0, None)))
    np.testing.assert_array_equal(lengths(rows, jnp.eye(3)), rows[:, 0] ** 2)


def mean_variance(seed):
    return rg.fit(rg.RandomWalk(), NOISE, seed=seed).summary().loc["variance", "mean"]


@pytest.mark.quick
@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_child_is_told_to_spawn():
    mean_variance(0)
    with (
        multiprocessing.get_context("fork").Pool(1) as pool,
        pytest.raises(RuntimeError, match="spawn"),
    ):
        pool.apply_async(mean_variance, (1,)).get(timeout=60)


def test_joblib_workers_fit_after_their_parent_has():
    code = """
import joblib, numpy, jaxregimes as rg
def fit(seed):
    y = numpy.random.default_rng(0).normal(size=50)
    return rg.fit(rg.RandomWalk(), y, seed=seed).summary().loc["variance", "mean"]
assert fit(1) == joblib.Parallel(2)([joblib.delayed(fit)(1)])[0]
"""
    subprocess.run([sys.executable, "-c", code], check=True, timeout=120)


@pytest.mark.quick
def test_a_process_that_used_jax_first_has_its_own_cache_and_is_warned():
    code = """
import sys, jax
if sys.argv[1] == "late":
    jax.devices()
import jaxregimes as rg
from jaxregimes.runtime import keys, placement, process
print(keys.program_key("text", {}, placement.current()))
process.warn_if_loops_are_slow()
rg.RegimeKernel(rg.ARMA())
"""
    environment = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    early, late = (
        subprocess.run(
            [sys.executable, "-c", code, order], env=environment, capture_output=True, text=True
        )
        for order in ("early", "late")
    )
    jaxlib = process.version("jaxlib")
    flagged = jaxlib.startswith(("0.10.", "0.11."))
    assert (early.returncode, late.returncode, "Warning" in early.stderr) == (0, 0, False)
    assert (early.stdout != late.stdout) == ("several times" in late.stderr) == flagged
    assert ("wrong sums" in late.stderr) == (jaxlib == "0.10.2")


@pytest.mark.quick
@pytest.mark.parametrize("family", ["normal", "poisson"])
def test_a_callers_handling_of_floating_point_errors_makes_no_difference(family):
    y = np.random.default_rng(0).poisson(np.repeat([2, 40], 100))

    def findings():
        fit = rg.fit(rg.Segments(family=family), y).update([41, 39])
        scores = rg.backtest({"a": fit.model}, y, start=195).scores()
        return [repr(part) for part in (fit, fit.forecast(2).logpdf(500), scores)]

    with np.errstate(all="raise"):
        strict = findings()
        assert np.geterr()["under"] == "raise"
    assert strict == findings()
