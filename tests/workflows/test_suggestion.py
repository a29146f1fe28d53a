import json

import numpy as np
import pandas as pd
import pytest

import jaxregimes as rg
from jaxregimes.cli import main
from tests.support import cases
from tests.support.cases import DATES, PATTERN, monthly, noise

POISSON = rg.Segments(family="poisson")


@pytest.mark.parametrize(
    ("y", "model", "reason"),
    [
        (cases.seasonal().to_numpy(), rg.InfiniteARMA(season=12), "period 12"),
        (cases.counts(), POISSON, "counts"),
        (cases.spiked(), rg.InfiniteARMA(innovations="t"), "outlier"),
        (cases.trending(), rg.Segments(), "trend"),
        (rg.datasets.load("oil_returns"), rg.StochasticVolatility("t"), "returns"),
        (rg.datasets.load("us_gdp_growth"), rg.InfiniteARMA(), "default"),
        (rg.datasets.load("nile"), rg.InfiniteARMA(), "default"),
    ],
    ids=["season", "counts", "spike", "trend", "returns", "gdp", "nile"],
)
def test_it_gives_a_model_and_its_reasons(y, model, reason):
    found = rg.suggest(y)
    assert found == model and repr(found) == repr(model) and not model.reasons
    assert reason in " ".join(found.reasons)


def test_it_looks_at_what_the_model_will_see():
    pattern = PATTERN[DATES % 12]
    assert rg.suggest(monthly(pattern + noise(0)), exog=pattern) == rg.InfiniteARMA()
    assert rg.suggest(cases.counts().cumsum(), transform="diff") == POISSON
    with pytest.raises(rg.InputError, match="too short"):
        rg.suggest(noise(0)[:4])


def test_short_series_and_levels_that_wander_go_to_the_exact_model():
    assert rg.suggest(noise(0)[:15]) == rg.Segments()
    levels = rg.suggest(np.exp(rg.datasets.load("us_gdp_growth").cumsum() / 100))
    assert levels == rg.Segments() and 'transform="log-diff"' in " ".join(levels.reasons)


def test_auto_chooses_for_a_fit_and_for_each_series_of_a_batch(tmp_path, capsys):
    panel = pd.DataFrame({"counts": cases.counts(), "trend": cases.trending()})
    panel.to_csv(source := tmp_path / "panel.csv")
    line = [str(source), "--model", "auto"]
    assert main(["fit", *line, "--column", "counts"]) == 0
    assert "These are small counts" in capsys.readouterr().out
    assert main(["fit", *line, "--set", "p=2"]) == 2
    for _ in range(2):  # the second time, from its folder
        assert main(["batch", *line, "--json", "--out", str(tmp_path / "out")]) == 0
        models = [row["model"] for row in json.loads(capsys.readouterr().out)]
        assert models == ["Segments(family='poisson')", "Segments()"]
    assert len(list((tmp_path / "out" / "fits").glob("*.nc"))) == 2
