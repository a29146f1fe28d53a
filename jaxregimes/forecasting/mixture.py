"""Mixtures of normal or Student-t laws: a component per row, a mixture per column."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import Float
from scipy import special

from jaxregimes.errors import InputError
from jaxregimes.protocol import Future, log_density

Column = Float[np.ndarray, " columns"]
NO_DENSITY = "Simulated levels have no density, and nor has a scenario."
_GRID = np.sinh(np.concatenate([[-9, -6, -4.5], np.linspace(-3.6, 3.6, 55), [4.5, 6, 9]]))


@dataclass(frozen=True)
class Mixture:
    location: Any
    scale: Any
    degrees: Any = None
    weights: Any = None  # per row, summing to one; equal if None
    expected: Any = None  # as in `Future`

    def column(self, index: int) -> "Mixture":
        degrees = None if self.degrees is None else self.degrees[:, [index]]
        return Mixture(self.location[:, [index]], self.scale[:, [index]], degrees, self.weights)

    def mean(self) -> Column:
        return self._average(self.location if self.expected is None else self.expected)

    def cdf(self, y: Column | float) -> Column:
        return self._average(self._below((y - self.location) / self.scale))

    def pit(self, y: Column, rng: np.random.Generator) -> Column:
        return self.cdf(y)

    def logpdf(self, y: Column) -> Column:
        logs = self._log_density((y - self.location) / self.scale) - np.log(self.scale)
        return special.logsumexp(
            logs, axis=0, b=1 / len(logs) if self.weights is None else self.weights[:, None]
        )

    def many_quantiles(self, levels: np.ndarray) -> Float[np.ndarray, "levels columns"]:
        """Interpolated on the probit scale, where a normal is a straight line: good to about a
        thousandth of the spread, and far quicker than solving for each."""
        columns = []
        for one in map(self.column, range(self.location.shape[1])):
            centre = np.median(one.location)
            grid = centre + np.median(np.hypot(one.scale, one.location - centre)) * _GRID
            probits = special.ndtri(np.clip(one.cdf(grid), 1e-15, 1 - 1e-15))
            columns.append(np.interp(special.ndtri(levels), np.maximum.accumulate(probits), grid))
        return np.column_stack(columns)

    def quantile(self, level: float) -> Column:
        return np.array([self.column(i)._solve(level) for i in range(self.location.shape[1])])

    def tail_mean(self, quantile: Column) -> Column:
        """The mean below a quantile."""
        z = (quantile - self.location) / self.scale
        moment = np.exp(self._log_density(z))
        if self.degrees is not None:
            moment *= (self.degrees + z**2) / (self.degrees - 1)
        below = self._below(z)
        return self._average(self.location * below - self.scale * moment) / self._average(below)

    def _average(self, terms: np.ndarray) -> Column:
        return np.average(terms, axis=0, weights=self.weights)

    def _below(self, z: np.ndarray) -> np.ndarray:
        return special.ndtr(z) if self.degrees is None else special.stdtr(self.degrees, z)

    def _log_density(self, z: np.ndarray) -> np.ndarray:
        if self.degrees is None:
            return -(z**2 + np.log(2 * np.pi)) / 2
        normaliser = special.betaln(0.5, self.degrees / 2) + np.log(self.degrees) / 2
        return -(self.degrees + 1) / 2 * np.log1p(z**2 / self.degrees) - normaliser

    def _solve(self, level: float) -> float:
        """Widen a bracket from the typical component until it holds the quantile."""
        from scipy import optimize

        centre, unit = np.median(self.location), np.median(self.scale)

        def excess(z: float) -> float:
            return self.cdf(centre + unit * z)[0] - level

        low, high = special.ndtri(level) - 1, special.ndtri(level) + 1
        while excess(low) > 0:
            low -= 2 * (high - low)
        while excess(high) < 0:
            high += 2 * (high - low)
        return centre + unit * optimize.brentq(excess, low, high, xtol=1e-10, maxiter=2000)


@dataclass(frozen=True)
class SampledMixture:
    """The same for laws of any other kind: densities are exact, and the rest comes from draws."""

    draws: Any
    law: Any  # a NumPyro distribution whose leaves have the draws' two axes in front, if any
    weights: Any = None
    expected: Any = None  # rows to average for the mean, in place of the draws

    def mean(self) -> Column:
        rows = self.draws if self.expected is None else self.expected
        return np.average(rows, axis=0, weights=self.weights)

    def cdf(self, y: Column) -> Column:
        return np.average(self.draws <= y, axis=0, weights=self.weights)

    def pit(self, y: Column, rng: np.random.Generator) -> Column:
        """Uniform over the jump of the CDF at `y`, so that counts have uniform PITs too."""
        below = np.average(self.draws < y, axis=0, weights=self.weights)
        return below + rng.random(len(below)) * (self.cdf(y) - below)

    def logpdf(self, y: Column) -> Column:
        if self.law is None:
            raise InputError(f"{NO_DENSITY} Use cdf, or the draws.")
        if self.law.event_shape:
            raise InputError("This law has no density for one column alone. Use the draws.")
        with jax.enable_x64(True):
            logs = jax.vmap(jax.vmap(log_density), (0, None))(self.law, jax.numpy.asarray(y))
        shares = 1 / len(logs) if self.weights is None else self.weights[:, None]
        return special.logsumexp(np.asarray(logs), axis=0, b=shares)

    def many_quantiles(self, levels: Any) -> Float[np.ndarray, "levels columns"]:
        return np.quantile(self.draws, levels, axis=0, method="inverted_cdf", weights=self.weights)

    quantile = many_quantiles

    def tail_mean(self, quantile: Column) -> Column:
        below = np.average(self.draws * (self.draws <= quantile), axis=0, weights=self.weights)
        return below / self.cdf(quantile)


def predictive(futures: Future, weights: Any = None) -> Mixture | SampledMixture:
    if futures.scale is None:
        return SampledMixture(futures.draws, None, weights, futures.expected)
    if futures.law is None:
        law = (futures.location, futures.scale, futures.degrees_of_freedom)
        return Mixture(*law, weights, futures.expected)
    return SampledMixture(futures.draws, futures.law, weights)
