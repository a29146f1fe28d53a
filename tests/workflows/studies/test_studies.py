import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxregimes as rg
from jaxregimes.cli import main
from jaxregimes.workflows import fitting
from jaxregimes.workflows.backtest import walk
from jaxregimes.workflows.studies.config import read_study
from jaxregimes.workflows.studies.inputs import load_series
from jaxregimes.workflows.studies.planning import plan_tasks
from tests.support.data import data_file

CONFIGS = Path(__file__).parents[3] / "configs"
WITHOUT_DATA = ("ihmm-djia", "volatility-aapl")
STUDY = """
title = "A small study"

[series.level]
file = "prices.csv"
source = "the statistics office"
transform = "log"
scale = 100
from = 1991

[models.walk]
model = "random-walk"

[models.tight]
model = "random-walk"
prior = "paper"

[fits.evidence]
method = "smc"

[backtests.forecasts]
start = 0.8
horizons = [1, 2]
"""


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    prices = np.exp(np.random.default_rng(0).normal(0, 0.03, 64).cumsum())
    pd.Series(prices, pd.date_range("1990", periods=64, freq="QS")).to_csv("prices.csv")

    def run(text=STUDY, *options):
        Path("study.toml").write_text(text, encoding="utf-8-sig")
        return main(["run", "study.toml", *options]), *capsys.readouterr()

    return run


def test_a_study_writes_its_tables_and_figures_and_resumes(run, monkeypatch):
    status, out, _ = run(STUDY, "--json")
    assert status == 0
    y = 100 * np.log(rg.read_series("prices.csv"))["1991":]
    evidence = rg.fit(rg.RandomWalk(), y, method="smc").log_evidence
    assert json.loads(out)["evidence"][0]["log_evidence"] == pytest.approx(evidence)
    folder = Path("results/study")
    scores = rg.backtest({"walk": rg.RandomWalk()}, y, start=0.8, horizons=[1, 2]).scores()
    written = pd.read_csv(folder / "forecasts/overview.csv").query("model == 'walk'")
    np.testing.assert_allclose(written["log_score"], scores["log_score"])
    for name in ("evidence/level/walk.png", "evidence/level/tight.html"):
        assert (folder / name).stat().st_size > 10_000
    assert (folder / "forecasts/level/backtest.png").stat().st_size > 10_000

    with monkeypatch.context() as patch:
        patch.setattr(fitting, "fit", None)
        patch.setattr(walk.Walk, "run", None)
        assert run(STUDY, "--json")[:2] == (0, out)
    changed = run(STUDY.replace("1991", "1992"), "--json", "--only", "evidence", "--only", "walk")
    ((row,),) = json.loads(changed[1]).values()
    assert row["log_evidence"] > evidence + 4


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("transform =", "tranform =", "in series.level: A key must be"),
        ("horizons", "horizon", "Did you mean 'horizons'"),
        ("[fits.", "[fit.", "Did you mean 'fits'"),
        ('prior = "paper"', 'priors = "paper"', "Did you mean 'prior'"),
        ('prior = "paper"', 'prior = { class = "RandomWalkPrior", scal = 1 }', "mean 'scale'"),
        ('"random-walk"', '"randomwalk"', "Did you mean 'random-walk'"),
        ('method = "smc"', 'models = ["wakl"]', "Did you mean 'walk'"),
        ('method = "smc"', 'method = "smcc"', "evidence/level: method must be"),
        ("scale = 100", 'scale = "100"', "series.level.scale: Input should be a valid number"),
        ("start = 0.8", 'start = "2050"', "forecasts/level: start="),
        ("start = 0.8", "start = ", "not valid TOML"),
        ('title = "A small study"', "", "title: Field required"),
        ("series.level", 'series."../level"', "only small letters"),
        ("fits.evidence", "fits.walk", "called 'walk'"),
        ("prices.csv", "absent.csv", "--data-dir. Its source is the statistics office"),
        ("scale = 100", 'omit = ["1980"]', "no observation at 1980"),
        ("scale = 100", 'bundled = "nile"', "exactly one of"),
    ],
)
def test_a_mistake_is_named_before_anything_runs(old, new, cause, run):
    status, out, err = run(STUDY.replace(old, new))
    assert (status, out, cause in err) == (2, "", True), err
    assert not Path("results").exists()


def test_a_folder_of_other_files_is_left_alone(run):
    status, _, err = run(STUDY, "--out", ".")
    assert (status, "already holds" in err) == (2, True)
    assert sorted(os.listdir()) == ["prices.csv", "study.toml"]


def test_a_simulated_series_changes_at_its_breaks():
    spec = read_study(CONFIGS / "ihmm-simulations.toml").series["intercept"]
    y = load_series(spec, Path())
    assert y[30:99].mean() > 5 > 0 > y[120:199].mean()
    assert y[220:].mean() > 5


@pytest.mark.parametrize("path", sorted(CONFIGS.glob("*.toml")), ids=lambda path: path.stem)
def test_every_config_names_its_sources_and_is_ready_to_run(path, tmp_path):
    study = read_study(path)
    on_file = [spec for spec in study.series.values() if spec.file]
    assert all(spec.source for spec in on_file)
    folder = data_file("") if on_file else Path()
    if path.stem in WITHOUT_DATA:  # any positive daily series shows that the rest is in order
        folder, days = tmp_path, pd.bdate_range("1980", "2021", name="date")
        values = np.random.default_rng(0).lognormal(size=len(days))
        pd.Series(values, days, name="value").to_csv(folder / on_file[0].file)
    tasks = plan_tasks(study, folder)
    assert {task.y.name for task in tasks} == set(study.series)
