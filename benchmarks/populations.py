"""Particle fits and backtests, beside those of a released commit in the same run.

A job's *cost* is its processor time times its squared Monte Carlo error, so a ratio of costs is one
of times at equal error. Name jobs to run only those.
"""

import sys

import numpy as np

from benchmarks.common import report
from benchmarks.release import ROOT, ask, released_copy, start

RELEASE, SEEDS = "f59e12d", 3
MODELS = {
    "infinite": "InfiniteARMA()",
    "switching": "MarkovSwitchingARMA()",
    "change_point": "ChangePointARMA()",
}
JOBS = {
    f"{name}_{task}": (model, task, 3)
    for name, model in MODELS.items()
    for task in ("fit", "backtest")
} | {"sparse_fit": ("SparseChangePointARMA()", "fit", 5)}
# For each line of input: the processor seconds, and each measure of squared error.
WORKER = """
import json, sys, time, warnings
import jaxregimes as rg
warnings.simplefilter("ignore")
y = rg.datasets.load("us_gdp_growth")
for model, task, seed in map(json.loads, sys.stdin):
    model, began = eval(f"rg.{model}"), time.process_time()
    if task == "fit":
        fit = rg.fit(model, y, method="smc", seed=seed)
        seconds, sizes = time.process_time() - began, fit.summary()["ess_bulk"]
        errors = {"means": (1 / sizes).mean(), "log evidence": fit.log_evidence_se**2}
    else:
        test = rg.backtest({"model": model}, y, start=len(y) - 90, seed=seed)
        seconds = time.process_time() - began
        errors = {"log score": test.monte_carlo_error().iloc[0] ** 2}
    print(json.dumps([seconds, errors]), flush=True)
"""


def compare(name, workers):
    model, task, target = JOBS[name]
    runs = [[ask(one, (model, task, seed)) for one in workers] for seed in range(SEEDS + 1)]
    runs = runs[1:]  # the first compiled
    ours, theirs = np.mean([[run[0] for run in pair] for pair in runs], axis=0)
    print(f"  {name}: {ours:.1f} s, and {theirs:.1f} s at {RELEASE}")
    for measure in runs[0][0][1]:
        squares = np.mean([[run[1][measure] for run in pair] for pair in runs], axis=0)
        what = "    {}: error {:.3f} against {:.3f}; gain".format(measure, *np.sqrt(squares))
        report(what, theirs * squares[1] / (ours * squares[0]), at_least=target)


if __name__ == "__main__":
    with released_copy(RELEASE) as folder, start(ROOT, WORKER) as new, start(folder, WORKER) as old:
        for job in sys.argv[1:] or JOBS:
            compare(job, (new, old))
