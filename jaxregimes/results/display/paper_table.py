"""A fit's estimates, as a paper would print them."""

import numpy as np
import pandas as pd

from jaxregimes.data.dates import label
from jaxregimes.digits import with_interval
from jaxregimes.protocol import CONSTANT
from jaxregimes.results.display.formats import render
from jaxregimes.results.summaries.draws import GroupDraws
from jaxregimes.results.summaries.relabel import Regimes

_NAMES = ("parameter", "regime")
_OF_LASTING = ("stay_probability", "duration")


def paper_table(
    relabelled: dict[str, Regimes],
    constants: dict[str, GroupDraws],
    scalars: dict[str, np.ndarray],
    index: pd.Index,
    format: str,
) -> str:
    """A row for each parameter in each regime, and then for those that have none."""
    rows = []
    for group, regimes in relabelled.items():
        count, named = regimes.states.shape[1], regimes.parameters()
        own = [*regimes.draws.parameters, *regimes.draws.about_moves]
        if count > 1 and regimes.draws.transition is not None:
            own += _OF_LASTING
        for name in own:
            shown = f"{name} ({group})" if name in _OF_LASTING and len(relabelled) > 1 else name
            rows += [
                _row(shown, regime, draws)
                for regime, draws in zip(_regime_names(regimes, index), named[name].T, strict=True)
            ]
    for name, values in constants[CONSTANT].parameters.items() if CONSTANT in constants else ():
        rows.append(_row(name, "all", values))
    rows += [_row(name, "all", values) for name, values in scalars.items()]
    table = pd.DataFrame(rows, columns=[*_NAMES, "mean", "sd", "5%", "95%"])
    if (table["regime"] == "all").all():
        return render(table.drop(columns="regime"), format, _NAMES[:1])
    return render(table, format, _NAMES)


def _regime_names(regimes: Regimes, index: pd.Index) -> list[str]:
    """With their first dates, if none comes back."""
    likeliest, count = regimes.probability.argmax(axis=1), regimes.states.shape[1]
    firsts = np.flatnonzero(np.diff(likeliest, prepend=-1))
    if count == 1:
        return ["all"]
    if likeliest[firsts].tolist() != list(range(count)):
        return [str(number) for number in range(1, count + 1)]
    return [f"{number}: from {label(index[t], index)}" for number, t in enumerate(firsts, 1)]


def _row(name: str, regime: str, draws: np.ndarray) -> list[str]:
    mean, spread, (low, high) = draws.mean(), draws.std(), np.quantile(draws, [0.05, 0.95])
    erratic = name == "long_run_mean" and spread > high - low  # as near a unit root
    shown = with_interval(np.median(draws) if erratic else mean, low, high)
    middle, *bounds = (text.replace(",", "") for text in shown)
    moments = ["", ""] if erratic else [middle, f"{float(f'{spread:.2g}'):g}"]
    return [name, regime, *moments, *bounds]
