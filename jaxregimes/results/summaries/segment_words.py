"""The findings in words for a model of successive segments, each with its own line."""

import numpy as np
import pandas as pd

from jaxregimes.data.dates import label
from jaxregimes.digits import showing
from jaxregimes.results.summaries.draws import GroupDraws
from jaxregimes.results.summaries.moves import Move

_LISTED_OUTLIERS = 5


def moves(found: list[Move], per_unit: str, logs: bool) -> str:
    phrases = []
    for move in found:
        if not (way := move.way()):
            continue
        middle = float(np.median(move.change))
        size = f"from {figure(move.before, middle)} to {figure(move.after, middle)}"
        if move.name == "level":
            size = by_how_much(move, logs)
        unit = f" {per_unit}" if move.name == "slope" else ""
        phrases.append(f"{_subject(move.name)} {way} {size}{unit}")
    return "; ".join(phrases)


def by_how_much(move: Move, logs: bool) -> str:
    """Of `logs`, in percent of the levels, with a 90% interval."""
    if not logs:
        return f"by {figure(abs(np.median(move.change)))}"
    percents = 100 * np.expm1(np.minimum(np.quantile(move.change, [0.5, 0.05, 0.95]), 700))
    middle, *ends = np.sign(percents[0]) * percents
    decimals = int(np.clip(1 - np.floor(np.log10(np.ptp(ends) + 1e-9)), 0, 4))
    return "by {:,.{d}f}% ({:,.{d}f} to {:,.{d}f})".format(middle, *sorted(ends), d=decimals)


def latest(group: GroupDraws, per_unit: str) -> str:
    """Leaving out a slope or an AR term that the last segment most likely lacks."""
    values = {name: group.at(name, [-1]) for name in group.parameters}
    phrases = [
        f"{_subject(name)} is {figure(draws, 10 * draws.std())}"
        + (f" {per_unit}" if name == "slope" else "")
        for name, draws in values.items()
        if (draws != 0).mean() > 0.5
    ]
    return f"At the end {'; '.join(phrases)}."


def set_aside(dates: pd.Index, index: pd.Index) -> list[str]:
    if not len(dates):
        return []
    listed = ", ".join(label(date, index) for date in dates[:_LISTED_OUTLIERS])
    if len(dates) == 1:
        return [f"An isolated outlier was set aside: {listed}."]
    more = " and more: see outliers()" if len(dates) > _LISTED_OUTLIERS else ""
    return [f"{len(dates):,} isolated outliers were set aside: {listed}{more}."]


def _subject(name: str) -> str:
    plain = name in ("level", "slope", "rate", "variance")
    return f"the {name}" if plain else f"the {name.removesuffix('_coefficient')} coefficient"


def figure(draws: np.ndarray | float, difference: float = 0.0) -> str:
    """The median, with the digits to show a difference, and no exponent at everyday sizes."""
    value = float(np.median(draws)) + 0.0
    text = showing(difference, value, 3)(value)
    return f"{float(text):,.0f}" if "e+" in text and abs(value) < 1e12 else text
