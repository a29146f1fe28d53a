"""What moved at a break between regimes, with a change in level said as that."""

import re

import numpy as np

from jaxregimes.digits import showing
from jaxregimes.results.summaries.moves import CLEAR, Levels, Move
from jaxregimes.results.summaries.segment_words import by_how_much, figure

# Beside a change in level, an ARMA term is seldom the story, so it must be surer to be named.
_CLEAR_BESIDE_LEVEL = 0.99
_LISTED_MOVES = 6
_PER_STEP = "an observation"


def latest(levels: Levels) -> list[str]:
    if levels.path is None or levels.last_slope is None:
        return []
    level, slope = (figure(x, 10 * _spread(x)) for x in (levels.path[:, -1], levels.last_slope))
    return [f"At the end the level is {level}; the slope is {slope} {_PER_STEP}."]


def moves(found: list[Move], levels: Levels, logs: bool) -> str:
    phrases, trended = [], levels.last_slope is not None
    shifted = any(move.name == "level" and move.way() for move in found)
    for move in found:
        beside_level = shifted and re.fullmatch(r"(ar|ma)\d+", move.name)
        if not (way := move.way(_CLEAR_BESIDE_LEVEL if beside_level else CLEAR)):
            continue
        size = _span(move.before, move.after)
        if move.name == "level":
            phrases.append(
                f"the level {way} {by_how_much(move, logs) if trended or logs else size}"
            )
        elif move.name == "slope" and trended:
            phrases.append(f"the slope {way} {size} {_PER_STEP}")
        else:
            phrases.append(f"{move.name} {way} {size}")
    if len(phrases) > _LISTED_MOVES:
        return f"{', '.join(phrases[:2])}, and {len(phrases) - 2} other parameters moved"
    return ", ".join(phrases)


def _span(before: np.ndarray, after: np.ndarray) -> str:
    old, new = np.median(before), np.median(after)
    text = showing(new - old, max(abs(old), abs(new)), 3)
    return f"from {text(old)} to {text(new)}"


def _spread(draws: np.ndarray) -> float:
    """Robust, since a level is erratic near a unit root."""
    return float(np.subtract(*np.quantile(draws, [0.84, 0.16]))) / 2
