"""A rehearsal of the GPU check, so that it works on the day that there is a GPU."""

import json
import os
import subprocess
import sys
from dataclasses import dataclass

import numpy as np
import pytest

import jaxregimes as rg
from benchmarks.accelerator import answers, parts, running, speed
from benchmarks.accelerator.comparison import EVIDENCE, compare
from jaxregimes.runtime.lanes import is_vmapped
from tests.support.lanes import wide

pytestmark = pytest.mark.filterwarnings("ignore::jaxregimes.ConvergenceWarning")
# What a machine that is set up for JAX is likely to lack.
ABSENT = ("arviz", "cyclopts", "h5netcdf", "pydantic", "python_calamine")


def test_it_runs_without_the_other_packages_and_keeps_its_results(tmp_path):
    for name in ABSENT:
        (tmp_path / f"{name}.py").write_text("raise ImportError")
    line = [sys.executable, "-m", "benchmarks.accelerator", "answers", "--rehearse"]
    line += ["--only", "random-walk/mcmc/float32", "--out", tmp_path]
    environment = os.environ | {"PYTHONPATH": str(tmp_path)}
    done = subprocess.run(line, cwd=running.ROOT, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    (row,) = map(json.loads, (tmp_path / "results.jsonl").read_text().splitlines())
    assert (row["job"], row["outcome"]) == ("answers/random-walk/mcmc/float32", "right")
    assert not running.Run(tmp_path, row["setting"], True, [], 1).is_due(row["job"])


@dataclass(frozen=True)
class WrongOnADevice(rg.RandomWalk):
    def sweep(self, key, state, data, hyper, step_sizes):
        louder = data._replace(y=1.04 * data.y, presample=1.04 * data.presample)
        return super().sweep(key, state, louder if is_vmapped() else data, hyper, step_sizes)


def test_a_planted_error_is_found(monkeypatch):
    monkeypatch.setitem(answers.MODELS, "random-walk", WrongOnADevice())
    reference = answers.draws("random-walk", "mcmc", "float64", "cpu", True)
    with wide("few"):
        found = answers.draws("random-walk", "mcmc", "float64", "cpu", True)
    assert compare(found, reference)[0] == "wrong"


def test_noise_passes_but_earns_no_wide_tolerance():
    first, second = np.random.default_rng(0).normal(size=(2, 32, 64))
    assert compare({"x": first}, {"x": second})[0] == "right"
    for wrong in (second + 0.2, 1.2 * second, np.where(second > 3, np.nan, second)):
        assert compare({"x": first}, {"x": wrong})[0] == "wrong"
    noisy = 9 * first[:, 0]
    assert compare({EVIDENCE: noisy}, {EVIDENCE: noisy + 1.1})[0] == "too noisy"


@pytest.mark.parametrize("task", ["batch", "update-and-forecast"])
def test_the_workflows_give_a_row_for_each_copy(task):
    found = answers.draws("random-walk", task, "float64", "cpu", True)
    assert {len(rows) for rows in found.values()} == {48 if task == "batch" else 8}
    assert set(parts.FAMILIES) == set(answers.MODELS)


@pytest.mark.parametrize(("unit", "size", "trips"), [("particles", 8192, 2), ("series", 256, 0.5)])
def test_sweeps_are_timed_with_their_round_trips(unit, size, trips):
    with wide("few"):
        figures = speed.measure("random-walk", unit, size, "float64", "cpu", True, lambda: None)
    assert figures["ms a sweep"] > 0 > figures["log-likelihood"]
    assert 0 < figures["round trips a sweep"] <= trips


def test_a_crash_or_a_hang_costs_one_result(tmp_path, monkeypatch):
    """With stand-ins for the jobs, which do as their flags say."""
    (tmp_path / "benchmarks/accelerator").mkdir(parents=True)
    (tmp_path / "benchmarks/accelerator/worker.py").write_text("""
import json, os, sys, time
flags = os.environ.get("XLA_FLAGS", "")
if "WHILE" in flags:
    time.sleep(60) if "unroll" in flags else os._exit(134)
print('"ready"', flush=True)
sys.stdin.read()
taken = 1 if "unroll" in flags else 3
print(json.dumps({"ms a sweep": taken, "log-likelihood": 0, "its error": 1}))
""")
    (tmp_path / "benchmarks/__init__.py").touch()
    monkeypatch.setattr(running, "ROOT", tmp_path)
    monkeypatch.setattr(parts, "_FOR_COMPILING", 0.05)
    run = running.Run(tmp_path, {"platform": "gpu"}, False, ["sv"], 4)
    run.begin("options", 1)
    parts.options(run)
    rows = map(json.loads, (tmp_path / "results.jsonl").read_text().splitlines())
    found = {row["job"].split("/")[-1]: row for row in rows}
    assert {name: row["outcome"] for name, row in found.items()} == {
        "none": "timed",
        "graphs": "crashed",
        "unrolled": "timed",
        "both": "out of time",
    }
    assert found["unrolled"]["figures"]["time with none / this"] == 3 and run.has_failed()
