import multiprocessing
import os
import signal
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import jaxregimes as rg
from jaxregimes.workflows.batch import fits as batch

pytestmark = pytest.mark.filterwarnings("ignore::jaxregimes.ConvergenceWarning")
WALK, RUN = rg.RandomWalk(), {"warmup": 0, "draws": 200}
RNG = np.random.default_rng(0)
PANEL = {f"=s/{n}": RNG.normal(size=n).cumsum() for n in (30, 70, 110, 150)}


@pytest.fixture(scope="module")
def local():
    return rg.fit_many(WALK, PANEL, **RUN)


def test_a_series_depends_on_its_name_and_seed_alone_and_lengths_share_a_compilation(
    local, monkeypatch
):
    monkeypatch.setattr("jaxregimes.runtime.building.build", None)
    y = PANEL["=s/70"]
    with pytest.warns(UserWarning, match="2 of 5 series failed"):
        others = rg.fit_many(
            WALK,
            {"flat": np.ones(40), "twin": y, "short": y[:45], "=s/70": y, "text": ["a"]},
            **RUN,
        )
    assert list(others) == ["twin", "short", "=s/70"]
    assert "constant" in others.errors["flat"] and "numeric" in others.errors["text"]
    pd.testing.assert_frame_equal(others["=s/70"].summary(), local["=s/70"].summary())
    assert not others["twin"].summary().equals(local["=s/70"].summary())
    assert others.summary()["forecast_mean"]["twin"] == pytest.approx(y[-1])


def test_a_killed_run_resumes_and_notices_changes(local, tmp_path, monkeypatch):
    fit_batch, fitted = batch._fit_batch, []

    def watched(settings, tasks):
        if tasks[0].name == "=s/150" and dying:
            while len(list(tmp_path.glob("fits/*.json"))) < 3:
                time.sleep(0.05)
            raise KeyboardInterrupt
        fitted.append(tasks[0].name)
        return fit_batch(settings, tasks)

    monkeypatch.setattr(batch, "_fit_batch", watched)
    dying = True
    with pytest.raises(KeyboardInterrupt):
        rg.fit_many(WALK, PANEL, out=tmp_path, **RUN)
    dying, fitted = False, []
    resumed = rg.fit_many(WALK, PANEL, out=tmp_path, **RUN)
    assert fitted == ["=s/150"]
    pd.testing.assert_frame_equal(resumed.summary().drop(columns="file"), local.summary())
    pd.testing.assert_frame_equal(resumed["=s/30"].summary(), local["=s/30"].summary())
    assert pd.read_csv(tmp_path / "summary.csv")["series"][0] == "'=s/30"

    for changed, options, count in (({"=s/30": PANEL["=s/30"] * 2}, {}, 1), ({}, {"seed": 1}, 4)):
        fitted = []
        with pytest.warns(UserWarning, match=f"{count} series have changed"):
            rg.fit_many(WALK, PANEL | changed, out=tmp_path, **RUN, **options)
        assert len(fitted) == count
    assert len(list(tmp_path.glob("fits/*.nc"))) == 9


def test_executors_give_the_local_result(local):
    spawn = multiprocessing.get_context("spawn")
    for pool in (ThreadPoolExecutor(2), ProcessPoolExecutor(1, spawn)):
        with pool:
            pd.testing.assert_frame_equal(
                rg.fit_many(WALK, PANEL, executor=pool, **RUN).summary(), local.summary()
            )
    with pytest.raises(rg.InputError, match="spawn"):
        rg.fit_many(
            WALK, PANEL, executor=ProcessPoolExecutor(1, multiprocessing.get_context("fork"))
        )


@pytest.mark.extended
def test_a_dask_cluster_gives_the_local_result_though_a_worker_is_killed(tmp_path):
    from distributed import Client, LocalCluster

    panel = {f"{name} {copy}": y for name, y in PANEL.items() for copy in range(4)}
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "local_directory": str(tmp_path / "dask"),
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        (victim, *_), finished = client.run(os.getpid).values(), []

        def kill_midway():
            while not (done := list(tmp_path.glob("fits/*.json"))):
                time.sleep(0.01)
            finished.extend(done)
            os.kill(victim, signal.SIGKILL)

        threading.Thread(target=kill_midway, daemon=True).start()
        remote = rg.fit_many(WALK, panel, out=tmp_path, executor=client, **RUN)
    assert 0 < len(finished) < len(panel)
    expected = rg.fit_many(WALK, panel, **RUN).summary()
    pd.testing.assert_frame_equal(remote.summary().drop(columns="file"), expected)


def test_undated_regressors_follow_the_rows_of_a_panel_that_is_newest_first():
    x, noise = RNG.normal(size=(2, 60))
    panel = pd.DataFrame({"a": 2 * x + noise / 10}, pd.date_range("2000", periods=60)[::-1])
    fit = rg.fit_many(rg.ARMA(0, 0), panel, exog=x, draws=50)["a"]
    assert fit.summary().loc["x1", "mean"] == pytest.approx(2, abs=0.1)


def test_backtests_over_a_panel():
    panel = {"a": PANEL["=s/70"], "b": PANEL["=s/70"][::-1], "flat": np.ones(70)}
    with pytest.warns(UserWarning, match="flat"):
        results = rg.backtest_many({"walk": WALK}, panel, start=65, particles=64)
    alone = rg.backtest_many({"walk": WALK}, {"b": panel["b"]}, start=65, particles=64)
    pd.testing.assert_frame_equal(results["b"].forecasts, alone["b"].forecasts)
    assert results.wins().loc[("walk", 1), "log_score"] == 2


def test_a_folder_with_someone_elses_summary_is_left_alone(tmp_path):
    (tmp_path / "summary.csv").write_text("mine")
    with pytest.raises(rg.InputError, match="already holds"):
        rg.fit_many(WALK, PANEL, out=tmp_path)
