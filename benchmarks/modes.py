"""Whether default fits find the main mode, beside the last release that made no search.

`python -m benchmarks.modes [taylor] [cost] [missed] [--keep FOLDER]`. `missed` takes about an hour;
with a folder, it keeps its fits there and goes on from them.
"""

import argparse
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import jaxregimes as rg
from benchmarks.common import command, data_file, report
from benchmarks.convergence import sample
from benchmarks.release import ROOT, ask, released_copy, start
from jaxregimes.inference import mcmc
from jaxregimes.inference.modes import weighing
from jaxregimes.inference.modes.search import Search
from jaxregimes.protocol import Schedule
from jaxregimes.runtime.compiled import make_seeds
from jaxregimes.runtime.placement import concatenate, take

RELEASE = "f59e12d"
# For each line of input, a series, its regressors, a seed and a file: the fit's processor seconds.
WORKER = """
import json, sys, time, warnings
import pandas as pd, jaxregimes as rg
warnings.simplefilter("ignore")
for y, exog, seed, path in map(json.loads, sys.stdin):
    began, model = time.process_time(), rg.InfiniteARMA(p=1, q=0 if exog else 1)
    fit = rg.fit(model, y, exog=exog and pd.DataFrame(exog), seed=seed)
    seconds = time.process_time() - began
    path and fit.save(path)
    print(json.dumps(seconds), flush=True)
"""
REAL_WEIGHT = 0.1


def regressions():
    table = rg.read_table(data_file("fred_qd.csv"))
    log = 100 * np.log(table.where(table > 0))
    growth, yearly, change = log.diff(), log.diff(4), table.diff()
    jobless, output = table["UNRATE"], growth["GDPC1"]
    cases = {
        "taylor": ("1960", "2007", table["FEDFUNDS"], yearly["PCEPILFE"], jobless),
        "okun": ("1960", "2019", change["UNRATE"], output),
        "phillips": ("1960", "2019", 4 * growth["PCEPILFE"], jobless),
        "money_demand": ("1960", "2019", growth["M2REAL"], output, change["TB3MS"]),
        "term_spread": ("1961", "2019", output, table["GS10TB3Mx"].shift(4)),
        "fisher": ("1960", "2007", table["TB3MS"], 4 * growth["CPIAUCSL"]),
        "consumption": ("1960", "2019", growth["PCECC96"], growth["DPIC96"]),
        "long_rate": ("1960", "2019", change["GS10"], change["FEDFUNDS"]),
        "oil_pass_through": ("1960", "2019", 4 * growth["CPIAUCSL"], growth["OILPRICEx"]),
        "accelerator": ("1960", "2019", growth["PNFIx"], output.shift()),
        "wages": ("1961", "2019", 4 * growth["CES0600000008"], jobless, yearly["PCECTPI"].shift()),
    }
    return {
        name: (y[first:last].tolist(), {x.name: x[first:last].tolist() for x in exog})
        for name, (first, last, y, *exog) in cases.items()
    }


def taylor():
    (y, exog), rows = regressions()["taylor"], []
    options = {"model": rg.InfiniteARMA(p=1, q=0), "y": y, "exog": pd.DataFrame(exog)}
    rg.fit(**options, method="smc", particles=128, budget=2)  # compiles
    for method in ("mcmc", "smc"):
        for seed in range(5):
            began = time.process_time()
            fit = rg.fit(**options, method=method, seed=seed)
            seconds, changed = time.process_time() - began, 1 - fit.regime_counts()["mean"][1]
            rows.append([method, seconds, changed, fit.diagnostics.converged, fit.log_evidence])
            print("   ", *rows[-1], flush=True)
    runs = pd.DataFrame(rows, columns=["method", "seconds", "changed", "converged", "evidence"])
    report("Taylor rule: least probability of a change", runs["changed"].min(), at_least=0.95)
    report("share that converged", runs["converged"].mean(), at_least=1)
    report("range of the log evidence", np.ptp(runs["evidence"]), at_most=0.5)
    for method, seconds in runs.groupby("method")["seconds"].median().items():
        report(f"{method}: median processor seconds", seconds, at_most=20)


def cost():
    """Of the search, on a series that has one mode."""
    y = rg.datasets.load("us_gdp_growth").tolist()
    with released_copy(RELEASE) as folder:
        with start(ROOT, WORKER) as ours, start(folder, WORKER) as theirs:
            runs = [
                [ask(one, [y, None, seed, None]) for one in (ours, theirs)] for seed in range(9)
            ]
        seconds = np.mean(runs[1:], axis=0)
        report(f"GDP fit, processor time, ours / {RELEASE}", seconds[0] / seconds[1], at_most=1.2)
        times = np.mean([_cold_and_warm((ROOT, folder)) for _ in range(2)], axis=0)
    cold, warm = times[0], times[1:].mean(axis=0)
    report(f"the command, cold, ours / {RELEASE}", cold[0] / cold[1], at_most=1.2)
    report(f"the command, warm, ours / {RELEASE}", warm[0] / warm[1], at_most=1.2)


def _cold_and_warm(copies):
    with tempfile.TemporaryDirectory() as caches:

        def seconds(number):
            cache = str(Path(caches) / str(number))
            return command("fit", "us_gdp_growth", cache=cache, cwd=copies[number])[1]

        return [[seconds(number) for number in range(len(copies))] for _ in range(3)]


def weighed(fits):
    """A reference: three more searches, with guides from all their scouts and from these fits,
    and chains that start from importance sampling and leap by those guides."""
    model, data, hyper = fits[0]._sampled, fits[0]._data, fits[0]._posterior.hyper
    search = Search(model, data, hyper, (2026,))
    for _ in range(2):
        search.widen()
    search.explore(leaps=True, patient=False)
    draws = concatenate([take(fit._posterior.states, np.s_[:, ::8]) for fit in fits])
    guided = search.guide_by(draws)
    offer = weighing.offer(model, make_seeds(2026, count=1)[0], 512, guided, hyper)
    job = mcmc.Job(guided, hyper, 2026, offer.states)
    (posterior,) = mcmc.run_jobs(model, [job], 16, Schedule(20, 60, 4))
    return rg.Fit(model, fits[0].y, posterior, fits[0]._exog)


def events(fit):
    """The probability of each number of mean regimes, and of a change in each tenth of dates."""
    changes = np.array_split(fit._groups["mean"].changes, 10, axis=1)
    return np.append(
        fit.regime_counts()["mean"].reindex(range(1, 11), fill_value=0),
        [part.any(axis=1).mean() for part in changes],
    )


def missed(folder):
    """A fit has missed a mode if it gives under a third of the reference's probability to an event
    that has real weight."""
    cases, rows = regressions() | {k: (y, None) for k, y in sample("fred_qd", 40).items()}, []
    with released_copy(RELEASE) as old, start(ROOT, WORKER) as ours, start(old, WORKER) as theirs:
        for name, case in cases.items():
            paths = [folder / part / f"{name}.nc" for part in ("ours", RELEASE, "reference")]
            for worker, path in zip((ours, theirs, None), paths, strict=True):
                path.parent.mkdir(parents=True, exist_ok=True)
                if worker and not path.exists():
                    print(f"    {name}: {ask(worker, [*case, 0, str(path)]):.0f} s", flush=True)
            fits = [rg.load(path) for path in paths[:2]]
            if not paths[2].exists():
                weighed(fits).save(paths[2])
            truth = events(rg.load(paths[2]))
            misses = [((truth > REAL_WEIGHT) & (events(fit) < truth / 3)).any() for fit in fits]
            rows.append([[fit.diagnostics.converged for fit in fits], misses])
            print(
                f"    {name:<18} converged, missed: {np.array(rows[-1], int).T.tolist()}",
                truth[:5].round(2),
                flush=True,
            )
    converged, misses = np.moveaxis(rows, 0, -1)
    for name, sure, wrong in zip(("ours", RELEASE), converged, misses, strict=True):
        report(f"{name}: of {len(cases)} fits, those that converged", sure.sum())
        target = {"at_most": 0} if name == "ours" else {}
        report(f"{name}: those of them that missed a mode", (sure & wrong).sum(), **target)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["taylor", "cost", "missed"])
    parser.add_argument("--keep", type=Path)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        kept = (given.keep or Path(scratch)).resolve()
        for part in given.parts:
            {"taylor": taylor, "cost": cost, "missed": lambda: missed(kept)}[part]()
