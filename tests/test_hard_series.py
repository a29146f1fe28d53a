"""Series that models were not made for give finite results, or say what is wrong."""

import warnings

import numpy as np
import pandas as pd
import pytest

import jaxregimes as rg
from tests.support.models import quick_ones

QUICK = ("random-walk", "segments")
RNG = np.random.default_rng(0)
NOISE = RNG.normal(size=90)  # a length whose programs other tests compile too
HARD = {
    "trending log levels": 7 + np.cumsum(0.008 + 0.005 * NOISE),
    "near 1e-6": 1e-6 * (1 + NOISE / 10),
    "near 1e9": 1e9 + NOISE,
    "89 equal values": np.where(np.arange(90) == 60, 6.0, 5.0),
    "zeros and then noise": np.append(np.zeros(72), NOISE[:18]),
    "an outlier": np.where(np.arange(90) == 70, 50, NOISE),
    "alternating": np.arange(90) % 2,
    "counts as a list": RNG.poisson(1.2, 90).tolist(),
    "12 observations": NOISE[:12],
    "float32": NOISE.astype(np.float32),
}
NULLABLE = pd.DataFrame({"n": RNG.poisson(20, 90)}, dtype="Int64").mask(
    np.arange(90)[:, None] == 50
)


@pytest.mark.parametrize("model", quick_ones(*QUICK), ids=lambda model: model.name)
def test_every_model_survives(model):
    run = {"particles": 64, "chains": 2} if model.method == "smc" else {"draws": 100, "chains": 2}
    gapped = {"a nullable frame with a gap": NULLABLE} if model.name in QUICK else {}
    for name, y in (HARD | gapped).items():
        with warnings.catch_warnings(record=True) as warned:
            warnings.simplefilter("always")
            fit = rg.fit(model, y, **run)
            forecast = fit.forecast(4).to_frame()
        assert not [w for w in warned if w.category is RuntimeWarning], name
        for table in (fit.summary()[["mean", "sd"]], forecast, fit.paths().to_dataframe()):
            assert np.isfinite(table).all(axis=None), name
        assert "nan" not in str(fit).split(), name
        reach = 3 * np.ptp(fit.y.dropna())
        assert forecast["50%"].between(fit.y.min() - reach, fit.y.max() + reach).all(), name
        assert fit.diagnostics.converged or rg.ConvergenceWarning in [w.category for w in warned]


@pytest.mark.extended
def test_a_five_sigma_step_is_dated_exactly():
    y = np.random.default_rng(1).normal(size=200) + 5 * (np.arange(200) >= 120)
    assert rg.fit(rg.InfiniteARMA(), y).breaks()[["date", "group"]].values.tolist() == [
        [120, "mean"]
    ]


@pytest.mark.extended
def test_the_default_model_finds_the_fall_of_the_nile():
    (found,) = rg.fit(rg.InfiniteARMA(), rg.datasets.load("nile")).breaks().itertuples()
    assert found.date.year == 1899
