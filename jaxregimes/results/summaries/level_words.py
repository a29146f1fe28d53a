"""What moved at a break between regimes, with a change in level said as that."""

import re
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxregimes.digits import showing
from jaxregimes.results.summaries.breaks import Break
from jaxregimes.results.summaries.draws import GroupDraws
from jaxregimes.results.summaries.segment_words import CLEAR_MOVE, figure

# Beside a change in level, an ARMA term is seldom the story, so it must be surer to be named.
_CLEAR_BESIDE_LEVEL = 0.99
_LISTED_MOVES = 6
_PER_STEP = "an observation"


class Levels(NamedTuple):
    """What is known of the level outside any one group."""

    path: Float[np.ndarray, "draws dates"] | None
    last_slope: Float[np.ndarray, "draws 1"] | None

    @classmethod
    def of(cls, groups: dict[str, GroupDraws], paths: dict[str, np.ndarray]) -> "Levels":
        sloped = [group for group in groups.values() if "slope" in group.parameters]
        last_slope = sloped[0].at("slope", [-1]) if sloped and "level" in paths else None
        return cls(paths.get("level", paths.get("long_run_mean")), last_slope)

    def latest(self) -> list[str]:
        if self.path is None or self.last_slope is None:
            return []
        level, slope = (figure(x, 10 * _spread(x)) for x in (self.path[:, -1], self.last_slope))
        return [f"At the end the level is {level}; the slope is {slope} {_PER_STEP}."]


def moves(found: Break, group: GroupDraws, levels: Levels) -> str:
    inside = group.changes[:, found.earliest : found.latest + 1]
    draws = np.flatnonzero(inside.sum(axis=1) == 1)
    level = _level_move(group, levels, draws, found.earliest + inside[draws].argmax(axis=1))
    # With a trend, the intercept is the line's height at a date that may be far away.
    told = ("intercept", "long_run_mean") if level or levels.last_slope is not None else ()
    phrases = [level] if level else []
    for name in group.parameters:
        before, after = group.at(name, [found.earliest - 1, found.latest])[draws].T
        needed = _CLEAR_BESIDE_LEVEL if level and re.fullmatch(r"(ar|ma)\d+", name) else CLEAR_MOVE
        if name not in told and (way := _way(after - before, needed)):
            phrases.append(f"{name} {way} {_span(before, after)}")
            if name == "slope" and levels.last_slope is not None:
                phrases[-1] = f"the {phrases[-1]} {_PER_STEP}"
    if len(phrases) > _LISTED_MOVES:
        return f"{', '.join(phrases[:2])}, and {len(phrases) - 2} other parameters moved"
    return ", ".join(phrases)


def _level_move(group: GroupDraws, levels: Levels, draws: np.ndarray, dates: np.ndarray) -> str:
    """Each draw is read at its own date for the break, so a slope is not taken for a step."""
    if "long_run_mean" in group.parameters:
        states = group.paths[draws, np.stack([dates - 1, dates])]
        before, after = group.parameters["long_run_mean"][draws, states]
    elif levels.path is not None and "intercept" in group.parameters:
        earlier, before, after = levels.path[draws, np.maximum(dates - [[2], [1], [0]], 0)]
        if levels.last_slope is not None:
            steps = after - before - (before - earlier)
            way = _way(steps, CLEAR_MOVE)
            return way and f"the level {way} by {figure(abs(np.median(steps)))}"
    else:
        return ""
    way = _way(after - before, CLEAR_MOVE)
    return way and f"the level {way} {_span(before, after)}"


def _way(changes: np.ndarray, needed: float) -> str:
    if (changes > 0).mean() >= needed:
        return "rose"
    return "fell" if (changes < 0).mean() >= needed else ""


def _span(before: np.ndarray, after: np.ndarray) -> str:
    old, new = np.median(before), np.median(after)
    text = showing(new - old, max(abs(old), abs(new)), 3)
    return f"from {text(old)} to {text(new)}"


def _spread(draws: np.ndarray) -> float:
    """Robust, since a level is erratic near a unit root."""
    return float(np.subtract(*np.quantile(draws, [0.84, 0.16]))) / 2
