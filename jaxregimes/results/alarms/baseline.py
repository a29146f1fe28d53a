"""What a series is expected to do next if nothing has changed, learnt one value at a time.

It is recursive least squares on a line, known columns and lags, whose residuals are uncorrelated
however little has been seen (Brown, Durbin and Evans 1975). A wild value is pulled in before it is
learnt from or used as a lag (Masreliez and Martin 1977), so a spike leaves one large residual, and
a lasting step leaves several.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

_VAGUE = 1e8
_WILD = 4.0  # standard deviations
_UNKNOWN = 20.0  # a prediction's variance over the noise's, beyond which its error says nothing


class Rows(NamedTuple):
    y: Float[np.ndarray, " dates"]  # NaN where it is missing
    known: Float[np.ndarray, "dates columns"]  # one, time in steps, and any others
    noises: Float[np.ndarray, " dates"]  # each date's variance, up to a factor


class Baseline(NamedTuple):
    coefficients: Float[np.ndarray, " size"]  # of the known columns, and then of the lags
    covariance: Float[np.ndarray, "size size"]  # in units of the noise's variance
    lags: Float[np.ndarray, " lags"]  # latest first

    @classmethod
    def vague(cls, rows: Rows, lags: int) -> "Baseline":
        size = rows.known.shape[1] + lags
        return cls(np.zeros(size), _VAGUE * np.eye(size), np.zeros(lags))

    @property
    def reversion(self) -> float:
        return 1 - self.coefficients[-len(self.lags) :].sum()

    def after(self, rows: Rows, t: int, scale: float) -> tuple["Baseline", float]:
        """Once date t is seen, and its standardised residual, which is NaN if there is none."""
        x = np.concatenate([rows.known[t], self.lags])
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
        )
        return learnt, error / variance**0.5 if variance < _UNKNOWN * rows.noises[t] else np.nan

    def path(self, rows: Rows, first: int, stop: int) -> Float[np.ndarray, " dates"]:
        """Its forecast of these dates, which must be the next."""
        now, path = self, []
        for known in rows.known[first:stop]:
            path.append(np.concatenate([known, now.lags]) @ now.coefficients)
            now = now._replace(lags=now._pushed(path[-1]))
        return np.array(path)

    def shifted(self, change: float, time: float, level_sd: float, slope_sd: float) -> "Baseline":
        """After a change of about this size, which leaves the line that much less sure."""
        moves = np.zeros((2, len(self.coefficients)))
        moves[:, :2] = [[level_sd, 0.0], [-time * slope_sd, slope_sd]]
        coefficients = self.coefficients.copy()
        coefficients[0] += change * self.reversion
        return Baseline(coefficients, self.covariance + moves.T @ moves, self.lags + change)

    def _pushed(self, latest: float) -> Float[np.ndarray, " lags"]:
        return np.concatenate([[latest], self.lags[:-1]])
