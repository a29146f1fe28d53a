"""The infinite ARMA's sweep on GDP growth, beside that of a released commit in the same run."""

import contextlib
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.common import report, skip

RELEASE = "779f6e8"
ROOT = Path(__file__).parents[1]
SEEDS, SWEEPS = 6, 8000
# For each line of input, a seed: one fit's processor seconds, and each quantity's ESS.
WORKER = f"""
import json, sys, time, warnings
import jaxregimes as rg
warnings.simplefilter("ignore")
y = rg.datasets.load("us_gdp_growth")
for seed in map(int, sys.stdin):
    began = time.process_time()
    run = dict(chains=2, warmup=20, draws={SWEEPS // 10}, thin=10, seed=seed)
    fit = rg.fit(rg.InfiniteARMA(), y, **run)
    seconds = time.process_time() - began
    print(json.dumps([seconds, fit.summary()["ess_bulk"].to_dict()]), flush=True)
"""


@contextlib.contextmanager
def released_copy(commit=RELEASE):
    """A folder that holds the released package."""
    archive = subprocess.run(
        ["git", "archive", commit, "jaxregimes"], cwd=ROOT, capture_output=True
    )
    if archive.returncode:
        skip(f"this copy has no git history with commit {commit}")
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
        yield folder


def start(folder, program):
    return subprocess.Popen(
        [sys.executable, "-c", program],
        cwd=folder,
        env=os.environ | {"PYTHONPATH": str(folder)},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )


def ask(worker, question):
    print(json.dumps(question), file=worker.stdin, flush=True)
    return json.loads(worker.stdout.readline())


def main():
    with released_copy() as folder, start(ROOT, WORKER) as ours, start(folder, WORKER) as theirs:
        runs = [[ask(one, seed) for one in (ours, theirs)] for seed in range(SEEDS + 1)]
    runs = runs[1:]  # the first compiled
    seconds = np.median([[run[0] for run in pair] for pair in runs], axis=0)
    for name, time in zip(("ours", RELEASE), seconds / (2 * (SWEEPS + 200)), strict=True):
        report(f"sweep, {name} (ms)", 1000 * time)
    report("time, ours / released", seconds[0] / seconds[1], at_most=2 / 3)

    names = list(runs[0][1][1])
    sizes = np.array([[[run[1][name] for name in names] for run in pair] for pair in runs])
    gains = np.log(sizes[:, 0] / sizes[:, 1]).mean(axis=1)
    error = gains.std(ddof=1) / np.sqrt(SEEDS)
    report("ESS a sweep, ours / released, over all quantities", np.exp(gains.mean()))
    report("the same, two standard errors higher", np.exp(gains.mean() + 2 * error), at_least=1)
    slowest = sizes.mean(axis=0).min(axis=1)
    report("ESS a sweep, ours / released, slowest quantity", slowest[0] / slowest[1])


if __name__ == "__main__":
    main()
