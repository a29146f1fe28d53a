"""Default fits of seeded samples of FRED-QD, beside a released commit, and of FRED-MD.

`python -m benchmarks.convergence quarterly` runs the first alone, and `monthly` the second.
"""

import sys

import numpy as np

import jaxregimes as rg
from benchmarks.common import report
from benchmarks.panel import fred
from benchmarks.release import RELEASE, ROOT, ask, released_copy, start

# For each line of input, a series and options: a fit's processor seconds, verdict and length.
WORKER = """
import json, sys, time, warnings
import jaxregimes as rg
warnings.simplefilter("ignore")
for y, options in map(json.loads, sys.stdin):
    began = time.process_time()
    fit = rg.fit(rg.InfiniteARMA(), y, **options)
    found = [fit.diagnostics.converged, fit.settings["lengthened"]]
    print(json.dumps([time.process_time() - began, *found]), flush=True)
"""
# Too short to agree, so that it compiles the leaps as well.
TO_COMPILE = {"warmup": 0, "draws": 10, "budget": 2}


def sample(panel, count):
    series = fred(panel)
    names = np.random.default_rng(0).permutation(list(series))[:count]
    return {name: series[name].loc[series[name].first_valid_index() :].tolist() for name in names}


def fit_all(workers, panel):
    """By series and worker: seconds, whether it converged, and its length."""
    rows = []
    for name, y in panel.items():
        rows.append([ask(worker, [y, {}]) for worker in workers])
        print(
            f"    {name:<18}",
            *(f"{s:6.1f} s, x{x:<2} {ok!s:<6}" for s, ok, x in rows[-1]),
            flush=True,
        )
    return np.array(rows, float).transpose(2, 1, 0)


def quarterly():
    panel, gdp = sample("fred_qd", 30), rg.datasets.load("us_gdp_growth").tolist()
    with released_copy() as folder, start(ROOT, WORKER) as ours, start(folder, WORKER) as theirs:
        both = (ours, theirs)
        for y in {len(y) // 8: y for y in (gdp, *panel.values())}.values():
            for worker in both:
                ask(worker, [y, TO_COMPILE])
        easy = np.median([[ask(w, [gdp, {"seed": seed}])[0] for w in both] for seed in range(3)], 0)
        seconds, converged, _ = fit_all(both, panel)
    report(f"GDP growth, processor time, ours / {RELEASE}", easy[0] / easy[1], at_most=1.1)
    for name, time, share in zip(("ours", RELEASE), seconds, converged, strict=True):
        report(f"30 of FRED-QD, {name}: processor seconds", time.sum())
        report(f"30 of FRED-QD, {name}: share that converged", share.mean())
    report(f"processor time, ours / {RELEASE}", seconds[0].sum() / seconds[1].sum(), at_most=1)


def monthly():
    with start(ROOT, WORKER) as ours:
        seconds, converged, _ = fit_all([ours], sample("fred_md", 40))
    report("40 of FRED-MD: processor seconds a series", seconds.mean())
    report("40 of FRED-MD: share that converged", converged.mean(), at_least=0.95)


if __name__ == "__main__":
    for part in (quarterly, monthly):
        if part.__name__ in sys.argv or not sys.argv[1:]:
            part()
