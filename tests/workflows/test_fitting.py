import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import jaxregimes as rg

NOISE = np.random.default_rng(0).normal(size=50)


@pytest.mark.parametrize(
    ("y", "options", "cause"),
    [
        ([1.0, 2.0, 3.0], {}, "too short"),
        ([], {}, "no values"),
        (np.ones(50), {}, "constant"),
        (["a", *NOISE], {}, "numeric"),
        (NOISE + 1j, {}, "real numbers"),
        ([*NOISE, np.inf], {}, "infinite"),
        (NOISE * 1e200, {}, "Rescale"),
        (NOISE.reshape(25, 2), {}, "one series"),
        ("gdp.csv", {}, "read_series"),
        (NOISE, {"chains": 0}, "chains"),
        (NOISE, {"draws": -5}, "draws"),
        (NOISE, {"draws": 10**7}, "gigabytes"),
        (NOISE, {"seed": 1.5}, "seed"),
        (NOISE, {"method": "nuts"}, "method"),
        (NOISE, {"exog": NOISE[1:]}, "49 rows"),
        (NOISE, {"exog": np.ones(50)}, "constant"),
        (NOISE, {"exog": [*NOISE[1:], np.nan]}, "no finite value"),
        (pd.DataFrame({"a": NOISE, "b": NOISE}), {}, "fit_many"),
        (range(10**9), {}, "limit"),
        (NOISE, {"device": "tpu"}, "finds no tpu"),
        (NOISE, {"dtype": "float16"}, "dtype"),
        (NOISE + 1e9, {"dtype": "float32"}, "cannot resolve"),
    ],
)
def test_bad_input_is_refused_before_compiling(y, options, cause, monkeypatch):
    monkeypatch.setattr("jaxregimes.runtime.building.build", None)
    with pytest.raises(rg.InputError, match=cause):
        rg.fit(rg.InfiniteARMA(), y, **options)


def test_a_class_is_not_a_model():
    with pytest.raises(rg.InputError, match=r"InfiniteARMA\(\)"):
        rg.fit(rg.InfiniteARMA, NOISE)


def test_every_public_name_loads():
    assert all(getattr(rg, name) is not None for name in rg.__all__)


def test_simulate_follows_fixed_parameters_and_its_seed():
    model, variance = rg.InfiniteARMA(), np.repeat([1.0, 9.0], 2000)
    y, truth = rg.simulate(model, 4000, 1, intercept=2, ar1=0.5, ma1=0, variance=variance)
    errors = (y - 2 - 0.5 * y.shift())[1:] / np.sqrt(truth["variance"][1:])
    assert errors.mean() == pytest.approx(0, abs=0.06)
    assert errors.std() == pytest.approx(1, abs=0.05)
    pd.testing.assert_series_equal(rg.simulate(model, 4000, 1).y, rg.simulate(model, 4000, 1).y)
    with pytest.raises(rg.InputError, match="Did you mean 'variance'"):
        rg.simulate(model, 4000, varience=1)


@pytest.mark.quick
def test_importing_and_help_load_no_heavy_library():
    code = (
        "import sys; from jaxregimes.cli import main; main(['fit', '--help']);"
        "assert not {'jax', 'pandas', 'matplotlib', 'arviz'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True, capture_output=True)


def test_refusals_name_their_own_cause(monkeypatch):
    monkeypatch.setenv("JAXREGIMES_MEMORY_GB", "2")
    y = np.random.default_rng(0).normal(size=100_000)
    with pytest.raises(rg.InputError, match=r"recursion.*Lower max_starts"):
        rg.fit(rg.Segments(max_starts=100_000), y)
    with pytest.raises(rg.InputError, match="Keep fewer draws"):
        rg.fit(rg.Segments(), y, draws=10_000)
    for scale, cause in ((1e-102, "too small"), (1e102, "too large")):
        with pytest.raises(rg.InputError, match=cause):
            rg.fit(rg.Segments(), scale * y[:50])
