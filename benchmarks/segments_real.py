"""The breaks of `Segments` on real series, beside Rbeast's, and what a season costs.

`annotated` holds 13 series of the Turing Change Point Dataset, with the breaks that five people
marked in each (van den Burg and Williams 2020). `metrics` holds ten of the Numenta Anomaly
Benchmark (Ahmad and others 2017). Both were used in choosing the rule for major breaks.
"""

import importlib.util
import json
import warnings

import numpy as np
import pandas as pd

import jaxregimes as rg
from benchmarks.common import best_seconds, data_file, report
from benchmarks.segments_detection import by_rbeast, covering

MARGIN = 5
# The positions at which a reader sees a change: model-labelled, from plots.
SEEN = {
    "ec2_cpu_utilization_825cc2": [1769, 1898],
    "rds_cpu_utilization_cc0c53": [3081],
    "ec2_cpu_utilization_5f5533": [1300, 2925],
    "ec2_cpu_utilization_24ae8d": [],
    "ec2_network_in_257a54": [1640],
    "ec2_cpu_utilization_77c1ca": [],
    "elb_request_count_8c0756": [],
    "nyc_taxi": [],
    "ambient_temperature_system_failure": [],
    "ec2_request_latency_system_failure": [4015],
}
NEAR = 40  # a hundredth of the series


def by_major(y):
    fit = rg.fit(rg.Segments(), y)
    return fit.y.index.get_indexer(fit.breaks(major=True)["date"]).tolist()


def hits(truth, found, margin):
    """How many of the true dates have a found one of their own."""
    unused = set(found)
    for date in sorted(truth):
        if near := [other for other in unused if abs(other - date) <= margin]:
            unused.remove(min(near, key=lambda other: abs(other - date)))
    return len(set(found)) - len(unused)


def scores(lists, found, n):
    """Precision is against all the lists together, and recall the mean over them."""
    starts, truths = {0, *found}, [{0, *marked} for marked in lists]
    precision = hits(set.union(*truths), starts, MARGIN) / len(starts)
    recall = np.mean([hits(truth, starts, MARGIN) / len(truth) for truth in truths])
    cover = np.mean([covering(sorted(marked), found, n) for marked in lists])
    return cover, 2 * precision * recall / (precision + recall)


def against_reader(name, found):
    """How many of the changes that a reader sees are missed, and how many more are found."""
    matched = hits(SEEN[name], found, NEAR)
    return len(SEEN[name]) - matched, len(found) - matched


def annotated(peers):
    methods = {
        "major": by_major,
        "all": lambda y: rg.fit(rg.Segments(), y).breaks()["date"].tolist(),
    }
    rows = {}
    for name, lists in json.loads(data_file("annotated/labels.json").read_text()).items():
        y = pd.read_csv(data_file(f"annotated/{name}.csv"))["value"].to_numpy(float)
        for method, find in (methods | peers | {"none": lambda y: []}).items():
            rows[name, method] = scores(lists, find(y), len(y))
    table = pd.DataFrame(rows, ["covering", "F1"]).T
    print(table.unstack().round(2).to_string())
    print((means := table.groupby(level=1).mean()).round(3).to_string())
    report(
        "annotated series: covering of the major breaks", means["covering"]["major"], at_least=0.7
    )
    report("annotated series: their F1", means["F1"]["major"], at_least=0.77)


def metrics(peers):
    rows = {}
    for name in SEEN:
        y = rg.read_series(data_file(f"metrics/{name}.csv"), repeats="mean")
        rows[name, "major"] = against_reader(name, by_major(y))
        for method, find in peers.items():
            rows[name, method] = against_reader(name, find(y.to_numpy()))
    table = pd.DataFrame(rows, ["missed", "more"]).T.unstack()
    print(table.to_string(), table.sum().to_string(), sep="\n")
    report("metrics: changes that are missed", table["missed", "major"].sum(), at_most=0)
    report("metrics: most further major breaks in one", table["more", "major"].max(), at_most=3)


def season_cost():
    rng, plain, seasonal = np.random.default_rng(0), rg.Segments(), rg.Segments(season="auto")
    for n, frequency, cycle in ((60, "MS", 12), (240, "MS", 12), (1100, "D", 7), (3000, "h", 24)):
        values = rng.normal(size=n) + 3 * (np.arange(n) > 0.6 * n)
        y = pd.Series(values, pd.date_range("2000", periods=n, freq=frequency))
        waved = y + np.resize(2 * rng.normal(size=cycle), n)
        jobs = [lambda m=m, y=y: rg.fit(m, y).breaks() for m, y in ((plain, y), (seasonal, waved))]
        without, with_season = best_seconds(*jobs, repeats=3)
        report(
            f'{n:,} dates ({frequency}): season="auto", in plain fits',
            with_season / without,
            at_most=20,
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    found = {"Rbeast": by_rbeast} if importlib.util.find_spec("Rbeast") else {}
    annotated(found)
    metrics(found)
    season_cost()
