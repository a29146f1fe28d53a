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
