"""The prior and the unknowns of the reversible-jump HMM. Saved fits use these field names."""

from dataclasses import dataclass
from typing import NamedTuple

from jaxtyping import Array, Float, Int8

from jaxregimes.kernels.transitions.finite_markov import Transitions
from jaxregimes.models.parts.priors import check_fields
from jaxregimes.protocol import Count, Scalar


@dataclass(frozen=True)
class HMMPrior:
    """The prior of `ReversibleJumpHMM`, on (y - `location`) / `scale`; by default the series'
    median and range. Gammas are (shape, rate). See docs/reversible-jump.md.

    Examples:
        >>> model = rg.ReversibleJumpHMM(prior=rg.HMMPrior(location=0))
    """

    location: float | None = None
    scale: float | None = None
    spread_shape: float = 2.0
    spread_scale: float = 2.0
    precision_shape: float = 2.0
    rate_shape: float = 0.2
    rate_rate: float = 10.0
    rate_minimum: float | None = None
    concentration: float = 1.0

    def __post_init__(self) -> None:
        check_fields(self, signed=("location",))


HMM_PRESETS = {"auto": HMMPrior(), "paper": HMMPrior()}  # the paper centres on the midrange instead


class HMMHyper(NamedTuple):
    location: Scalar
    scale: Scalar
    spread_shape: Scalar
    spread_scale: Scalar
    precision_shape: Scalar
    rate_shape: Scalar
    rate_rate: Scalar
    rate_minimum: Scalar
    concentration: Scalar
    count_prior: Float[Array, " states"]


class HMMState(NamedTuple):
    size: Count  # the number of regimes
    law: Transitions
    means: Float[Array, " states"]
    variances: Float[Array, " states"]
    spread: Scalar  # kappa
    rate_excess: Scalar  # zeta, less its minimum
    paths: Int8[Array, "1 capacity"]
