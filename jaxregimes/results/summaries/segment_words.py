"""The findings in words for a model of successive segments, each with its own line."""

import numpy as np
import pandas as pd

from jaxregimes.data.dates import label
from jaxregimes.digits import showing
from jaxregimes.results.summaries.breaks import Break
from jaxregimes.results.summaries.draws import GroupDraws

CLEAR_MOVE = 0.9  # how probable a parameter's direction must be for it to be named
_LISTED_OUTLIERS = 5


def moves(found: Break, group: GroupDraws, per_unit: str) -> str:
    """Each draw is read at its own date for the break, so a slope is not taken for a step."""
    assert group.middles is not None and group.times is not None
    inside = group.changes[:, found.earliest : found.latest + 1]
    draws = np.flatnonzero(inside.sum(axis=1) == 1)
    dates = found.earliest + inside[draws].argmax(axis=1)
    sides = (draws, group.paths[draws, np.stack([dates - 1, dates])])
    phrases = []
    for name, values in group.parameters.items():
        before, after = values[sides]
        if name == "level" and "slope" in group.parameters:
            elapsed = group.times[dates] - group.middles[sides]
            before, after = values[sides] + group.parameters["slope"][sides] * elapsed
        rose, fell = (after > before).mean(), (after < before).mean()
        if max(rose, fell) < CLEAR_MOVE:
            continue
        move = float(np.median(after - before))
        size = f"from {figure(before, move)} to {figure(after, move)}"
        if name == "level":
            size = f"by {figure(abs(move))}"
        unit = f" {per_unit}" if name == "slope" else ""
        phrases.append(f"{_subject(name)} {'rose' if rose > fell else 'fell'} {size}{unit}")
    return "; ".join(phrases)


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
