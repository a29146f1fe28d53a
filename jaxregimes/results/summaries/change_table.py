"""The table of what changed at each break, after Table 2 of Dufays and Rombouts (2015)."""

import numpy as np
import pandas as pd

from jaxregimes.data.dates import label
from jaxregimes.digits import showing
from jaxregimes.results.summaries.breaks import Break, find_breaks
from jaxregimes.results.summaries.draws import GroupDraws


def change_table(groups: dict[str, GroupDraws], index: pd.Index) -> pd.DataFrame:
    counts = np.column_stack([group.counts for group in groups.values()])
    kinds, tallies = np.unique(counts, axis=0, return_counts=True)
    likeliest = (counts == kinds[tallies.argmax()]).all(axis=1)
    groups = {name: group.subset(likeliest) for name, group in groups.items()}

    events: list[dict[str, Break]] = []  # breaks of different groups on the same dates are one
    found = [(b, name) for name, group in groups.items() for b in find_breaks(group.changes, 0.5)]
    for one, name in sorted(found):
        if (
            events
            and name not in events[-1]
            and all(one.earliest <= b.latest for b in events[-1].values())
        ):
            events[-1][name] = one
        else:
            events.append({name: one})

    starts = [0, *(min(one.date for one in event.values()) for event in events)]
    stops = [*starts[1:], len(index)]
    table = {}
    for name, group in groups.items():
        for parameter in group.parameters:
            middles = [(start + stop - 1) // 2 for start, stop in zip(starts, stops, strict=True)]
            table[parameter] = [
                _estimate(values, parameter) if name in event else "no change"
                for event, values in zip(
                    [set(groups), *map(set, events)], group.at(parameter, middles).T, strict=True
                )
            ]
    spans = [
        f"{label(index[start], index)} to {label(index[max(start, stop - 1)], index)}"
        for start, stop in zip(starts, stops, strict=True)
    ]
    return pd.DataFrame.from_dict(table, orient="index", columns=spans).rename_axis("parameter")


def _estimate(draws: np.ndarray, parameter: str) -> str:
    mean, spread = draws.mean(), draws.std()
    if parameter == "long_run_mean":  # near a unit root it has no moments
        low, mean, high = np.quantile(draws, [0.16, 0.5, 0.84])
        spread = (high - low) / 2
    return f"{showing(4 * spread, mean, 3)(mean)} ({spread:.2g})"
