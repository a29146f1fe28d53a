"""The rate of false alarms, the delay beside a CUSUM, the cost, and the alarms on real metrics.

Name parts to run only those. `thresholds` gives the table in `results/alarms/evidence.py`.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy import signal

import jaxregimes as rg
from benchmarks.common import data_file, report, timed
from jaxregimes.results.alarms.baseline import Rows
from jaxregimes.results.alarms.monitor import Monitor

HISTORY = 500


def weekly(n):
    return np.array([3, 1, 0, 0, 1, -4, -6])[np.arange(n) % 7]


PLAIN, COUNTS = rg.Segments(), rg.Segments(family="poisson")
NOISES = {
    "normal": (PLAIN, lambda rng, n: rng.normal(size=n)),
    "Student-t, 3 degrees": (PLAIN, lambda rng, n: rng.standard_t(3, n)),
    "weekly season": (rg.Segments(season=7), lambda rng, n: weekly(n) + rng.normal(size=n)),
    "Poisson, mean 3": (COUNTS, lambda rng, n: rng.poisson(3, n)),
    "Poisson, mean 0.3": (COUNTS, lambda rng, n: rng.poisson(0.3, n)),
    "AR(1) of 0.7, with a trend": (
        PLAIN,
        lambda rng, n: signal.lfilter([1], [1, -0.7], rng.normal(size=n)) + 0.01 * np.arange(n),
    ),
}


def thresholds():
    """The monitor alone, on normal noise, with as much history as it usually has."""
    for limit, runs in ((2.0, 4), (2.5, 8), (3.0, 20), (3.5, 60), (4.0, 200)):
        alarms = 0
        for rng in map(np.random.default_rng, range(runs)):
            rows = Rows(
                rng.normal(size=3000), np.arange(3000.0), np.zeros((3000, 0)), np.ones(3000)
            )
            found = Monitor(rows, 2, limit, 1, lambda *_: np.inf).run(rng.random(3000))
            alarms += sum(alarm.date >= HISTORY for alarm in found)
        print(
            f"    {limit}: one in {runs * (3000 - HISTORY) / alarms:.0f}, from {alarms}", flush=True
        )


def rates():
    for name, (model, draw) in NOISES.items():
        for every, series in ((100, 8), (1000, 50)):
            alarms = 0
            for seed in range(series):
                y = draw(np.random.default_rng([1, seed]), HISTORY + 1500)
                alarms += len(rg.fit(model, y[:HISTORY], draws=8).alarms(y[HISTORY:], every=every))
            title = f"{name}: {alarms} false alarms over those of one in {every}"
            report(title, alarms * every / (1500 * series), at_least=1 / 1.5, at_most=1.5)


def cusum_delay(values, limit=5.76):
    """Page's two-sided chart for a shift of one, which knows the mean and the variance. This limit
    gives one false alarm in 1,000 normal values (Siegmund 1985)."""
    sums = np.zeros(2)
    for t, value in enumerate(values):
        if (sums := np.maximum(sums + np.array([value, -value]) - 0.5, 0)).max() > limit:
            return t + 1
    return len(values)


def delays():
    for shift in (0.5, 1, 2, 5):
        ours, theirs, counts = [], [], []
        for seed in range(40):
            y = np.random.default_rng([2, seed]).normal(size=HISTORY + 150)
            y[HISTORY:] += shift
            found = rg.fit(PLAIN, y[:HISTORY], draws=8).alarms(y[HISTORY:])
            ours.append(found["date"].min() + 1 - HISTORY if len(found) else 150)
            theirs.append(cusum_delay(y[HISTORY:]))
            counts.append(len(found))
        print(
            f"    {shift}: median delay {np.median(ours):g}, CUSUM's {np.median(theirs):g};",
            f"runs with 0, 1 and more alarms {np.bincount(np.minimum(counts, 2), minlength=3)}",
            flush=True,
        )


def costs():
    y, seconds = np.random.default_rng(3).normal(size=100_001), []
    for history in (2000, 100_000):
        fit = rg.fit(PLAIN, y[:history], draws=8)
        seconds.append(min(timed(lambda fit=fit: fit.alarms(y[-1:]))[1] for _ in range(5)))
    report("one new value after 2,000 (s)", seconds[0])
    report("after 100,000, over that", seconds[1] / seconds[0], at_most=1.5)


def metrics():
    """Each is fitted on its first quarter."""
    for path in sorted(data_file("metrics/README.md").parent.glob("*.csv")):
        y = rg.read_series(path, repeats="mean")
        first, season = len(y) // 4, ("1D", "1W") if "taxi" in path.name else None
        fit = rg.fit(rg.Segments(season=season), y[:first], draws=8)
        for options in ({}, {"every": 10_000, "min_change": "10%"}):
            found = fit.alarms(y[first:], **options)
            rows = y.index.get_indexer(pd.Index(found["began"])).tolist()
            print(f"    {path.stem[:32]:<33}{len(y) - first:>6} dates, {len(rows):>2}: {rows[:14]}")


PARTS = {part.__name__: part for part in (rates, delays, costs, metrics)}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name in sys.argv[1:] or PARTS:
        (PARTS | {"thresholds": thresholds})[name]()
