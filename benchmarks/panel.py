"""Fits of all of FRED-QD: failures, convergence, the gain from a second core, and memory.

Each run is a process of its own, held to its cores, after one that fills the compilation cache. The
runs that measure the second core and memory have a fixed length.
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from collections import Counter

import numpy as np
import pandas as pd

import jaxregimes as rg
from benchmarks.common import data_file, report, skip, timed

MODEL = rg.InfiniteARMA()
TRANSFORMS = {
    "none": lambda x: x,
    "1st-diff": lambda x: x.diff(),
    "log": np.log,
    "log-diff": lambda x: 100 * np.log(x).diff(),
    "log-2nd-diff": lambda x: 100 * np.log(x).diff().diff(),
    "pct-ch-diff": lambda x: 100 * (x / x.shift() - 1).diff(),
}


def fred(panel):
    """Every series of "fred_qd" or "fred_md", with its suggested transform."""
    codes = pd.read_csv(data_file("fred_transform_codes.csv"), index_col=0)[panel]
    table = rg.read_table(data_file(f"{panel}.csv"))
    return {name: TRANSFORMS[codes[name]](column) for name, column in table.items()}


def job(count, thin):
    """A `thin` of zero is the default. Beyond 233 series, the first come again, renamed."""
    warnings.simplefilter("ignore")
    panel, length = fred("fred_qd"), {"draws": 1000, "thin": thin} if thin else {}
    panel |= {f"{name} again": y for name, y in list(panel.items())[: max(0, count - len(panel))]}
    with tempfile.TemporaryDirectory() as out:
        chosen = dict(list(panel.items())[:count])
        began = time.process_time()
        fits, seconds = timed(lambda: rg.fit_many(MODEL, chosen, out=out, **length))
        found = {
            "rate": 60 * count / seconds,
            "processor": (time.process_time() - began) / count,
            "peak": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6,
            "errors": fits.errors,
            "unconverged": fits.summary().query("not converged").index.tolist(),
        }
        if not thin:
            found["lengths"] = sorted(fit.settings["lengthened"] for fit in fits.values())
    print(json.dumps(found))


def run(count, cores, thin=0):
    allowed = sorted(os.sched_getaffinity(0))[:cores]
    line = [sys.executable, "-m", "benchmarks.panel", str(count), str(thin)]
    pin = {"preexec_fn": lambda: os.sched_setaffinity(0, allowed)}
    return json.loads(subprocess.run(line, stdout=subprocess.PIPE, check=True, **pin).stdout)


def main():
    data_file("fred_qd.csv")
    if not hasattr(os, "sched_setaffinity") or len(os.sched_getaffinity(0)) < 2:
        skip("this needs Linux and two cores")
    run(2, 2)
    one, two = run(25, 1, thin=6), run(25, 2, thin=6)
    report("25 series, one core (series a minute)", one["rate"])
    report("25 series, two cores (series a minute)", two["rate"])
    report("two cores / one", two["rate"] / one["rate"], at_least=1.7)
    whole = run(233, 2)
    report("all 233 series, two cores (series a minute)", whole["rate"])
    report("processor seconds a series", whole["processor"])
    report("peak memory (GB)", whole["peak"])
    for factor, count in Counter(whole["lengths"]).items():
        report(f"series that ran for {factor} times the first length", count)
    report("series that failed", len(whole["errors"]), at_most=0)
    report("share that converged", 1 - len(whole["unconverged"]) / 233, at_least=0.98)
    print("    not converged:", *whole["unconverged"] or ["none"], flush=True)
    memory()


def memory():
    few, many = (run(count, 2, thin=1)["peak"] for count in (25, 250))
    report("peak memory, 25 series (GB)", few)
    report("peak memory, 250 series (GB)", many)
    report("250 / 25", many / few, at_most=1.25)


if __name__ == "__main__":
    job(*map(int, sys.argv[1:])) if sys.argv[1:] else main()
