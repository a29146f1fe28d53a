"""Each family's processor time, cold and warm, beside that of an earlier commit.

`python -m benchmarks.families COMMIT [JOB ...]`. The two run at once, so that they share the
machine's drift. A job is a fit of its first length, and then a forecast.
"""

import os
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from benchmarks.common import report
from benchmarks.release import ROOT, ask, released_copy, start

JOBS = {
    "infinite-arma": "fit(rg.InfiniteARMA(), gdp)",
    "arma": "fit(rg.ARMA(), gdp)",
    "seasonal": "fit(rg.ARMA(trend=True, season=4), gdp)",
    "ms-arma": "fit(rg.MarkovSwitchingARMA(), gdp)",
    "hamilton": "fit(rg.MarkovSwitchingARMA(p=4, form='mean'), gdp)",
    "cp-arma": "fit(rg.ChangePointARMA(), gdp)",
    "sparse": "fit(rg.SparseChangePointARMA(), gdp, particles=256)",
    "counts": "fit(rg.SwitchingCounts(), counts)",
    "infinite-counts": "fit(rg.SwitchingCounts('infinite'), counts)",
    "var": "fit(rg.SwitchingVAR(), indicators)",
    "infinite-var": "fit(rg.SwitchingVAR('infinite'), indicators, draws=250)",
    "factor": "fit(rg.SwitchingFactor(), indicators, draws=250)",
    "rj-hmm": "fit(rg.ReversibleJumpHMM(), oil, draws=250)",
    "sv": "fit(rg.StochasticVolatility(), oil, draws=250)",
    "garch": "fit(rg.GARCH(), oil)",
    "program": "fit(program, counts, draws=250)",
    "backtest": "rg.backtest({'m': rg.InfiniteARMA()}, gdp, start=170, particles=128, seed=seed)",
}
# For each line of input, a job and a seed: its processor seconds.
WORKER = """
import json, sys, time, warnings
import jaxregimes as rg
warnings.simplefilter("ignore")
gdp, indicators = map(rg.datasets.load, ("us_gdp_growth", "us_indicators"))
counts = ((oil := rg.datasets.load("oil_returns")).abs() > 3).resample("MS").sum()
oil = oil[-500:]

def program(y):
    import numpyro, numpyro.distributions as dist
    chain = rg.pieces.markov_chain("state", states=2)
    with chain.regimes:
        rate = numpyro.sample("rate", dist.Gamma(2, 0.5))
    rg.pieces.observe("y", lambda k: dist.Poisson(rate[k]), chain, obs=y)

def fit(model, y, **options):
    rg.fit(model, y, budget=1, seed=seed, **options).forecast(4)

for job, seed in map(json.loads, sys.stdin):
    began = time.process_time()
    eval(job)
    print(time.process_time() - began, flush=True)
"""


def seconds(job, folder):
    """Of the first fit in a process, and of the next two."""
    with start(ROOT, WORKER) as ours, start(folder, WORKER) as theirs, ThreadPoolExecutor() as pool:
        questions = [[job, seed] for seed in range(3)]
        times = [list(pool.map(ask, (ours, theirs), [question] * 2)) for question in questions]
    return np.array(times[0]), np.mean(times[1:], axis=0)


def main(commit="f59e12d", *names):
    os.environ["JAXREGIMES_CACHE"] = "0"
    with released_copy(commit) as folder:
        for name in names or JOBS:
            for kind, both in zip(("cold", "warm"), seconds(JOBS[name], folder), strict=True):
                title = f"{name}, {kind}: {both[0]:.1f} s over {both[1]:.1f} s"
                report(title, both[0] / both[1], at_most=1.15)


if __name__ == "__main__":
    main(*sys.argv[1:])
