"""Fits saved in released formats must keep working. Add files here; never rewrite one."""

import dataclasses
from pathlib import Path

import numpy as np
import pytest

import jaxregimes as rg
from jaxregimes.inference.smc import GROUPS
from jaxregimes.models.catalogue import MODELS

FILES = sorted((Path(__file__).parent / "saved").glob("*.nc"))
pytestmark = pytest.mark.filterwarnings("ignore::jaxregimes.ConvergenceWarning")


def test_every_model_has_a_saved_fit():
    assert set(MODELS) <= {path.stem.split(".")[0] for path in FILES}


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_it_opens_to_the_draws_it_was_saved_with(path):
    import xarray as xr

    fit = rg.load(path)
    with xr.open_dataset(path, group="posterior", engine="h5netcdf") as saved:
        for name, draws in saved.items():
            np.testing.assert_allclose(fit._scalars[name], draws, rtol=1e-7)


@pytest.mark.parametrize(
    "path",
    [
        p if p.name.startswith("garch.format") else pytest.param(p, marks=pytest.mark.extended)
        for p in FILES
    ],
    ids=lambda path: path.stem,
)
def test_it_forecasts_updates_and_is_checked(path):
    fit = rg.load(path)
    assert np.isfinite(fit.check()["statistic"]).all()
    assert np.isfinite(fit.idata["log_likelihood"]["y"]).all()
    if fit._posterior.log_evidence is None:  # by MCMC; only the gain in it matters here
        fit._posterior = dataclasses.replace(fit._posterior, log_evidence=np.zeros(GROUPS))
    value = fit.y.median() if fit.model.several else 2 if fit.model.name == "counts" else 0.5
    forecast, updated = fit.forecast(1), fit.update(value)
    # Group by group, since a forecast weighs them equally and the pooled evidence does not.
    gain = np.log(np.exp(updated._posterior.log_evidence - fit._posterior.log_evidence).mean())
    assert gain == pytest.approx(forecast.logpdf(value).iloc[0], abs=0.2)
