"""What a series shows that independent segments would miss or mistake, though no test fails."""

import numpy as np
import pandas as pd

from jaxregimes.data.dates import as_timestamps, is_dated
from jaxregimes.data.exog import stepwise_warnings
from jaxregimes.protocol import Values

_RETURNS = 6  # switches between states, before they are said to recur
_SEPARATE = {2: 0.85, 3: 0.95}  # the share of the segments' differences that so many states explain
_SLOPING = 2  # a segment that spreads over more steps than this rises or falls, and is no state
_STRIDE, _WANDERING = 8, 0.5  # a random walk's variance ratio is one, and AR noise's 0.5 at 0.8
_FEWEST_OUTLIERS, _FREQUENT, _REGULAR = 4, 0.02, 0.6


def remarks(
    values: Values,
    breaks: list[int],
    any_major: bool,
    outliers: np.ndarray,
    index: pd.Index,
    exog: pd.DataFrame | None,
    counts: bool,
) -> list[str]:
    """`breaks` are positions, and `outliers` marks the dates that were set aside."""
    parts = [own for part in np.split(values, breaks) if len(own := part[np.isfinite(part)]) > 1]
    found = []
    if _recurs(parts):
        model = "SwitchingCounts()" if counts else 'InfiniteARMA(persistence="ms")'
        found.append(
            "The series keeps returning to the same states, which Segments takes for new ones each "
            f"time. Use {model}, whose regimes recur."
        )
    elif any_major and not counts and _wanders(parts):
        found.append(
            "The series wanders like a random walk, whose chance runs can pass for breaks. To "
            'confirm one, fit the changes, with transform="diff".'
        )
    if rhythm := _rhythm(np.flatnonzero(outliers), index):
        found.append(
            f"Outliers recur, {rhythm}, and forecasts leave them out. If their dates are known "
            "ahead, give a column that marks them as exog."
        )
    return found + ([] if exog is None or counts else stepwise_warnings(exog))


def _recurs(parts: list[Values]) -> bool:
    """Whether the segments' levels, or else their variances, fall into a few states in turn."""
    if len(parts) <= _RETURNS:
        return False
    levels, spreads = np.array([(np.median(part), part.std()) for part in parts]).T
    if np.median(spreads) > _SLOPING * np.median([np.abs(np.diff(p)).mean() for p in parts]):
        return False
    if _switches(levels, np.median(spreads)):
        return True
    return bool(spreads.min() > 0) and _switches(np.log(spreads), np.log(2.5))


def _switches(values: Values, gap: float) -> bool:
    """By k-means, between states that are at least this far apart."""
    for count, needed in _SEPARATE.items():
        centres = np.linspace(np.quantile(values, 0.1), np.quantile(values, 0.9), count)
        for _ in range(10):
            states = np.abs(values[:, None] - centres).argmin(axis=1)
            sizes = np.bincount(states, minlength=count)
            centres = np.bincount(states, values, count) / np.maximum(sizes, 1)
        apart = sizes.min() > 1 and np.diff(centres).min() > gap
        if apart and (values - centres[states]).var() < (1 - needed) * values.var():
            return bool((np.diff(states) != 0).sum() >= _RETURNS)
    return False


def _wanders(parts: list[Values]) -> bool:
    """Whether steps add up as a random walk's do, within the segments and apart from any drift."""
    steps = np.concatenate([np.diff(part) for part in parts])
    if len(steps) < 4 * _STRIDE:
        return False
    strides = np.convolve(steps, np.ones(_STRIDE), "valid")
    ratio = strides.var() / max(_STRIDE * steps.var(), 1e-300)
    own = [np.diff(part) - np.diff(part).mean() for part in parts]
    memory = sum(x[1:] @ x[:-1] for x in own) / max(sum(x @ x for x in own), 1e-300)
    return bool(ratio > _WANDERING and abs(memory) < 0.25)  # noise about a line has -0.5


def _rhythm(places: np.ndarray, index: pd.Index) -> str | None:
    bursts = places[np.diff(places, prepend=-2) > 1]
    if len(bursts) < _FEWEST_OUTLIERS:
        return None
    if is_dated(index) and (days := as_timestamps(index).day).nunique() > 27:
        day, count = next(iter(days[bursts].value_counts().items()))
        months = as_timestamps(index)[bursts].tz_localize(None).to_period("M").nunique()
        if count >= _REGULAR * len(bursts) and months >= _FEWEST_OUTLIERS:
            return f"on day {day} of the month"
    gaps = np.diff(bursts)
    if (np.abs(gaps - (gap := np.median(gaps))) <= 0.04 * gap).mean() >= _REGULAR:
        return f"about every {gap:.0f} observations"
    share = len(places) / len(index)
    return f"as {share:.0%} of the values" if share >= _FREQUENT else None
