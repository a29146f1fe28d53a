"""The prior of `SwitchingVAR`."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxregimes.models.parts.mean_equation import ExogUnits
from jaxregimes.models.parts.options import later_option, options_text
from jaxregimes.models.parts.priors import StickyPrior, TransitionPrior, check_fields
from jaxregimes.models.parts.units import spreads, typical_shock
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
        slope_scale: The standard deviation of a standardised regressor's coefficient.
        degrees_mean: Student-t errors have 2 degrees of freedom, plus an exponential of this mean.

    Examples:
        >>> model = rg.SwitchingVAR(prior=rg.VARPrior(chain=rg.TransitionPrior(49, 1)))
    """

    intercept_scale: float = 1.5
    own_scale: float = 0.3
    cross_scale: float = 0.4
    own_mean: float | None = None
    extra_degrees: float = 2.0
    chain: StickyPrior | TransitionPrior | None = None
    slope_scale: float = later_option(2.0)
    degrees_mean: float = later_option(10.0)

    __repr__ = options_text

    def __post_init__(self) -> None:
        check_fields(self, signed=("own_mean",))


class VARHyper(NamedTuple):
    units: ColumnUnits
    means: Float[
        Array, "size columns"
    ]  # of the intercepts, each lag of each series, and any slopes
    scales: Float[Array, "size columns"]
    degrees: Scalar
    scatter: Float[Array, "columns columns"]
    chain: Hyper
    exog: ExogUnits | None = None


def var_hyper(
    prior: VARPrior, y: Any, exog: Any, columns: int, p: int, regressors: int, chain: Hyper
) -> VARHyper:
    """A regressor's coefficient is measured against the variation that it could explain."""
    columns = columns if y is None else len(known_values(y))
    locations, scales, memory = np.zeros(columns), np.ones(columns), np.zeros(columns)
    correlations, gains, units = np.eye(columns), np.ones(columns), np.eye(2)[:, [1] * regressors]
    if y is not None:
        locations = np.nanmedian(y, axis=0)
        scales = np.array([typical_shock(column, p) for column in known_values(y)])
        if regressors:
            units = np.array([(exog := exog[: len(y)]).mean(axis=0), spreads(exog)])
            locations, whole, y = np.nanmean(y, axis=0), scales.copy(), y.copy()
            for place, (column, known) in enumerate(zip(y.T, ~np.isnan(y).T, strict=True)):
                scales[place] = typical_shock(column[known], p, exog[known])
                x = ((exog - units[0]) / units[1])[known]
                column[known] -= x @ np.linalg.lstsq(x, column[known] - locations[place])[0]
            gains = np.maximum(whole / scales, 1.0)
        z = np.nan_to_num((y - np.nanmean(y, axis=0)) / scales)
        if p:
            memory = np.clip((z[1:] * z[:-1]).sum(axis=0) / (z**2).sum(axis=0), 0, 1)
        errors = np.clip(z[1:] - memory * z[:-1], -4, 4)
        measured = np.nan_to_num(np.corrcoef(errors.T))
        correlations = (1 - _LEAST_EIGENVALUE) * measured + _LEAST_EIGENVALUE * correlations
    own = np.diag(memory if prior.own_mean is None else np.full(columns, prior.own_mean))
    first = np.where(np.eye(columns), prior.own_scale, prior.cross_scale / np.sqrt(columns - 1))
    slopes = np.tile(prior.slope_scale * gains, (regressors, 1))
    fields: tuple[Any, ...] = (
        ColumnUnits(locations, scales),  # type: ignore[arg-type]
        np.vstack([np.zeros(columns), *(own * (lag == 0) for lag in range(p)), 0 * slopes]),
        np.vstack(
            [np.full(columns, prior.intercept_scale), *(first / (1 + i) for i in range(p)), slopes]
        ),
        np.float64(columns + 1 + prior.extra_degrees),
        prior.extra_degrees * correlations,
        chain,
        ExogUnits(*units) if regressors else None,
    )
    return VARHyper(*fields)
