"""Backwards through a filter: independent draws of the segments, and exact break probabilities
(Fearnhead 2006)."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxregimes.kernels.segments.backends import log_total, shares
from jaxregimes.kernels.segments.recursion import BLOCK, Block, Family, Filter, running_sums

_NEGLIGIBLE = 1e-15


class Drawn(NamedTuple):
    """The segments of all draws, in order of draw and then of date."""

    draws: Int[np.ndarray, " segments"]
    starts: Int[np.ndarray, " segments"]
    sums: Float[np.ndarray, "terms segments"]
    points: Int[np.ndarray, " draws"]


def last_segment(found: Filter) -> tuple[Block, Float[np.ndarray, "starts points"], float]:
    """The posterior of the last start and the point of the grid, and the log evidence."""
    block, joint = found.current(len(found.opened) - 1)
    log_evidence = log_total(joint.ravel())
    return block, np.exp(joint - log_evidence), float(log_evidence)


def draw_segments(
    rng: np.random.Generator, family: Family, found: Filter, count: int, last_only: bool = False
) -> Drawn:
    block, posterior, _ = last_segment(found)
    cells = _invert(posterior.reshape(1, -1), np.zeros(count, int), rng.random(count))
    slots, points = np.divmod(cells, posterior.shape[1])
    going, ends, parts = np.arange(count), np.full(count, block.dates[-1]), []
    while True:
        starts = block.starts.dates[slots]
        parts.append((going, starts, sums_at(family, block, ends[going], slots)))
        ends[going] = starts - 1
        if last_only or ends.max() < 0:
            break
        block = found.blocks[ends.max() // BLOCK]
        going = np.flatnonzero(ends >= block.dates[0])
        cases, rows = np.unique(ends[going] * len(posterior.T) + points[going], return_inverse=True)
        logs = _log_starts(found, block, *np.divmod(cases, len(posterior.T)))
        slots = _invert(shares(logs - logs.max(axis=1)[:, None]), rows, rng.random(len(going)))
    draws, starts, sums = (np.concatenate(part, axis=-1) for part in zip(*parts, strict=True))
    order = np.lexsort((starts, draws))
    return Drawn(draws[order], starts[order], sums[:, order], points)


def start_probability(found: Filter) -> Float[np.ndarray, " dates"]:
    """That a segment starts on each date, given all the observations."""
    block, posterior, _ = last_segment(found)
    mass = np.zeros(found.opened.shape)
    mass[block.starts.dates] = posterior
    for end in range(len(mass) - 2, -1, -1):
        if (points := np.flatnonzero(mass[end + 1] > _NEGLIGIBLE)).size:
            block = found.blocks[end // BLOCK]
            logs = _log_starts(found, block, np.array([end]), points).T
            given = shares(logs - logs.max(axis=0))
            weights = mass[end + 1, points] / given.sum(axis=0)
            mass[block.starts.dates[:, None], points] += given * weights
    return np.minimum(mass.sum(axis=1), 1.0)


def stand_ins(
    found: Filter, starts: np.ndarray, ends: np.ndarray
) -> Float[np.ndarray, " segments"]:
    """The share of each drawn segment's weight that belongs to starts that were dropped."""
    n = len(found.opened)
    keys = np.concatenate([i * n + block.starts.dates for i, block in enumerate(found.blocks)])
    boosts = np.concatenate([block.starts.log_boosts for block in found.blocks])
    return -np.expm1(-boosts[np.searchsorted(keys, ends // BLOCK * n + starts)])


def sums_at(
    family: Family, block: Block, ends: Int[np.ndarray, " cases"], slots: Int[np.ndarray, " cases"]
) -> Float[np.ndarray, "terms cases"]:
    """Of the segments from these of a block's starts to these of its dates."""
    needed, places = np.unique(slots, return_inverse=True)
    starts, dates = block.starts, block.dates[: ends.max() % BLOCK + 1]
    sums = running_sums(family, dates, starts.dates[needed], starts.sums[:, needed])
    return sums[:, ends % BLOCK, places]


def _log_starts(
    found: Filter, block: Block, ends: np.ndarray, points: np.ndarray
) -> Float[np.ndarray, "cases starts"]:
    """Up to a constant, the law of a segment's start given its end and the point of the grid."""
    starts, lengths = block.starts.dates, found.grid.lengths
    lengths = lengths._replace(chance=lengths.chance[points, None])
    log_lengths = lengths.log_exactly(ends[:, None] + 1 - starts)
    log_evidence = block.log_evidence[found.grid.layers[points], ends % BLOCK]
    return found.opened[starts].T[points] + log_evidence + log_lengths


def _invert(
    weights: Float[np.ndarray, "cases choices"], rows: np.ndarray, uniforms: np.ndarray
) -> np.ndarray:
    """A choice from each of these rows, by one search of all rows laid end to end."""
    cumulative = np.cumsum(weights, axis=1)
    ladder = cumulative / cumulative[:, -1:] + 2 * np.arange(len(weights))[:, None]
    return np.searchsorted(ladder.ravel(), 2 * rows + (1 - uniforms)) - rows * weights.shape[1]
