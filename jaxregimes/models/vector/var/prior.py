"""The prior of `SwitchingVAR`."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxregimes.models.parts.priors import StickyPrior, TransitionPrior, check_fields
from jaxregimes.models.parts.units import typical_shock
from jaxregimes.models.vector.panel import ColumnUnits, known_values
from jaxregimes.protocol import Hyper, Scalar

_LEAST_EIGENVALUE = 0.01  # of the prior's correlations, so that collinear series are no singularity


@dataclass(frozen=True)
class VARPrior:
    """The prior of `SwitchingVAR`, on series in units of their typical shocks.
    docs/several-series.md gives the equations.

    Args:
        intercept_scale: The standard deviation of an intercept.
        own_scale: That of a series' own first lag. At lag l it is divided by l.
        cross_scale: The same for the sum of the other series' lags.
        own_mean: The mean of a series' own first lag; by default its autocorrelation.
        extra_degrees: Of the covariance's inverse Wishart, beyond the fewest that give it a mean.
        chain: A `TransitionPrior`, or for infinite regimes a `StickyPrior`.

    Examples:
        >>> model = rg.SwitchingVAR(prior=rg.VARPrior(chain=rg.TransitionPrior(49, 1)))
    """

    intercept_scale: float = 1.5
    own_scale: float = 0.3
    cross_scale: float = 0.4
    own_mean: float | None = None
    extra_degrees: float = 2.0
    chain: StickyPrior | TransitionPrior | None = None

    def __post_init__(self) -> None:
        check_fields(self, signed=("own_mean",))


class VARHyper(NamedTuple):
    units: ColumnUnits
    means: Float[Array, "1+lags columns"]  # of the intercepts, then of each lag of each series
    scales: Float[Array, "1+lags columns"]
    degrees: Scalar
    scatter: Float[Array, "columns columns"]
    chain: Hyper


def var_hyper(prior: VARPrior, y: Any, columns: int, p: int, chain: Hyper) -> VARHyper:
    columns = columns if y is None else len(known_values(y))
    locations, scales, memory = np.zeros(columns), np.ones(columns), np.zeros(columns)
    correlations = np.eye(columns)
    if y is not None:
        locations = np.nanmedian(y, axis=0)
        scales = np.array([typical_shock(column, p) for column in known_values(y)])
        z = np.nan_to_num((y - np.nanmean(y, axis=0)) / scales)
        if p:
            memory = np.clip((z[1:] * z[:-1]).sum(axis=0) / (z**2).sum(axis=0), 0, 1)
        errors = np.clip(z[1:] - memory * z[:-1], -4, 4)
        measured = np.nan_to_num(np.corrcoef(errors.T))
        correlations = (1 - _LEAST_EIGENVALUE) * measured + _LEAST_EIGENVALUE * correlations
    own = np.diag(memory if prior.own_mean is None else np.full(columns, prior.own_mean))
    first = np.where(np.eye(columns), prior.own_scale, prior.cross_scale / np.sqrt(columns - 1))
    fields: tuple[Any, ...] = (
        ColumnUnits(locations, scales),  # type: ignore[arg-type]
        np.vstack([np.zeros(columns), *(own * (lag == 0) for lag in range(p))]),
        np.vstack([np.full(columns, prior.intercept_scale), *(first / (1 + i) for i in range(p))]),
        np.float64(columns + 1 + prior.extra_degrees),
        prior.extra_degrees * correlations,
        chain,
    )
    return VARHyper(*fields)
