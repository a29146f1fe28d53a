"""The prior of the stochastic volatility and infinite HMM models."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxregimes.distributions.hierarchies import CoefficientHyper, PrecisionHyper
from jaxregimes.errors import check_choice
from jaxregimes.models.parts.priors import check_fields, gather
from jaxregimes.models.volatility.latent.infinite_chain import InfiniteHyper
from jaxregimes.models.volatility.returns import Units, degrees_law, return_units
from jaxregimes.protocol import Scalar
from jaxregimes.runtime.lazy import lazy

dist = lazy("numpyro.distributions")


@dataclass(frozen=True)
class VolatilityPrior:
    """The prior of `StochasticVolatility` and `InfiniteHMM`, on (y - `location`) / `scale`.

    `dynamics` chooses the family for the log variance: "wide" (Kastner and Fruhwirth-Schnatter
    2014) or "tight" (Li, Maheu and Yang 2024). docs/volatility.md gives the equations.

    Examples:
        >>> model = rg.StochasticVolatility(prior=rg.VolatilityPrior(vol_of_vol_scale=0.3))
    """

    location: float | None = None
    scale: float | None = None
    dynamics: str = "wide"
    terms_scale: float = 1.0
    level_scale: float = 3.0
    persistence_a: float = 5.0
    persistence_b: float = 1.5
    vol_of_vol_scale: float = 1.0
    shock_variance_shape: float = 11.0
    shock_variance_scale: float = 0.01
    degrees_mean: float | None = 10.0
    mean_variance: float = 1.0
    spread: float = 1.0
    extra_degrees: float = 2.0
    shape_minimum: float = 1.0
    shape_mean: float = 1.0
    rate_minimum: float = 1e-6
    rate_shape: float = 5.0
    rate_scale: float = 1.0
    diversity_shape: float = 2.0
    diversity_scale: float = 0.125
    concentration_shape: float = 2.0
    concentration_scale: float = 0.125

    def __post_init__(self) -> None:
        check_fields(self, signed=("location",), or_zero=("shape_minimum",))
        check_choice("dynamics", self.dynamics, ("wide", "tight"))

    def dynamics_laws(self, student: bool) -> dict[str, Any]:
        """The laws of `shock_variance`, `persistence` and, if `student`, `excess_degrees`."""
        if self.dynamics == "tight":
            shock = dist.InverseGamma(self.shock_variance_shape, self.shock_variance_scale)
            persistence = dist.TruncatedNormal(low=-1.0, high=1.0)
        else:
            shock = dist.Gamma(0.5, 0.5 / self.vol_of_vol_scale**2)
            stretch = dist.transforms.AffineTransform(-1.0, 2.0, dist.constraints.unit_interval)
            persistence = dist.TransformedDistribution(
                dist.Beta(self.persistence_a, self.persistence_b), stretch
            )
        laws = {"shock_variance": shock, "persistence": persistence}
        return laws | ({"excess_degrees": degrees_law(self.degrees_mean)} if student else {})

    def level_spread(self, persistence: Scalar) -> Scalar:
        """The tight family puts its normal on the intercept, level * (1 - persistence)."""
        return self.level_scale / (1 - persistence * (self.dynamics == "tight"))


VOLATILITY_PRESETS = {
    "auto": VolatilityPrior(),
    "paper": VolatilityPrior(
        0.0, 1.0, "tight", level_scale=1.0, degrees_mean=None, shape_minimum=0.0
    ),
}
# A smooth, persistent log variance leaves what is transitory to the mixture. The paper's prior has
# that aim too, but on a few hundred observations it switches the log variance off altogether.
MIXTURE_PRESETS = VOLATILITY_PRESETS | {
    "auto": VolatilityPrior(persistence_a=20.0, vol_of_vol_scale=0.1)
}


class VolatilityHyper(NamedTuple):
    units: Units
    coefficients: CoefficientHyper
    precisions: PrecisionHyper
    chain: InfiniteHyper


def volatility_hyper(prior: VolatilityPrior, y: np.ndarray | None, lags: int) -> VolatilityHyper:
    units = return_units(prior.location, prior.scale, y, lags)
    return VolatilityHyper(
        units,
        gather(CoefficientHyper, prior),
        gather(PrecisionHyper, prior),
        gather(InfiniteHyper, prior),
    )
