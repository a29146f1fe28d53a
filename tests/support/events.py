"""Series with an event of known effect, and the interval of the model that made them."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, signal, stats

DESIGNS = {
    "trend": {"slope": 0.02},
    "season": {"season": True},
    "AR noise": {"ar": 0.6},
    "controls": {"controls": 2},
    "all four": {"slope": 0.02, "season": True, "ar": 0.6, "controls": 2},
}


class Event(NamedTuple):
    y: np.ndarray
    exog: np.ndarray | None
    at: int
    columns: np.ndarray  # of the true regression
    ar: float

    def true_width(self):
        """Of the average effect's 90% interval, by generalised least squares with all known but
        the coefficients and the variance."""
        n, at, x = len(self.y), self.at, self.columns
        shape = linalg.toeplitz(self.ar ** np.arange(n)) / (1 - self.ar**2)
        solved = np.linalg.solve(
            shape[:at, :at], np.column_stack([x[:at], shape[:at, at:].mean(1)])
        )
        information, weights = x[:at].T @ solved[:, :-1], solved[:, -1]
        lever = x[at:].mean(axis=0) - weights @ x[:at]
        variance = shape[at:, at:].mean() - weights @ shape[:at, at:].mean(1)
        variance += lever @ np.linalg.solve(information, lever)
        return 2 * stats.t.ppf(0.95, at - x.shape[1]) * variance**0.5


def simulate_event(seed, n=300, after=30, size=2.0, slope=0.0, season=False, ar=0.0, controls=0):
    rng, t = np.random.default_rng([4, seed]), np.arange(n)
    y = 100 + slope * t + signal.lfilter([1], [1, -ar], rng.normal(size=n + 50))[50:]
    columns, exog = [np.ones(n), *([t] if slope else [])], None
    if season:
        y += np.array([3, 1, 0, 0, 1, -2, -3])[t % 7]
        columns += [t % 7 == day for day in range(6)]
    if controls:
        exog = rng.normal(size=(n, controls)).cumsum(axis=0)
        y += exog @ np.linspace(1, 0.5, controls)
        columns += list(exog.T)
    return Event(y + size * (t >= n - after), exog, n - after, np.column_stack(columns), ar)
