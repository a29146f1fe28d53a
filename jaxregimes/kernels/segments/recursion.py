"""The forward recursion over the start of the current segment (Fearnhead and Liu 2007).

With the evidence of a segment from s to t split into two factors, first(s) and m(s, t),

    closed(t) = sum over s of opened(s) m(s, t) P(length = t - s + 1)
    opened(t + 1) = closed(t) first(t + 1)

at every point of a grid of priors. The work is in m, so points share it in a few *layers*. Dates go
in blocks, so that NumPy works on whole tables. The cost is dates times the starts that are kept.
"""

from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Float, Int

from jaxregimes.kernels.segments.backends import NEVER, Numbers, log_total, shares
from jaxregimes.kernels.segments.lengths import Lengths
from jaxregimes.runtime.placement import stop_if_abandoned

BLOCK = 32
_RUNNING_TOTAL = np.tri(BLOCK)
_GOLDEN = (5**0.5 - 1) / 2
_OUTSIDERS = 0.02  # the say in thinning of priors that are out of favour now, and may come back


class Family(Protocol):
    """What the recursion asks of a kind of segment. Positions broadcast against each other."""

    def terms(self, dates: Numbers, starts: Numbers) -> Numbers:
        """What each date adds to each of a segment's sums: nothing, before its start."""

    def log_evidence(self, sums: Numbers) -> Numbers:
        """log m, with a first axis of layers."""


class Grid(NamedTuple):
    lengths: Lengths  # with a chance for each point
    log_prior: Float[np.ndarray, " points"]
    layers: Int[np.ndarray, " points"]
    log_openings: Float[np.ndarray, "dates points"]


class Starts(NamedTuple):
    """Where the current segment may have begun."""

    dates: Int[np.ndarray, " starts"]
    log_boosts: Float[np.ndarray, " starts"]  # for standing in for starts that were dropped
    sums: Float[np.ndarray, "terms starts"]


class Block(NamedTuple):
    dates: Int[np.ndarray, " rows"]
    starts: Starts  # the earlier ones and then its own dates, with their sums before it
    log_evidence: Float[np.ndarray, "layers rows starts"]  # boosts included
    lost: float  # the total probability of the starts dropped before it

    @property
    def earlier(self) -> Starts:
        return Starts(*(part[..., : -len(self.dates)] for part in self.starts))


class Filter(NamedTuple):
    """All in logs. Enough to draw from the posterior, or to go on to later dates."""

    grid: Grid
    blocks: list[Block]
    opened: Float[np.ndarray, "dates points"]
    closed: Float[np.ndarray, "dates points"]

    def current(self, date: int) -> tuple[Block, Float[np.ndarray, "starts points"]]:
        """The log joint density of the observations up to this date, their last segment's start
        and the point of the grid."""
        block = self.blocks[date // BLOCK]
        starts = block.starts.dates
        lasting = self.grid.lengths.log_at_least(date + 1 - starts[:, None]) + self.grid.log_prior
        log_evidence = block.log_evidence[self.grid.layers, date % BLOCK].T
        return block, self.opened[starts] + log_evidence + lasting


def run_filter(
    family: Family, grid: Grid, most: int, earlier: Filter | None = None, unchanged: int = 0
) -> Filter:
    """Keeping at most `most` starts between blocks. An `earlier` run is taken up at the block where
    its `unchanged` observations end, with the same result as starting again."""
    n, points = grid.log_openings.shape
    found = Filter(grid, [], np.empty((n, points)), np.empty((n, points)))
    nowhere = np.zeros(0, int)
    live, lost, done = Starts(nowhere, np.zeros(0), family.terms(nowhere, nowhere)), 0.0, 0
    if earlier is not None and unchanged:
        *kept, redone = earlier.blocks[: (unchanged - 1) // BLOCK + 1]
        live, lost, done = redone.earlier, redone.lost, len(kept) * BLOCK
        found.blocks.extend(kept)
        found.opened[:done], found.closed[:done] = earlier.opened[:done], earlier.closed[:done]
    ages = np.arange(BLOCK)[None, :] - np.arange(BLOCK)[:, None] + 1
    young = grid.lengths.log_exactly(ages[:, :, None])
    for first in range(done, n, BLOCK):
        stop_if_abandoned()
        dates = np.arange(first, min(first + BLOCK, n))
        starts = Starts(
            np.concatenate([live.dates, dates]),
            np.concatenate([live.log_boosts, np.zeros(len(dates))]),
            np.concatenate([live.sums, np.zeros((len(live.sums), len(dates)))], axis=1),
        )
        sums = running_sums(family, dates, starts.dates, starts.sums)
        log_evidence = family.log_evidence(sums) + starts.log_boosts
        np.copyto(log_evidence[..., len(live.dates) :], NEVER, where=dates[:, None] < dates)
        found.blocks.append(block := Block(dates, starts, log_evidence, lost))
        _close(found, block, young)
        live = starts._replace(sums=sums[:, -1])
        if len(live.dates) > most and first + BLOCK < n:
            live, dropped = _thin(found, live, most)
            lost += dropped
    return found


def running_sums(
    family: Family, dates: Int[np.ndarray, " rows"], starts: Numbers, before: Numbers
) -> Float[np.ndarray, "terms rows starts"]:
    terms = family.terms(dates[:, None], starts[None, :])
    terms[:, 0] += before
    return _RUNNING_TOTAL[: len(dates), : len(dates)] @ terms


def _close(found: Filter, block: Block, young: Float[np.ndarray, "starts rows points"]) -> None:
    """Fill in the block's dates. Its own starts depend on one another, but none on the last
    `minimum` before it, so that many go at a time."""
    first, rows, stride = block.dates[0], len(block.dates), found.grid.lengths.minimum
    opened, closed = found.opened[first : first + rows], found.closed[first : first + rows]
    opened[:] = found.grid.log_openings[first : first + rows]
    # Row 0 is for all the earlier starts together, and row 1 + i for the start on date i.
    routes = np.empty((rows + 1, *closed.shape))
    for layer, log_evidence in enumerate(block.log_evidence):
        points = found.grid.layers == layer if len(block.log_evidence) > 1 else slice(None)
        routes[0][:, points] = _from_earlier(found, block, layer, points) if first else NEVER
        routes[1:, :, points] = log_evidence[:, -rows:].T[:, :, None] + young[:rows, :rows, points]
    weights = np.zeros((rows + 1, 1, closed.shape[1]))
    weights[1:, 0] = opened
    weights[1] += found.closed[first - 1] if first else 0.0
    for low in range(0, rows, stride):
        high = low + stride
        closed[low:high] = log_total(routes[: low + 2, low:high] + weights[: low + 2])
        weights[low + 2 : high + 2, 0] += closed[low : min(high, rows - 1)]
    opened[:] = weights[1:, 0]


def _from_earlier(
    found: Filter, block: Block, layer: int, points: Numbers
) -> Float[np.ndarray, "rows points"]:
    """One matrix product, with each factor scaled to a largest entry of one."""
    first, starts = block.dates[0], block.earlier.dates
    lengths = found.grid.lengths._replace(chance=found.grid.lengths.chance[points])
    level = found.closed[first - 1, points]
    level = np.where(level > NEVER / 2, level, 0.0)
    by_point = lengths.log_powers(first + 1 - starts[:, None]) - level
    by_point += found.opened[starts][:, points]
    height = by_point.max(axis=1)
    by_date = block.log_evidence[layer, :, : len(starts)] + height
    if lengths.shape > 1 or lengths.minimum > 2:
        by_date += lengths.log_ways(block.dates[:, None] + 1 - starts)
    top = by_date.max(axis=1, keepdims=True)
    total = shares(by_date - top) @ shares(by_point - height[:, None])
    return np.log(total) + top + level + (block.dates - first)[:, None] * np.log1p(-lengths.chance)


def _thin(found: Filter, live: Starts, most: int) -> tuple[Starts, float]:
    """Stratified resampling in order of date, and the probability of the starts that it drops.

    Likely starts are all kept. Each of the others is kept with some chance and has its weight
    divided by that, so it stands in for its neighbours and a faint old break can still come to
    light. Chances go by the root of the probability, and favour age, as later data will.
    """
    last = found.blocks[-1].dates[-1]
    joint = found.current(last)[1]
    top = joint.max(axis=0)
    within = shares(joint - top)
    totals, by_point = within.sum(axis=0), shares(top - top.max())
    probability = within @ by_point / (totals @ by_point)
    outside = within @ (1 / totals) / len(totals)
    claims = np.sqrt((probability + _OUTSIDERS * outside) * (last + BLOCK - live.dates))
    ordered = np.sort(claims)
    spare = len(claims) - most
    cuts = np.cumsum(ordered)[spare:] / np.arange(1, most + 1)
    chances = np.minimum(claims / cuts.min(), 1.0)
    passed = np.floor(np.cumsum(chances) + len(found.blocks) * _GOLDEN % 1)
    kept = (np.diff(passed, prepend=0) > 0) | (chances == 1)
    boosts = live.log_boosts[kept] - np.log(chances[kept])
    return Starts(live.dates[kept], boosts, live.sums[:, kept]), float(probability[~kept].sum())
