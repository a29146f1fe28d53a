"""What a series is expected to do next if nothing has changed, learnt one value at a time.

It is recursive least squares on a line, known columns and lags, whose residuals are uncorrelated
however little has been seen (Brown, Durbin and Evans 1975). A wild value is pulled in before it is
learnt from or used as a lag (Masreliez and Martin 1977), so a spike leaves one large residual, and
a lasting step leaves several.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

_VAGUE = 1e6
_WILD = 4.0  # standard deviations
_UNKNOWN = 20.0  # a prediction's variance over the noise's, beyond which its error says nothing


class Rows(NamedTuple):
    y: Float[np.ndarray, " dates"]  # NaN where it is missing
    times: Float[np.ndarray, " dates"]  # in steps
    known: Float[np.ndarray, "dates columns"]
    noises: Float[np.ndarray, " dates"]  # each date's variance, up to a factor


class Baseline(NamedTuple):
    coefficients: Float[np.ndarray, " size"]  # of one, time, the known columns and the lags
    covariance: Float[np.ndarray, "size size"]  # in units of the noise's variance
    lags: Float[np.ndarray, " lags"]  # latest first
    origin: float = 0.0  # of time

    @classmethod
    def vague(cls, rows: Rows, lags: int) -> "Baseline":
        size = 2 + rows.known.shape[1] + lags
        return cls(np.zeros(size), _VAGUE * np.eye(size), np.zeros(lags))

    @property
    def reversion(self) -> float:
        return 1 - self.coefficients[-len(self.lags) :].sum()

    def after(self, rows: Rows, t: int, scale: float) -> tuple["Baseline", float]:
        """Once date t is seen, and its standardised residual, which is NaN if there is none."""
        x = self._row(rows, t)
        expected, pull = x @ self.coefficients, self.covariance @ x
        if np.isnan(rows.y[t]):
            return self._replace(lags=self._pushed(expected)), np.nan
        variance = rows.noises[t] + abs(x @ pull)
        error, limit = rows.y[t] - expected, _WILD * scale * variance**0.5
        tame = min(max(error, -limit), limit)
        learnt = Baseline(
            self.coefficients + pull * (tame / variance),
            self.covariance - np.outer(pull, pull) / variance,
            self._pushed(expected + tame),
            self.origin,
        )
        return learnt, error / variance**0.5 if variance < _UNKNOWN * rows.noises[t] else np.nan

    def path(self, rows: Rows, first: int, stop: int) -> Float[np.ndarray, " dates"]:
        """Its forecast of these dates, which must be the next."""
        now, path = self, []
        for t in range(first, stop):
            path.append(now._row(rows, t) @ now.coefficients)
            now = now._replace(lags=now._pushed(path[-1]))
        return np.array(path)

    def shifted(self, change: float, time: float, doubts: tuple[float, float]) -> "Baseline":
        """After a change of about this size, which adds these standard deviations to the level and
        the slope. Time then counts from the change, which keeps the covariance well scaled."""
        move = np.eye(len(self.coefficients))
        move[0, 1] = time - self.origin
        coefficients, covariance = move @ self.coefficients, move @ self.covariance @ move.T
        coefficients[0] += change * self.reversion
        covariance[[0, 1], [0, 1]] += np.minimum(np.square(doubts), _VAGUE)
        return Baseline(coefficients, (covariance + covariance.T) / 2, self.lags + change, time)

    def _row(self, rows: Rows, t: int) -> Float[np.ndarray, " size"]:
        return np.concatenate([(1.0, rows.times[t] - self.origin), rows.known[t], self.lags])

    def _pushed(self, latest: float) -> Float[np.ndarray, " lags"]:
        return np.concatenate([[latest], self.lags[:-1]])
