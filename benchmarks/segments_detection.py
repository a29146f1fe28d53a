"""How well `Segments` finds known breaks, beside Rbeast and ruptures' PELT.

The scores are segment covering and F1 (van den Burg and Williams 2020), both of which count the
start of the series as a break that every method finds. The defaults were chosen on seeds below
1,000. Name `infinite-arma` on the command line to add that model at one length.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import jaxregimes as rg
from benchmarks.common import report, skip

LENGTHS = {20: 20, 100: 20, 500: 8, 2000: 3}  # and how many series of each design
FIRST_SEED = 1000
WITH_BREAKS = (
    "steps",
    "kinks",
    "steps on a trend",
    "variance",
    "steps in AR noise",
    "steps in heavy tails",
    "steps and outliers",
)
WITHOUT = ("noise", "AR noise", "heavy tails", "outliers", "trend", "random walk")


def simulate(design, n, seed):
    """A series, and the first date of each new segment."""
    rng, t = np.random.default_rng([seed, n, (WITH_BREAKS + WITHOUT).index(design)]), np.arange(n)
    count = rng.integers(1, 2 + int(np.log(n / 15))) if design in WITH_BREAKS else 0
    least = max(5, n // 20)
    spare = rng.multinomial(n - least * (count + 1), rng.dirichlet(np.full(count + 1, 2.0)))
    lengths = least + spare
    breaks, segment = np.cumsum(lengths)[:-1], np.repeat(np.arange(count + 1), lengths)
    # Changes shrink with the length, so that they are neither hopeless nor plain.
    sizes = rng.choice([-1, 1], count + 1) * rng.uniform(1.5, 4, count + 1) * (100 / n) ** 0.25
    noise, signal = rng.normal(size=n), np.zeros(n)
    if "AR" in design:
        noise = lfilter([1], [1, -rng.uniform(0.4, 0.8)], noise)
        sizes *= 1.5
    if "heavy" in design:
        noise = rng.standard_t(3, n)
    if "outliers" in design:
        wild = rng.choice(n - 1, 1 + n // 100, replace=False)
        noise[wild] = rng.choice([-1, 1], len(wild)) * rng.uniform(5, 12, len(wild))
    if "steps" in design:
        signal += np.cumsum(sizes)[segment]
    if "trend" in design:
        signal += rng.choice([-1, 1]) * rng.uniform(3, 30) * t / n
    if design == "kinks":
        signal += np.cumsum(np.cumsum(sizes)[segment]) * 4 * (count + 1) / n
    if design == "variance":
        noise *= rng.uniform(2, 4) ** ((segment + rng.integers(2)) % 2)
    if design == "random walk":
        noise = np.cumsum(noise)
    return signal + noise, breaks.tolist()


def covering(truth, found, n):
    """Each true segment's best Jaccard overlap, weighted by its length."""
    ours, theirs = np.array([0, *truth, n]), np.array([0, *found, n])
    shared = np.minimum(ours[1:, None], theirs[1:]) - np.maximum(ours[:-1, None], theirs[:-1])
    either = np.diff(ours)[:, None] + np.diff(theirs) - shared
    return np.diff(ours) @ (shared / either).max(axis=1) / n


def f1(truth, found, n):
    """Within five dates, or fewer of the shortest series and 1% of the longest."""
    margin, unused, hits = max(min(5, n // 10), n // 100), set(found), 1
    for date in truth:
        if near := [other for other in unused if abs(other - date) <= margin]:
            unused.remove(min(near, key=lambda other: abs(other - date)))
            hits += 1
    return 2 * hits / (2 + len(truth) + len(found))


def by_segments(y):
    return rg.fit(rg.Segments(), y).breaks()["date"].tolist()


def by_major(y):
    return rg.fit(rg.Segments(), y).breaks(major=True)["date"].tolist()


def by_infinite_arma(y):
    """At its first length. Breaks of the mean and the variance within five dates are one."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rg.ConvergenceWarning)
        dates = rg.fit(rg.InfiniteARMA(), y, budget=1).breaks()["date"].to_numpy()
    return dates[np.diff(dates, prepend=-6) > 5].tolist()


def by_rbeast(y):
    """With no season, and as for ours, the breaks with a probability of a half or more."""
    import Rbeast

    quiet = {"quiet": True, "print_param": False, "print_progress": False, "print_warning": False}
    trend = Rbeast.beast(y, start=0, season="none", mcmc_seed=1, **quiet).trend
    dates, probabilities = np.atleast_1d(trend.cp), np.atleast_1d(trend.cpPr)
    return sorted(dates[probabilities >= 0.5].round().astype(int).tolist())


def by_pelt(y):
    """It has no default penalty: this is BIC's, on the series in units of its robust noise."""
    import ruptures

    noise = np.median(np.abs(np.diff(y))) / (0.6745 * np.sqrt(2))
    return ruptures.Pelt().fit(y / noise).predict(pen=2 * np.log(len(y)))[:-1]


def score(methods, lengths, first_seed=FIRST_SEED):
    rows = []
    for n, repeats in lengths.items():
        for design in WITH_BREAKS + WITHOUT:
            for seed in range(first_seed, first_seed + repeats):
                y, truth = simulate(design, n, seed)
                for name, method in methods.items():
                    found = method(y)
                    scores = covering(truth, found, n), f1(truth, found, n), bool(found)
                    rows.append((name, design, n, bool(truth), *scores))
    columns = ["method", "design", "n", "breaks", "covering", "F1", "any"]
    return pd.DataFrame(rows, columns=columns)


def summarise(table):
    """Every design and length counts the same."""
    cells = table.groupby(["method", "breaks", "design", "n"], sort=False).mean()
    for level in ("design", "n", "breaks"):
        print(cells.groupby([level, "method"], sort=False).mean().unstack().round(2).to_string())
    overall = cells.groupby("method", sort=False).mean()
    print(overall[["covering", "F1"]].round(3).to_string())
    for name in ("covering", "F1"):
        best = overall[name].drop(["Segments", "major"]).max()
        report(f"{name}, over the best peer's", overall[name]["Segments"] / best, at_least=1)
        lost = overall[name]["Segments"] - overall[name]["major"]
        report(f"{name} lost by keeping to the major breaks", lost, at_most=0.02)
    alarms = cells.loc["Segments"].loc[False]["any"].mean()
    report("share of series without a break that get one", alarms, at_most=0.1)


def main():
    try:
        import Rbeast  # noqa: F401
        import ruptures  # noqa: F401
    except ImportError:
        skip("Rbeast and ruptures come with the bench extra")
    methods = {"Segments": by_segments, "major": by_major, "Rbeast": by_rbeast, "PELT": by_pelt}
    if "infinite-arma" in sys.argv[1:]:
        summarise(score(methods | {"InfiniteARMA": by_infinite_arma}, {100: 3}))
    else:
        summarise(score(methods, LENGTHS))


if __name__ == "__main__":
    main()
