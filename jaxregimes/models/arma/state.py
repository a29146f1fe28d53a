"""The unknowns and the prior's numbers of a switching ARMA. Saved fits use these field names."""

from typing import Any, NamedTuple

from jaxtyping import Array, Int8

from jaxregimes.distributions.hierarchies import CoefficientHyper, PrecisionHyper
from jaxregimes.kernels.regression.normal_wishart import Coefficients
from jaxregimes.kernels.regression.precisions import Precisions
from jaxregimes.models.core.chains import Law
from jaxregimes.models.parts.mean_equation import ExogUnits, MeanEquation
from jaxregimes.models.parts.regimes import Regimes
from jaxregimes.protocol import Hyper, Scalar


class ARMAHyper(NamedTuple):
    location: Scalar
    scale: Scalar
    coefficients: CoefficientHyper
    precisions: PrecisionHyper
    chains: Hyper  # stacked over groups
    exog: ExogUnits | None = None


class ARMAState(NamedTuple):
    """The last three are as in `Regimes`."""

    paths: Int8[Array, "groups capacity"]
    laws: Law  # stacked over groups
    coefficients: Coefficients  # each group's terms have a hierarchy of their own
    precisions: Precisions
    degrees: Any = None
    slopes: Any = None
    stays: Any = None

    def precision_prior(self, hyper: ARMAHyper) -> tuple[Scalar, Scalar]:
        """The shape and rate of the gamma law that the regimes' precisions come from."""
        return (
            hyper.precisions.shape_minimum + self.precisions.shape_excess,
            hyper.precisions.rate_minimum + self.precisions.rate_excess,
        )

    def as_regimes(self, mean: MeanEquation) -> Regimes:
        return Regimes(
            mean.terms(self.coefficients.values),
            self.precisions.logs,
            self.paths,
            self.laws.log_initial,
            self.laws.log_transition,
            self.degrees,
            self.slopes,
            self.stays,
        )
