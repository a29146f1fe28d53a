"""Which of the breaks between independent segments are major.

A real series is never the model, so its posterior also has breaks that only patch the model up.
They are dropped one at a time, least useful first, until each that is left either accounts for a
good share of the series, or stands out where it is. All is measured on the values themselves, by a
line through each stretch between the breaks that are left.
"""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

_SHARE = 0.15  # the fall in the log variance, averaged over all dates, that makes a break major
_UNSEEN = 0.05  # of the series' variance; quieter stretches look no quieter for it
# To stand out among this many breaks or more, one must be so many standard deviations large, and
# last so many values. Among fewer, both are less in proportion.
_CROWD, _SIZE, _LENGTH = 15, 2.5, 15
_PLAIN_SIZE, _PLAIN_LENGTH = 3.0, 25  # such a step stands out whatever lies further off
_WHITE = 0.25  # an autocorrelation, above which slopes and variances change by themselves


class _Stretch(NamedTuple):
    length: int
    variance: float
    memory: float  # the first autocorrelation
    middle: float
    level: float  # at its middle, and at the series' average regressors
    slope: float
    effects: Float[np.ndarray, " regressors"]


def major_breaks(
    dates: Int[np.ndarray, " breaks"],
    values: Float[np.ndarray, " dates"],
    times: Float[np.ndarray, " dates"],
    exog: Float[np.ndarray, "dates regressors"],
) -> Bool[np.ndarray, " breaks"]:
    """`dates` are positions, in order. Values that are NaN are passed over."""
    known = np.flatnonzero(np.isfinite(values))
    places = np.searchsorted(known, dates)
    edges = np.unique([0, *places, len(known)]).tolist()
    if len(edges) == 2 or not np.ptp(values[known]):
        return np.zeros(len(dates), bool)
    judge = _Judge(values[known], times[known], exog[known], edges)
    worths = [judge.worth(*edges[i : i + 3]) for i in range(len(edges) - 2)]
    while worths and worths[least := int(np.argmin(worths))] < _SHARE:
        del edges[least + 1], worths[least]
        for i in range(max(least - 1, 0), min(least + 1, len(worths))):
            worths[i] = judge.worth(*edges[i : i + 3])
    return np.isin(places, edges[1:-1])


class _Judge:
    def __init__(
        self, values: np.ndarray, times: np.ndarray, exog: np.ndarray, edges: list[int]
    ) -> None:
        self.values, self.times = (values - values.mean()) / values.std(), times
        self.exog = (exog - exog.mean(axis=0)) / np.maximum(exog.std(axis=0), 1e-300)
        steps = np.diff(self.values)
        # A run of ties is no quieter than the series' rounding lets it look.
        self.floor = (steps == 0).mean() * steps.var() / 2 + 1e-24
        self.stretch = functools.cache(self._stretch)
        count = len(edges) - 2  # a short series is crowded by fewer
        self.bar = min(count / _CROWD + (count - 1) * _LENGTH / len(values), 1.0)
        self.white = _memory(*map(self.stretch, edges, edges[1:])) < _WHITE

    def worth(self, first: int, date: int, stop: int) -> float:
        """The share that a break accounts for, or infinity if it stands out."""
        before, after = self.stretch(first, date), self.stretch(date, stop)
        # The last segment is short only because the series ends.
        lasting = min(before.length, after.length if stop < len(self.values) else np.inf)
        if lasting >= self.bar * _LENGTH and self._size(before, after, date) >= self.bar * _SIZE:
            return np.inf
        if min(before.length, after.length) >= _PLAIN_LENGTH:
            near = (
                self.stretch(date - _PLAIN_LENGTH, date),
                self.stretch(date, date + _PLAIN_LENGTH),
            )
            if _memory(*near) < _WHITE and self._step(*near, date) >= _PLAIN_SIZE:
                return np.inf
        whole, *parts = (
            stretch.length * np.log(stretch.variance + _UNSEEN)
            for stretch in (self.stretch(first, stop), before, after)
        )
        return (whole - sum(parts)) / len(self.values)

    def _size(self, before: _Stretch, after: _Stretch, date: int) -> float:
        """In standard deviations. A turn counts as the best step that could stand in for it, and
        a doubling of the standard deviation as a step of one."""
        step = self._step(before, after, date)
        if not self.white or _memory(before, after) >= _WHITE:
            return step
        span = min(before.length, after.length) * np.ptp(self.times) / len(self.times)
        moved = max(
            abs(after.slope - before.slope) * span / 4,
            float(np.linalg.norm(after.effects - before.effects)),
        )
        spread = max(before.variance, after.variance) ** 0.5
        return max(step, moved / spread, abs(np.log2(after.variance / before.variance)) / 2)

    def _step(self, before: _Stretch, after: _Stretch, date: int) -> float:
        """Over the long-run standard deviation of the noisier side."""
        old, new = (s.level + s.slope * (self.times[date] - s.middle) for s in (before, after))
        memory = max(_memory(before, after), -_WHITE)
        variance = max(before.variance, after.variance) * (1 + memory) / (1 - memory)
        return abs(new - old) / variance**0.5

    def _stretch(self, first: int, stop: int) -> _Stretch:
        """It has a slope only if that clearly earns its place."""
        count, rows = stop - first, slice(first, stop)
        table = np.column_stack([self.times[rows], self.values[rows], self.exog[rows]])
        centres = table.mean(axis=0)
        table -= centres
        effects = np.zeros((0, 2))
        if self.exog.shape[1]:
            effects = np.linalg.lstsq(table[:, 2:], table[:, :2])[0]
        time, errors = (table[:, :2] - table[:, 2:] @ effects).T
        slope = time @ errors / max(time @ time, 1e-300)
        rest = errors - slope * time
        if rest @ rest * count ** (2 / count) < errors @ errors:
            errors = rest
        else:
            slope = 0.0
        squares, own = errors @ errors, effects[:, 1] - slope * effects[:, 0]
        memory = errors[1:] @ errors[:-1] / max(squares, 1e-300)
        level = centres[1] - own @ centres[2:]
        return _Stretch(count, squares / count + self.floor, memory, centres[0], level, slope, own)


def _memory(*stretches: _Stretch) -> float:
    return sum(s.length * s.memory for s in stretches) / sum(s.length for s in stretches)
