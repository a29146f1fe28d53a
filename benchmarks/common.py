import os
import sys
import time
from pathlib import Path

import jax
import numpy as np

import jaxregimes as rg


def best_seconds(*jobs, repeats=7):
    """Each job's best time, after one run to compile. Jobs take turns, so they share any noise."""
    times = np.empty((repeats + 1, len(jobs)))
    for row in times:
        for i, job in enumerate(jobs):
            began = time.perf_counter()
            jax.block_until_ready(job())
            row[i] = time.perf_counter() - began
    return times[1:].min(axis=0)


def timed(job):
    began = time.perf_counter()
    result = job()
    return result, time.perf_counter() - began


def report(what, value, at_least=None, at_most=None):
    verdict = ""
    if at_least is not None:
        verdict = f"target >= {at_least:g}: {'met' if value >= at_least else 'MISSED'}"
    if at_most is not None:
        verdict = f"target <= {at_most:g}: {'met' if value <= at_most else 'MISSED'}"
    print(f"  {what:<62}{value:>10.4g}  {verdict}", flush=True)


def skip(reason):
    print(f"  skipped: {reason}")
    sys.exit(0)


def growth(name):
    """Percent log differences of one of the papers' series."""
    if "JAXREGIMES_DATA" not in os.environ:
        skip("JAXREGIMES_DATA does not name the folder of the papers' series")
    return (
        100 * np.log(rg.read_series(Path(os.environ["JAXREGIMES_DATA"]) / name)).diff()
    ).dropna()
