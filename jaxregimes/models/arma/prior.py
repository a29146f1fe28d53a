"""The prior of the ARMA models, and the published presets."""

import dataclasses
from dataclasses import dataclass

from jaxregimes.models.parts.priors import StickyPrior, TransitionPrior, check_fields


@dataclass(frozen=True)
class ARMAPrior:
    """The prior of the ARMA models, on the series (y - `location`) / `scale`.

    The defaults are `prior="auto"`; fields left as None follow the data or the model's options.
    docs/arma-options.md gives the equations.

    Examples:
        >>> model = rg.InfiniteARMA(prior=rg.ARMAPrior(spread=5))
    """

    location: float | None = None
    scale: float | None = None
    mean_variance: float = 0.1
    spread: float = 25.0
    extra_degrees: float = 2.0
    shape_minimum: float = 1.0
    shape_mean: float = 1.0
    rate_minimum: float | None = None
    rate_shape: float = 1.0
    rate_scale: float = 2.0
    mean_chain: StickyPrior | TransitionPrior | None = None
    variance_chain: StickyPrior | TransitionPrior | None = None
    degrees_mean: float = 10.0
    slope_scale: float = 2.0

    def __post_init__(self) -> None:
        check_fields(self, signed=("location",), or_zero=("shape_minimum",))


_PAPER = ARMAPrior(
    location=0.0,
    scale=1.0,
    shape_minimum=0.0,
    shape_mean=2.0,
    rate_minimum=1e-8,
    rate_shape=10.0,
    rate_scale=0.2,
)
ARMA_PRESETS = {
    "auto": ARMAPrior(),
    "paper": _PAPER,  # Bauwens, Carpantier and Dufays (2015), Table 3
    "paper-2014": dataclasses.replace(  # Carpantier and Dufays (2014), Table 3
        _PAPER,
        shape_mean=0.5,
        rate_shape=8.0,
        rate_scale=4.0,
        mean_chain=StickyPrior(10, 1, 5, 1, 125, 0.2),
        variance_chain=StickyPrior(10_000, 6, 5, 1, 1000, 1),
    ),
}
