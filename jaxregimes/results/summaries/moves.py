"""Each parameter's draws on either side of a break."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxregimes.results.summaries.breaks import Break
from jaxregimes.results.summaries.draws import GroupDraws

CLEAR = 0.9  # how probable a parameter's direction must be for it to be named


class Move(NamedTuple):
    name: str
    before: Float[np.ndarray, " draws"]
    after: Float[np.ndarray, " draws"]

    @property
    def change(self) -> Float[np.ndarray, " draws"]:
        return self.after - self.before

    def way(self, needed: float = CLEAR) -> str:
        """Empty if it is not clear."""
        if (self.after > self.before).mean() >= needed:
            return "rose"
        return "fell" if (self.after < self.before).mean() >= needed else ""


class Levels(NamedTuple):
    """What is known of the level outside any one group."""

    path: Float[np.ndarray, "draws dates"] | None
    last_slope: Float[np.ndarray, "draws 1"] | None

    @classmethod
    def of(cls, groups: dict[str, GroupDraws], paths: dict[str, np.ndarray]) -> "Levels":
        sloped = [group for group in groups.values() if "slope" in group.parameters]
        last_slope = sloped[0].at("slope", [-1]) if sloped and "level" in paths else None
        return cls(paths.get("level", paths.get("long_run_mean")), last_slope)


def moves_across(first: Break, last: Break, group: GroupDraws) -> list[Move]:
    """From before one break to after another, as when a step takes a few dates."""
    dates = [first.earliest - 1, last.latest]
    values = {name: group.at(name, dates) for name in group.parameters}
    if "slope" in values:
        assert group.times is not None
        values["level"][:, 0] += values["slope"][:, 0] * np.ptp(group.times[dates])
    return [Move(name, *pair.T) for name, pair in values.items()]


def moves_at(found: Break, group: GroupDraws, levels: Levels) -> list[Move]:
    """In the draws that have the break, with any level first. That is read at each draw's own
    date for the break, so a slope is not taken for a step."""
    inside = group.changes[:, found.earliest : found.latest + 1]
    draws = np.flatnonzero(inside.sum(axis=1) == 1)
    dates = found.earliest + inside[draws].argmax(axis=1)
    sides = (draws, group.paths[draws, np.stack([dates - 1, dates])])
    if group.middles is not None:
        values = {name: own[sides] for name, own in group.parameters.items()}
        if "slope" in values:
            assert group.times is not None
            values["level"] += values["slope"] * (group.times[dates] - group.middles[sides])
        return [Move(name, *pair) for name, pair in values.items()]
    level = []
    if "long_run_mean" in group.parameters:
        level = [Move("level", *group.parameters["long_run_mean"][sides])]
    elif levels.path is not None and "intercept" in group.parameters:
        earlier, before, after = levels.path[draws, np.maximum(dates - [[2], [1], [0]], 0)]
        level = [
            Move("level", before if levels.last_slope is None else 2 * before - earlier, after)
        ]
    # With a trend, the intercept is the line's height at a date that may be far away.
    told = any(move.way() for move in level) or levels.last_slope is not None
    return level + [
        Move(name, *group.at(name, [found.earliest - 1, found.latest])[draws].T)
        for name in group.parameters
        if not (told and name in ("intercept", "long_run_mean"))
    ]
