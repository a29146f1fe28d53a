"""A fit, a forecast and an update from the command line, whatever the model."""

import json

import numpy as np
import pytest

import jaxregimes as rg
from jaxregimes.cli import main
from jaxregimes.models.catalogue import MODELS

pytestmark = [
    pytest.mark.extended,
    pytest.mark.filterwarnings("ignore::jaxregimes.ConvergenceWarning"),
]
GROWTH = rg.datasets.load("us_indicators").iloc[:80]
SEVERAL = (rg.SwitchingVAR.name, rg.SwitchingFactor.name)
LENGTHS = {
    "mcmc": ["--warmup", "10", "--draws", "20", "--thin", "1"],
    "smc": ["--particles", "64"],
    "exact": [],
}


def series_for(name):
    if name in SEVERAL:
        return GROWTH
    return (3 * GROWTH["gdp"].abs()).round() if name == rg.SwitchingCounts.name else GROWTH["gdp"]


@pytest.mark.parametrize("name", MODELS)
def test_a_saved_fit_is_forecast_and_updated_as_json(name, tmp_path, capsys):
    def printed(*line):
        assert main([*map(str, line), "--horizon", "2", "--json"]) == 0
        return json.loads(capsys.readouterr().out, parse_constant=pytest.fail)

    y, saved = series_for(name), tmp_path / "fit"
    y[:-2].to_csv(old := tmp_path / "old.csv")
    y.to_csv(new := tmp_path / "new.csv")
    fitted = printed("fit", old, "--model", name, *LENGTHS[MODELS[name]().method], "--out", saved)
    assert fitted["observations"] == 78 and (saved / "fit.png").exists()
    means = [row["mean"] for row in fitted["forecast"]]
    assert len(means) == np.size(y[:2]) and np.isfinite(means).all()
    assert printed("forecast", saved)["forecast"] == fitted["forecast"]
    updated = printed("update", saved, new)
    assert updated["observations"] == 80 and updated["forecast"] != fitted["forecast"]
