"""Each break with its size, and whether it is major."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxregimes.errors import InputError, check_number
from jaxregimes.results.summaries.breaks import Break, find_breaks
from jaxregimes.results.summaries.draws import GroupDraws
from jaxregimes.results.summaries.major import major_breaks
from jaxregimes.results.summaries.moves import Levels, Move, moves_across, moves_at

_LEVELS = ("level", "rate")
_NO_PARAMETER = Move("none", np.zeros(1), np.zeros(1))  # of a program's chain that has none
_BRIEF = 10  # dates
_SLIGHT = 0.2  # a change in a standard deviation, as a share of it; in a level, twice that


class Observed(NamedTuple):
    """One series as its breaks are judged on it."""

    values: Float[np.ndarray, " dates"]  # less any season, and NaN where they have no say
    exog: Float[np.ndarray, "dates regressors"]


class Change(NamedTuple):
    found: Break
    group: str
    moves: list[Move]
    main: Move  # the largest of those that are clear
    size: float  # of that one, in the series' units if it has a meaning there
    base: float  # what a percentage is of
    major: bool


def observed(
    y: np.ndarray, exog: np.ndarray, outliers: np.ndarray, season: np.ndarray | None, rates: bool
) -> Observed:
    """Outliers that are frequent are part of the series, and are only pulled in. For `rates`, any
    regressor is the exposure."""
    values = y - (0 if season is None else season.mean(axis=0))
    if rates and exog.shape[1]:
        values, exog = values / np.where(exog[:, 0] > 0, exog[:, 0], np.nan), exog[:, :0]
    if outliers.sum() <= max(3, len(y) / 50):
        return Observed(np.where(outliers, np.nan, values), exog)
    low, high = np.nanmin(values[~outliers]), np.nanmax(values[~outliers])
    values = np.where(np.abs(values - low) > 1e5 * (high - low) + 1e5 * abs(low), np.nan, values)
    bounds = np.nanquantile(values, [0.01, 0.99])
    return Observed(np.where(outliers, values.clip(*bounds), values), exog)


def find_changes(
    groups: dict[str, GroupDraws], levels: Levels, threshold: float, seen: Observed | None
) -> list[Change]:
    """In order of date. Without the series, as when there are several, all are major."""
    changes = []
    for name, group in groups.items():
        breaks, end = find_breaks(group.changes, threshold), group.paths.shape[1] - 1
        marks = np.ones(len(breaks), bool)
        if seen is not None and group.middles is not None and breaks:
            assert group.times is not None
            dates = np.array([found.date for found in breaks])
            marks = major_breaks(dates, seen.values, group.times, seen.exog)
        for place, (found, major) in enumerate(zip(breaks, marks.tolist(), strict=True)):
            first, last = _passage(breaks, marks, place)
            moves = moves_at(found, group, levels) or [_NO_PARAMETER]
            if first < last:
                moves = moves_across(breaks[first], breaks[last], group)
            if seen is not None and group.middles is None:
                major = not _are_slight(moves, seen)
            stop = breaks[last + 1].date if last + 1 < len(breaks) else end
            changes.append(Change(found, name, moves, *_sized(moves, found, stop, group), major))
    return sorted(changes, key=lambda change: (change.found.date, change.group))


def check_min_change(min_change: object) -> tuple[float, bool]:
    """The number, and whether it is a percentage."""
    text = min_change.strip() if isinstance(min_change, str) else None
    if text is not None:
        try:
            min_change = float(text.removesuffix("%"))
        except ValueError:
            raise InputError(
                f"min_change must be a number in the series' units, or a percentage such as "
                f'"5%", not {min_change!r}.'
            ) from None
    return check_number("min_change", min_change, 0, closed=True), (text or "").endswith("%")


def by_size(changes: list[Change], min_change: object, logs: bool) -> list[Change]:
    """With those major that reach the user's own size. Of `logs`, a percentage is of the levels."""
    least, percent = check_min_change(min_change)

    def reaches(change: Change) -> bool:
        if percent and logs and change.main.name in ("level", "slope"):
            moved = math.copysign(min(change.size, 700), np.median(change.main.change))
            return abs(math.expm1(moved)) >= least / 100
        return change.size >= (least / 100 * change.base if percent else least)

    return [change._replace(major=reaches(change)) for change in changes]


def break_table(changes: list[Change], index: pd.Index) -> pd.DataFrame:
    dates = np.array([(c.found.date, c.found.earliest, c.found.latest) for c in changes], int)
    sizes = np.array([np.quantile(c.main.change, [0.5, 0.05, 0.95]) for c in changes])
    (date, earliest, latest), (middle, low, high) = dates.reshape(-1, 3).T, sizes.reshape(-1, 3).T
    columns = {
        "date": index[date],
        "group": [change.group for change in changes] or np.zeros(0, str),
        "probability": np.array([change.found.probability for change in changes], float),
        "earliest": index[earliest],
        "latest": index[latest],
        "major": np.array([change.major for change in changes], bool),
        "parameter": [change.main.name for change in changes] or np.zeros(0, str),
    }
    return pd.DataFrame(columns | {"change": middle, "change_low": low, "change_high": high})


def _passage(breaks: list[Break], major: np.ndarray, place: int) -> tuple[int, int]:
    """The first and last of the breaks that make one change: a major one, and the minor ones that
    come within a few dates of it."""
    ends = [place, place]
    for side, way in enumerate((-1, 1) if major[place] else ()):
        while 0 <= (other := ends[side] + way) < len(breaks) and not major[other]:
            if abs(breaks[other].date - breaks[place].date) > _BRIEF:
                break
            ends[side] = other
    return ends[0], ends[1]


def _sized(
    moves: list[Move], found: Break, stop: int, group: GroupDraws
) -> tuple[Move, float, float]:
    """A slope counts by the average gap that it opens before the next break, and a variance by its
    standard deviation. Any other parameter comes after those."""
    span = stop - found.date if group.times is None else group.times[stop] - group.times[found.date]

    def size(move: Move) -> float:
        if move.name == "variance":
            return abs(float(np.median(move.after**0.5 - move.before**0.5)))
        return abs(float(np.median(move.change))) * (span / 2 if move.name == "slope" else 1)

    clear = [move for move in moves if move.way()] or moves[:1]
    main = max(clear, key=lambda move: (move.name in (*_LEVELS, "slope", "variance"), size(move)))
    whole = moves[0] if moves[0].name in _LEVELS and main.name in ("slope", "variance") else main
    base = abs(float(np.median(whole.before))) ** (0.5 if whole.name == "variance" else 1)
    return main, size(main), base


def _are_slight(moves: list[Move], seen: Observed) -> bool:
    """A model whose regimes share a prior, and may recur, needs no breaks to patch it up. So a
    break of its is minor only if all that is known to have moved did so slightly."""
    steps = np.diff(seen.values[np.isfinite(seen.values)])
    noise = np.median(np.abs(steps - np.median(steps))) / (0.6745 * math.sqrt(2))

    def is_slight(move: Move) -> bool:
        if move.name == "variance":
            return abs(np.median(np.log(move.after / move.before))) / 2 < math.log1p(_SLIGHT)
        return move.name == "level" and abs(np.median(move.change)) < 2 * _SLIGHT * noise

    clear = [move for move in moves if move.way()]
    return bool(clear) and all(map(is_slight, clear))
