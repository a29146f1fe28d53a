"""Equal mixtures of normal or Student-t laws: a component per row, a mixture per column."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy import optimize, special

Column = Float[np.ndarray, " columns"]


@dataclass(frozen=True)
class Mixture:
    location: Any
    scale: Any
    degrees: Any = None

    def column(self, index: int) -> "Mixture":
        return Mixture(*(None if part is None else part[:, index] for part in vars(self).values()))

    def mean(self) -> Column:
        return self.location.mean(axis=0)

    def cdf(self, y: Column | float) -> Column:
        return self._below((y - self.location) / self.scale).mean(axis=0)

    def logpdf(self, y: Column) -> Column:
        logs = self._log_density((y - self.location) / self.scale) - np.log(self.scale)
        return special.logsumexp(logs, axis=0) - np.log(len(logs))

    def quantile(self, level: float) -> Column:
        return np.array([self.column(i)._solve(level) for i in range(self.location.shape[1])])

    def tail_mean(self, level: float, quantile: Column) -> Column:
        """The mean below the `level` quantile."""
        z = (quantile - self.location) / self.scale
        moment = np.exp(self._log_density(z))
        if self.degrees is not None:
            moment *= (self.degrees + z**2) / (self.degrees - 1)
        return (self.location * self._below(z) - self.scale * moment).mean(axis=0) / level

    def _below(self, z: np.ndarray) -> np.ndarray:
        return special.ndtr(z) if self.degrees is None else special.stdtr(self.degrees, z)

    def _log_density(self, z: np.ndarray) -> np.ndarray:
        if self.degrees is None:
            return -(z**2 + np.log(2 * np.pi)) / 2
        normaliser = special.betaln(0.5, self.degrees / 2) + np.log(self.degrees) / 2
        return -(self.degrees + 1) / 2 * np.log1p(z**2 / self.degrees) - normaliser

    def _solve(self, level: float) -> float:
        """Widen a bracket from the typical component until it holds the quantile."""
        centre, unit = np.median(self.location), np.median(self.scale)

        def excess(z: float) -> float:
            return float(self.cdf(centre + unit * z)) - level

        low, high = special.ndtri(level) - 1, special.ndtri(level) + 1
        while excess(low) > 0:
            low -= 2 * (high - low)
        while excess(high) < 0:
            high += 2 * (high - low)
        return centre + unit * optimize.brentq(excess, low, high, xtol=1e-10, maxiter=2000)
