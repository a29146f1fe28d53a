"""GARCH(1,1) (Bollerslev 1986), its GJR form, and the time-varying form of Amado and Terasvirta
(2013), as Li, Maheu and Yang (2024, section 3) use them."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxregimes.distributions.formulas import log_error_density
from jaxregimes.errors import check_choice, check_flag
from jaxregimes.kernels.numerics.forms import Affine
from jaxregimes.models.parts.composed import Composed
from jaxregimes.models.parts.mean_equation import check_orders
from jaxregimes.models.parts.priors import check_fields, choose_prior, gather, settle
from jaxregimes.models.volatility.filtered import FilteredVolatility
from jaxregimes.models.volatility.recursion import Recursion, Sites, Step, gram
from jaxregimes.models.volatility.returns import Units, degrees_law, return_units
from jaxregimes.protocol import Scalar, Schedule, Values
from jaxregimes.runtime.lazy import lazy

dist = lazy("numpyro.distributions")

_BACKCAST = 0.94 ** np.arange(75)


@dataclass(frozen=True)
class GARCHPrior:
    """The prior of `GARCH`, on (y - `location`) / `scale`. docs/volatility.md gives the equations.

    With `degrees_mean=None` the degrees of freedom are uniform on (2, 50), as in the paper.
    """

    location: float | None = None
    scale: float | None = None
    terms_scale: float = 1.0
    constant_scale: float = 1.0
    degrees_mean: float | None = 10.0

    def __post_init__(self) -> None:
        check_fields(self, signed=("location",))


_PRESETS = {"auto": GARCHPrior(), "paper": GARCHPrior(0.0, 1.0, degrees_mean=None)}


class GARCHHyper(NamedTuple):
    units: Units
    terms_scale: Scalar
    constant_scale: Scalar
    first_variance: Scalar
    span: Scalar  # the length that time is measured in


@dataclass(frozen=True)
class GARCH(Composed):
    """variance[t] = constant + (arch + asymmetry if negative) error[t-1]^2 + garch variance[t-1].

    Args:
        innovations: "normal", or "t", scaled to unit variance.
        asymmetric: Adds the GJR term.
        time_varying: Multiplies the variance by a smooth function of time. With `asymmetric`, this
            is the paper's TV-GJR-GARCH.
        p: The order of the AR mean.
        prior: "auto", "paper" or a `GARCHPrior`.
    """

    innovations: str = "normal"
    asymmetric: bool = False
    time_varying: bool = False
    p: int = 0
    prior: str | GARCHPrior = "auto"

    name = "garch"
    schedule = Schedule(warmup=100, draws=500, thin=2)
    particles = 1024
    lasting_regimes = False
    target_acceptance = FilteredVolatility.target_acceptance

    def __post_init__(self) -> None:
        settle(self, **check_orders(self))
        check_choice("innovations", self.innovations, ("normal", "t"))
        check_flag("asymmetric", self.asymmetric)
        check_flag("time_varying", self.time_varying)
        choose_prior(self.prior, GARCHPrior, _PRESETS)

    @property
    def assembly(self) -> FilteredVolatility:
        prior = choose_prior(self.prior, GARCHPrior, _PRESETS)
        return FilteredVolatility(
            self.p,
            GARCHRecursion(
                self.p, prior, self.innovations == "t", self.asymmetric, self.time_varying
            ),
        )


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
            "terms": dist.Normal(jnp.zeros(self.p + 1), hyper.terms_scale).to_event(1),
            "constant": dist.HalfNormal(hyper.constant_scale),
            # The ARCH part (by sign, if asymmetric), the GARCH part, and what they lack of one.
            "shares": dist.Dirichlet(jnp.ones(3 + self.asymmetric)),
        }
        if self.student:
            laws["excess_degrees"] = degrees_law(self.prior.degrees_mean)
        if self.time_varying:
            laws["trend_size"], laws["trend_speed"] = dist.HalfNormal(), dist.HalfNormal()
            # The two locations are ordered standard normals, written as their centre and gap.
            laws["trend_centre"], laws["trend_gap"] = (
                dist.Normal(0, 0.5**0.5),
                dist.HalfNormal(2**0.5),
            )
        return laws

    def guess(self) -> Sites:
        shares = [0.04, 0.04, 0.87, 0.05] if self.asymmetric else [0.08, 0.87, 0.05]
        trend = {"trend_size": 0.5, "trend_speed": 0.7, "trend_centre": 0.5, "trend_gap": 0.7}
        return {"constant": 0.05, "shares": shares, "excess_degrees": 6.0} | trend

    def prepare(self, sites: Sites, hyper: GARCHHyper) -> tuple[Sites, Array]:
        shares = sites["shares"]
        up, down = 2 * shares[:2] if self.asymmetric else (shares[0], shares[0])
        degrees = 2 + sites["excess_degrees"] if self.student else None
        values = sites | {
            "up": up,
            "down": down,
            "garch": shares[-2],
            "degrees": degrees,
            "span": hyper.span,
            "rounding": hyper.units.rounding,
        }
        return values, sites["constant"] + (1 - shares[-1]) * hyper.first_variance

    def _trend(self, values: Sites, t: Array) -> Scalar | float:
        if not self.time_varying:
            return 1.0
        product = ((t + 1) / values["span"] - values["trend_centre"]) ** 2 - values[
            "trend_gap"
        ] ** 2 / 4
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
        named |= {"garch": values["garch"], "persistence": 1 - sites["shares"][-1]}
        if self.student:
            named["degrees_of_freedom"] = values["degrees"]
        return named | {name: value for name, value in sites.items() if name.startswith("trend")}
