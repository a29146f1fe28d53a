"""Turns per-date changes into a list of breaks, each with an uncertain date."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

# Stretching a window over the whole series must gain this much probability to be worth it.
_WIDTH_PENALTY = 0.5
# A window never reaches past this many expected changes from its peak.
_REACH = 2.0
_BUSY = 3.0  # expected changes beyond which there is a usual rate to stand out from


class Break(NamedTuple):
    """Positions of the likeliest date and of a 90% interval for it."""

    date: int
    probability: float
    earliest: int
    latest: int


def find_breaks(changes: Bool[np.ndarray, "draws dates"], min_probability: float) -> list[Break]:
    """A break is a window that holds exactly one change with at least this probability.

    Asking for exactly one keeps neighbouring breaks apart, and keeps a steady drizzle of
    short-lived switches from adding up to a break: pure chance gives at most 1 / e. Where the
    state changes all the time, a window must also hold twice the usual rate of changes.
    """
    rate = changes.mean(axis=0)
    usual = np.median(rate) * (rate.sum() > _BUSY)
    found, stretches = [], [(0, len(rate))]
    while stretches:
        low, high = stretches.pop()
        if rate[low:high].sum() < min_probability:
            continue
        first, stop = _best_window(changes, rate, low, high)
        inside = changes[:, first:stop]
        single = inside.sum(axis=1) == 1
        if single.mean() >= min_probability and rate[first:stop].mean() > 2 * usual:
            dates = first + inside[single].argmax(axis=1)
            mode = int(np.bincount(dates).argmax())
            earliest, latest = np.quantile(dates, [0.05, 0.95], method="inverted_cdf").astype(int)
            found.append(Break(mode, float(single.mean()), min(earliest, mode), max(latest, mode)))
        stretches += [(low, first), (stop, high)]
    return sorted(found)


def _best_window(
    changes: Bool[np.ndarray, "draws dates"], rate: Float[np.ndarray, " dates"], low: int, high: int
) -> tuple[int, int]:
    """Grow a window around the stretch's likeliest date, moving one end at a time."""
    peak = low + int(rate[low:high].argmax())
    high = min(high, peak + 1 + int(np.searchsorted(rate[peak:high].cumsum(), _REACH)))
    low = max(low, peak - int(np.searchsorted(rate[low : peak + 1][::-1].cumsum(), _REACH)))
    # An end gains nothing by reaching a date on which no draw changes.
    backs = np.append(0, 1 + np.flatnonzero(rate[low:peak][::-1]))
    aheads = np.flatnonzero(rate[peak:high])
    before = np.pad(changes[:, peak - backs[1:]], ((0, 0), (1, 0))).cumsum(axis=1, dtype=np.int16)
    after = changes[:, peak + aheads].cumsum(axis=1, dtype=np.int16)

    def best(
        growing: Int[np.ndarray, "draws widths"], widths: np.ndarray, fixed: np.ndarray
    ) -> int:
        single = (growing == 1 - fixed[:, None]).mean(axis=0)
        return int((single - _WIDTH_PENALTY * widths / len(rate)).argmax())

    back = 0
    for _ in range(3):
        ahead = best(after, aheads, before[:, back])
        back = best(before, backs, after[:, ahead])
    return peak - int(backs[back]), peak + int(aheads[ahead]) + 1
