"""GARCH(1,1) (Bollerslev 1986), its GJR form, and the time-varying form of Amado and Terasvirta
(2013), as Li, Maheu and Yang (2024, section 3) use them."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxregimes.distributions.formulas import log_error_density
from jaxregimes.kernels.numerics.forms import Affine
from jaxregimes.models.parts.options import later_option, options_text
from jaxregimes.models.parts.priors import (
    TransitionPrior,
    check_fields,
    gather,
)
from jaxregimes.models.volatility.recursion import Recursion, Sites, Step, gram
from jaxregimes.models.volatility.returns import Units, degrees_law, return_units
from jaxregimes.protocol import Scalar, Values
from jaxregimes.runtime.lazy import lazy

dist = lazy("numpyro.distributions")

_BACKCAST = 0.94 ** np.arange(75)


@dataclass(frozen=True)
class GARCHPrior:
    """The prior of `GARCH`, on (y - `location`) / `scale`. docs/volatility.md gives the equations.

    With `degrees_mean=None` the degrees of freedom are uniform on (2, 50), as in the paper.
    `chain` is for `regimes` above one.

    Examples:
        >>> model = rg.GARCH("t", prior=rg.GARCHPrior(degrees_mean=5))
    """

    location: float | None = None
    scale: float | None = None
    terms_scale: float = 1.0
    constant_scale: float = 1.0
    degrees_mean: float | None = 10.0
    chain: TransitionPrior | None = later_option(None)

    __repr__ = options_text

    def __post_init__(self) -> None:
        check_fields(self, signed=("location",))


GARCH_PRESETS = {"auto": GARCHPrior(), "paper": GARCHPrior(0.0, 1.0, degrees_mean=None)}


class GARCHHyper(NamedTuple):
    units: Units
    terms_scale: Scalar
    constant_scale: Scalar
    first_variance: Scalar
    span: Scalar  # the length that time is measured in


@dataclass(frozen=True)
class GARCHRecursion(Recursion):
    p: int
    prior: GARCHPrior
    student: bool
    asymmetric: bool
    time_varying: bool

    form = Affine()

    def hyperparameters(self, y: Values | None) -> GARCHHyper:
        prior = self.prior
        units, first = return_units(prior.location, prior.scale, y, self.p), 1.0
        if y is not None:
            early = ((y - y.mean())[: len(_BACKCAST)] / float(units.scale)) ** 2
            first = max(np.average(early, weights=_BACKCAST[: len(early)]), 1e-6)
        numbers = gather(
            GARCHHyper, prior, units=0, first_variance=first, span=100 if y is None else len(y)
        )
        return numbers._replace(units=units)

    def laws(self, hyper: GARCHHyper) -> dict[str, Any]:
        laws = {
            "constant": dist.HalfNormal(hyper.constant_scale),
            # The ARCH part (by sign, if asymmetric), the GARCH part, and what they lack of one.
            "shares": dist.Dirichlet(jnp.ones(3 + self.asymmetric)),
        }
        if self.student:
            laws["excess_degrees"] = degrees_law(self.prior.degrees_mean)
        if self.time_varying:
            laws["trend_size"], laws["trend_speed"] = dist.HalfNormal(), dist.HalfNormal()
            # The two locations are ordered standard normals, written as their centre and gap.
            laws["trend_centre"] = dist.Normal(0, 0.5**0.5)
            laws["trend_gap"] = dist.HalfNormal(2**0.5)
        return laws

    def guess(self) -> Sites:
        shares = [0.04, 0.04, 0.87, 0.05] if self.asymmetric else [0.08, 0.87, 0.05]
        trend = {"trend_size": 0.5, "trend_speed": 0.7, "trend_centre": 0.5, "trend_gap": 0.7}
        return {"constant": 0.05, "shares": shares, "excess_degrees": 6.0} | trend

    def prepare(self, sites: Sites, hyper: GARCHHyper) -> tuple[Sites, Array]:
        shares = sites["shares"]
        up, down = 2 * shares.T[:2] if self.asymmetric else (shares.T[0], shares.T[0])
        degrees = 2 + sites["excess_degrees"] if self.student else None
        values = sites | {
            "up": up,
            "down": down,
            "garch": shares.T[-2],
            "degrees": degrees,
            "span": hyper.span,
            "rounding": hyper.units.rounding,
        }
        return values, sites["constant"] + (1 - shares.T[-1]) * hyper.first_variance

    def _trend(self, values: Sites, t: Array) -> Scalar | float:
        if not self.time_varying:
            return 1.0
        offset = (t + 1) / values["span"] - values["trend_centre"]
        product = offset**2 - values["trend_gap"] ** 2 / 4
        return 1 + values["trend_size"] * jax.nn.sigmoid(values["trend_speed"] * product)

    def _variance(self, values: Sites, memory: Array, t: Array) -> Scalar:
        return memory * self._trend(values, t) + values["rounding"]

    def absorb(self, values: Sites, memory: Array, t: Array, error: Scalar) -> tuple[Array, Step]:
        trend, variance = self._trend(values, t), self._variance(values, memory, t)
        density = log_error_density(error**2, jnp.log(variance), values["degrees"])
        # Deflating the error by the trend keeps the recursion stationary at any size of trend.
        news = jnp.where(error < 0, values["down"], values["up"]) * error**2 / trend
        return values["constant"] + news + values["garch"] * memory, Step(density, variance, error)

    def draw_variance(self, values: Sites, memory: Array, t: Array, uniform: Scalar) -> Scalar:
        return self._variance(values, memory, t)

    def variance_law(self, values: Sites, memory: Array, t: Array) -> tuple[Array, Array]:
        return jnp.ones(1), jnp.log(self._variance(values, memory, t))[None]

    def information(self, steps: Step, slopes: Step, powers: Array) -> Float[Array, "size size"]:
        if self.student:
            return super().information(steps, slopes, powers)
        # Fisher's: under normal errors, one outlier would swamp the outer product of the scores.
        return gram(slopes.error, powers / steps.variance) + gram(
            slopes.variance, powers / steps.variance**2 / 2
        )

    def report(self, sites: Sites, hyper: GARCHHyper) -> dict[str, Scalar]:
        values = self.prepare(sites, hyper)[0]
        named = {"constant": hyper.units.scale**2 * sites["constant"], "arch": values["up"]}
        if self.asymmetric:
            named["asymmetry"] = values["down"] - values["up"]
        named |= {"garch": values["garch"], "persistence": 1 - sites["shares"].T[-1]}
        if self.student:
            named["degrees_of_freedom"] = values["degrees"]
        return named | {name: value for name, value in sites.items() if name.startswith("trend")}
