"""What a draw of `Segments` holds, and the shape of the model that it belongs to."""

from typing import Any, NamedTuple

import numpy as np

from jaxregimes.kernels.segments.backends import Numbers

_MOST_HARMONICS = 12


class Design(NamedTuple):
    """The options, resolved. A regression's columns are a constant, regressors, time and lags."""

    counts: bool
    trend: bool | str
    lags: int
    optional_lag: bool
    regressors: tuple[str, ...]
    periods: tuple[float, ...]
    min_length: int
    length_shape: int

    @property
    def columns(self) -> int:
        return 1 if self.counts else self.first_lag + self.lags

    @property
    def terms(self) -> int:
        """How many sums describe a segment."""
        return 3 if self.counts else (self.columns + 1) * (self.columns + 2) // 2

    @property
    def first_lag(self) -> int:
        return 1 + len(self.regressors) + bool(self.trend)

    @property
    def waves(self) -> list[tuple[float, float]]:
        """The frequency and phase of each seasonal term. Periods may share a harmonic."""
        frequencies = {
            round(k / period, 12): k / period
            for period in self.periods
            for k in range(1, min(int(period / 2), _MOST_HARMONICS) + 1)
        }
        phases = {False: (0.0, np.pi / 2), True: (0.0,)}  # the fastest sine is zero on every date
        return [(f, phase) for f in frequencies.values() for phase in phases[f == 0.5]]

    def season_basis(self, ticks: Numbers, xp: Any) -> Numbers:
        frequencies, phases = np.reshape(self.waves, (-1, 2)).T
        return xp.cos(2 * np.pi * ticks[:, None] * frequencies[None] - phases[None])


class SegmentState(NamedTuple):
    """The first `count` slots hold the segments, in the prior's units. A sweep has a slot for
    every date, and exact draws only as many as the busiest of them needs."""

    count: Numbers
    starts: Numbers  # positions among all the dates
    kinds: Numbers  # which optional columns each has
    coefficients: Numbers  # or the rate of counts
    variances: Numbers
    point: Numbers  # of the grid of priors
    season: Numbers
