"""What a draw of `Segments` holds, and the shape of the model that it belongs to."""

from typing import Any, NamedTuple

from jaxregimes.kernels.segments.backends import Numbers
from jaxregimes.waves import wave_basis, waves_of


class Design(NamedTuple):
    """The options, resolved. A regression's columns are a constant, regressors, time and lags."""

    counts: bool
    binomial: bool  # counts out of known trials, and not Poisson
    trend: bool | str
    lags: int
    optional_lag: bool
    regressors: tuple[str, ...]
    periods: tuple[float, ...]
    season_step: float | None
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
        return waves_of(self.periods)

    def season_basis(self, ticks: Numbers, xp: Any) -> Numbers:
        return wave_basis(self.waves, ticks, xp)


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
