"""The prior of `SwitchingCounts`."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxregimes.errors import InputError
from jaxregimes.models.parts.mean_equation import ExogUnits
from jaxregimes.models.parts.priors import StickyPrior, TransitionPrior, check_fields
from jaxregimes.protocol import Hyper, Scalar, Values


@dataclass(frozen=True)
class CountPrior:
    """The prior of `SwitchingCounts`. docs/counts.md gives the equations.

    Args:
        location: The mean of the regimes' log rates, or log odds; by default the series' own.
        rate_scale: Their standard deviation.
        slope_scale: That of the coefficient of a standardised regressor, of time, or of a wave.
        dispersion_scale: Of the half-normal on the root of the dispersion.
        chain: A `TransitionPrior`, or for infinite regimes a `StickyPrior`.

    Examples:
        >>> model = rg.SwitchingCounts(prior=rg.CountPrior(chain=rg.TransitionPrior(49, 1)))
    """

    location: float | None = None
    rate_scale: float = 1.5
    slope_scale: float = 1.0
    dispersion_scale: float = 1.0
    chain: StickyPrior | TransitionPrior | None = None

    def __post_init__(self) -> None:
        check_fields(self, signed=("location",))


class CountHyper(NamedTuple):
    location: Scalar
    rate_scale: Scalar
    slope_scale: Scalar
    dispersion_scale: Scalar
    chain: Hyper
    exog: ExogUnits | None
    time: ExogUnits | None = None  # of the dates' positions, for a trend


def check_counts(y: Values) -> None:
    known = y[~np.isnan(y)]
    if (wrong := (known < 0) | (known != np.round(known))).any():
        raise InputError(
            f"SwitchingCounts takes counts, but the series holds {known[wrong][0]:g}. Give the "
            "counts themselves, with any exposure as exog, or use MarkovSwitchingARMA."
        )
