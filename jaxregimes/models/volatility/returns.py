"""What the volatility models share: units, the AR mean, and the treatment of tied returns."""

from collections import OrderedDict
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxregimes.models.parts.mean_equation import MeanEquation
from jaxregimes.models.parts.regimes import constant_group
from jaxregimes.models.parts.units import typical_shock
from jaxregimes.protocol import Data, Future, Group, Model, Scalar
from jaxregimes.runtime.lazy import lazy

dist = lazy("numpyro.distributions")

_TIES = 3  # equal values that cannot be put down to chance
_UNTIED = 0.03  # the coarsest resolution, in typical shocks, that untied values are taken to have


class Units(NamedTuple):
    """Models work on (y - location) / scale.

    A variance can collapse onto tied values and score without bound. So every date's variance has
    that of the data's rounding added to it, which bounds the density near one over the resolution.
    """

    location: Scalar
    scale: Scalar
    rounding: Scalar

    def standardise(self, data: Data) -> Data:
        return data.standardised(self.location, self.scale)

    def with_rounding(self, log_variance: Array) -> Array:
        return jnp.logaddexp(log_variance, jnp.log(self.rounding))

    def future(
        self, draws: Array, means: Array, variances: Array, degrees: Scalar | None
    ) -> Future:
        spread = 1.0 if degrees is None else (degrees - 2) / degrees
        return Future(
            self.location + self.scale * draws,
            self.location + self.scale * means,
            self.scale * jnp.sqrt(variances * spread),
            None if degrees is None else jnp.full_like(draws, degrees),
        )


def return_units(
    location: float | None, scale: float | None, y: np.ndarray | None, lags: int
) -> Units:
    fields: tuple[Any, ...] = (location or 0.0, scale or 1.0, 0.0)
    if y is not None:
        scale = scale or max(typical_shock(y, lags), y.std() * (lags == 0) / 10)
        centre = np.median(y) if location is None else location
        fields = (centre, scale, (_resolution(y, scale) / scale) ** 2 / 12)
    return Units(*map(np.float64, fields))  # type: ignore[arg-type]


def _resolution(y: np.ndarray, scale: float) -> float:
    """The commonest value stands for an interval as wide as it takes to hold as many others, since
    stale prices give far more zeros than the tick size explains."""
    values, counts = np.unique(y, return_counts=True)
    tied = counts.max() >= _TIES
    centre = values[counts.argmax()] if tied else np.median(y)
    distances = np.sort(np.abs(y[y != centre] - centre))
    if tied:
        return distances[min(counts.max(), len(distances) // 2 + 1) - 1]
    return min(distances[len(distances) // 100], _UNTIED * scale)  # ties may yet come in an update


@dataclass(frozen=True)
class ReturnsModel(Model):
    """A model of returns around an AR(`p`) mean."""

    p: int

    lasting_regimes = False

    @property
    def lags(self) -> int:
        return self.p

    @property
    def min_observations(self) -> int:
        return 2 * self.p + 10

    @property
    def mean(self) -> MeanEquation:
        return MeanEquation(self.p, 0)

    @property
    def main_paths(self) -> tuple[str, ...]:
        return "volatility", "persistent", "transitory", "skewness", "kurtosis"

    def caution(self, y: Float[np.ndarray, " dates"]) -> str | None:
        if y.min() > 0 and np.diff(y).var() < 0.2 * y.var():
            return (
                "This looks like a series of prices, and the model is meant for returns. Use "
                "--transform log-diff, or 100 * numpy.log(y).diff()."
            )
        return None

    def report_mean(
        self, terms: Float[Array, "states size"], units: Units
    ) -> OrderedDict[str, Array]:
        named = self.mean.report(terms, units.location, units.scale)
        del named["long_run_mean"]
        return named

    def only_group(
        self, data: Data, terms: Array, units: Units, named: dict[str, Scalar]
    ) -> OrderedDict[str, Group]:
        """The one regime of a model whose parameters do not switch."""
        parameters = self.report_mean(terms[None], units)
        parameters.update((name, value[None]) for name, value in named.items())
        return OrderedDict(state=constant_group(data, parameters))


def degrees_law(mean: float | None) -> Any:
    """Of the degrees of freedom less two: exponential, or with no mean the paper's uniform."""
    return dist.Uniform(0.0, 48.0) if mean is None else dist.Exponential(1 / mean)
