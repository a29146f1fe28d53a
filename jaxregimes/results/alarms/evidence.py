"""How strongly the latest residuals say that their level or their spread has moved.

Each residual is ranked among those before it, and scored as the normal quantile of that rank. If
nothing changes, the scores are independent standard normals whatever the residuals' law (Parent
1965), so one threshold serves all series. They are summed over windows of many lengths, as in the
window-limited likelihood ratio of Lai (1995).
"""

import bisect
from collections import deque
from collections.abc import Iterable
from statistics import NormalDist

import numpy as np

WINDOWS = np.array([3, 4, 6, 8, 11, 16, 23, 32, 45, 64, 90, 128])
LARGEST_SCORE = 2.5  # so that no one or two values can raise an alarm
_SCORE_VARIANCE = 0.9776  # of a standard normal that is held to that
_SPREAD_FROM = 8  # the shortest window that can show a spread
_POOL, _FEWEST = 1000, 8
_REMEMBERED, _REVIEW = 2000, 64  # scores that show wandering, and how often they are looked at
_WINDOWS_SEEN, _DOUBT = 6, 1.5
# Dates between false alarms on independent noise, and the thresholds that give them. They come from
# `python -m benchmarks.alarms thresholds`.
_THRESHOLDS = {47: 2.0, 68: 2.5, 157: 3.0, 575: 3.5, 4274: 4.0}
_quantile = NormalDist().inv_cdf


def threshold(every: float) -> float:
    """Its square is nearly linear in log(every), and beyond the table it goes on as a normal's."""
    logs, squares = np.log([*_THRESHOLDS]), np.square([*_THRESHOLDS.values()])
    beyond = max(np.log(every) - logs[-1], 0.0)
    return float(np.interp(np.log(every), logs, squares) + 2 * beyond) ** 0.5


class Pool:
    """The latest residuals, in order of size."""

    def __init__(self, scale: float, residuals: Iterable[float] = ()) -> None:
        self.scale = scale  # a guess, until there are enough of them
        self._latest: deque[float] = deque()
        self._sorted: list[float] = []
        for residual in residuals:
            self.score(residual, 0.5)

    def score(self, residual: float, uniform: float) -> float:
        """It then joins the others. The uniform spreads its rank over its share of the line."""
        ordered = self._sorted
        rank = bisect.bisect(ordered, residual)
        share = (rank + uniform) / (len(ordered) + 1)
        ordered.insert(rank, residual)
        self._latest.append(residual)
        if len(ordered) > _POOL:
            del ordered[bisect.bisect_left(ordered, self._latest.popleft())]
        if len(ordered) >= _FEWEST:
            self.scale = max((ordered[-1 - (cut := len(ordered) // 6)] - ordered[cut]) / 2, 1e-9)
        return min(max(_quantile(max(share, 1e-9)), -LARGEST_SCORE), LARGEST_SCORE)


class Evidence:
    """Running totals of the scores since the last change."""

    def __init__(self, capacity: int) -> None:
        self._totals = np.zeros((2, capacity + 1))  # of the scores, and of their squares
        self._count = self._since = 0
        self._wander = np.ones((2, len(WINDOWS)))

    def add(self, score: float) -> tuple[float, bool]:
        """The largest statistic, and whether it is that of the level."""
        self._count = count = self._count + 1
        self._totals[:, count] = self._totals[:, count - 1] + (score, score * score)
        if count % _REVIEW == 0:
            self._review()
        usable = WINDOWS.searchsorted(count - self._since, "right")
        if not usable:
            return 0.0, True
        windows = WINDOWS[:usable]
        sums = self._totals[:, count, None] - self._totals[:, count - windows]
        level, spread = (_statistics(sums, windows) / self._wander[:, :usable]).max(axis=1)
        return max(level, spread), level >= spread

    def restart(self) -> None:
        self._since = self._count

    def _review(self) -> None:
        """Real series wander, so sums over a window can vary more than independent scores would.
        Where they clearly have, that window's statistic is scaled down to match."""
        totals = self._totals[:, max(self._count - _REMEMBERED, 0) : self._count + 1]
        for place, window in enumerate(WINDOWS):
            if (seen := totals.shape[1] / window) >= _WINDOWS_SEEN:
                sizes = _statistics(totals[:, window:] - totals[:, :-window], window)
                usual = np.quantile(sizes, 0.683, axis=1) / (1 + _DOUBT / (2 * seen) ** 0.5)
                self._wander[:, place:] = np.maximum(usual, 1.0)[:, None]
        self._wander = np.maximum.accumulate(self._wander, axis=1)


def _statistics(sums: np.ndarray, windows: np.ndarray) -> np.ndarray:
    """Roots of twice the log likelihood ratios for a change in the mean, and in the variance."""
    ratios = sums[1] / (_SCORE_VARIANCE * windows) + 1e-12
    spread = windows * (ratios - 1 - np.log(ratios)) * (windows >= _SPREAD_FROM)
    return np.sqrt([sums[0] ** 2 / (_SCORE_VARIANCE * windows), np.abs(spread)])
