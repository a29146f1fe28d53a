"""`Segments` against Rbeast per series, its first call on a new machine, and its memory."""

import importlib.util
import os
import resource
import subprocess
import sys
import tempfile
import time

import numpy as np

import jaxregimes as rg
from benchmarks.common import best_seconds, report, timed
from benchmarks.segments_detection import by_rbeast, by_segments, simulate

DESIGNS = ("steps", "kinks", "noise")


def against_rbeast():
    """Both give a list of breaks, at their defaults."""
    for n, repeats in ((100, 7), (1000, 7), (10_000, 2)):
        panel = [simulate(design, n, 0)[0] for design in DESIGNS]
        jobs = [lambda f=f, ys=panel: [f(y) for y in ys] for f in (by_segments, by_rbeast)]
        ours, theirs = best_seconds(*jobs, repeats=repeats) / len(panel)
        report(f"{n:,} dates: seconds a series", ours)
        report(f"{n:,} dates: Rbeast's time over ours", theirs / ours, at_least=2)


def first_call(n):
    model, fit, y = rg.Segments(), rg.fit, simulate("steps", n, 0)[0]
    began = time.perf_counter()
    fitted = fit(model, y)
    str(fitted), fitted.forecast(8).to_frame()
    report(
        f"first fit, words and forecast, {n:,} dates: seconds",
        time.perf_counter() - began,
        at_most=3,
    )


def long_series(n):
    rng = np.random.default_rng(0)
    truth = np.sort(rng.choice(np.arange(50, n, 50), n // 200, replace=False))
    steps = rng.choice([-1, 1], len(truth) + 1) * rng.uniform(2, 4, len(truth) + 1)
    y = np.cumsum(steps)[np.searchsorted(truth, np.arange(n), "right")] + rng.normal(size=n)
    fit, seconds = timed(lambda: rg.fit(rg.Segments(), y))
    found = fit.breaks()["date"].to_numpy()
    what = f"{n:,} dates with {len(truth)} breaks"
    report(f"{what}: seconds to fit", seconds)
    report(f"{what}: breaks reported", len(found))
    report(f"{what}: found within 5 dates", (np.abs(found - truth[:, None]).min(axis=1) <= 5).sum())
    report(f"{what}: lost probability", fit.settings["lost_probability"])
    str(fit), fit.forecast(8), fit.break_probability()
    report(f"{what}: seconds to update", timed(lambda: fit.update(y[-1]))[1])
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    report(f"{what}: peak gigabytes", peak, at_most=2)


def in_a_new_process(job, n):
    with tempfile.TemporaryDirectory() as empty:
        environment = os.environ | {"JAXREGIMES_CACHE": empty}
        command = [sys.executable, "-m", __spec__.name, job.__name__, str(n)]
        subprocess.run(command, env=environment, check=True)


def main():
    if importlib.util.find_spec("Rbeast"):
        against_rbeast()
    else:
        print("  skipped: Rbeast comes with the bench extra")
    for n in (20, 1000):
        in_a_new_process(first_call, n)
    in_a_new_process(long_series, 100_000)


if __name__ == "__main__":
    globals()[sys.argv[1]](int(sys.argv[2])) if sys.argv[1:] else main()
