"""The binomial Markov-switching multifractal (Calvet and Fisher 2004), states summed out."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxregimes.distributions.formulas import log_error_density
from jaxregimes.errors import check_integer
from jaxregimes.kernels.numerics.small import pick
from jaxregimes.kernels.volatility.multifractal_filter import (
    high_counts,
    renewal_probabilities,
    run_filter,
    transition_factors,
)
from jaxregimes.models.parts.composed import Composed
from jaxregimes.models.parts.options import later_option, options_text, with_regressors
from jaxregimes.models.parts.priors import check_fields, choose_prior, gather, settle
from jaxregimes.models.volatility.filtered import FilteredVolatility
from jaxregimes.models.volatility.recursion import Recursion, Sites, Step
from jaxregimes.models.volatility.returns import (
    Units,
    check_returns_options,
    covariates_of,
    return_units,
)
from jaxregimes.protocol import Count, Model, Scalar, Schedule, Values
from jaxregimes.runtime.lazy import lazy

dist = lazy("numpyro.distributions")


@dataclass(frozen=True)
class MultifractalPrior:
    """The prior of `Multifractal`, on (y - `location`) / `scale`; see docs/volatility.md.

    Examples:
        >>> model = rg.Multifractal(prior=rg.MultifractalPrior(location=0))
    """

    location: float | None = None
    scale: float | None = None
    terms_scale: float = 1.0
    precision_shape: float = 2.0
    precision_rate: float = 2.0
    renewal_a: float = 0.5
    renewal_b: float = 2.0
    growth_mean: float = 4.0

    def __post_init__(self) -> None:
        check_fields(self, signed=("location",))


_PRESETS = {
    "auto": MultifractalPrior(),
    "paper": MultifractalPrior(0.0, 1.0, 1.0, 5.0, 1.0, 2.0, 2.0),
}


class MultifractalHyper(NamedTuple):
    units: Units
    terms_scale: Scalar
    precision_shape: Scalar
    precision_rate: Scalar
    renewal_a: Scalar
    renewal_b: Scalar
    growth_mean: Scalar


@dataclass(frozen=True)
class Multifractal(Composed):
    """The variance is a product of multipliers, each `multiplier` or 2 - `multiplier`, that are
    redrawn at rates from `slowest_renewal` up, each `growth` times as fast as the last.

    Args:
        components: From 1 to 8 multipliers. Each one more than doubles the time a fit takes.
        p: The order of the AR mean.
        prior: "auto", "paper" or a `MultifractalPrior`.
        regressors, variance_regressors: As in `StochasticVolatility`.

    Examples:
        >>> y = rg.datasets.load("oil_returns")[-500:]
        >>> rg.fit(rg.Multifractal(2), y).forecast(1).value_at_risk(0.05).round().tolist()
        [-4.0]
    """

    components: int = 4
    p: int = 0
    prior: str | MultifractalPrior = "auto"
    regressors: tuple[str, ...] | None = later_option(None)
    variance_regressors: tuple[str, ...] = later_option(())

    name = "multifractal"
    schedule = Schedule(warmup=50, draws=400, thin=3)
    particles = 1024
    lasting_regimes = False
    target_acceptance = FilteredVolatility.target_acceptance
    __repr__ = options_text

    def with_exog(self, names: tuple[str, ...]) -> Model:
        return with_regressors(self, names, "variance_regressors")

    def __post_init__(self) -> None:
        check_returns_options(self)
        settle(self, components=check_integer("components", self.components, 1, 8))
        choose_prior(self.prior, MultifractalPrior, _PRESETS)

    @property
    def assembly(self) -> FilteredVolatility:
        prior = choose_prior(self.prior, MultifractalPrior, _PRESETS)
        recursion = MultifractalRecursion(self.p, prior, self.components)
        return FilteredVolatility(self.p, recursion, covariates=covariates_of(self))


@dataclass(frozen=True)
class MultifractalRecursion(Recursion):
    p: int
    prior: MultifractalPrior
    components: int

    def hyperparameters(self, y: Values | None) -> MultifractalHyper:
        prior = self.prior
        units = return_units(prior.location, prior.scale, y, self.p)
        return gather(MultifractalHyper, prior, units=0)._replace(units=units)

    def laws(self, hyper: MultifractalHyper) -> dict[str, Any]:
        laws = {
            "precision": dist.Gamma(hyper.precision_shape, hyper.precision_rate),
            "multiplier": dist.Uniform(0.0, 1.0),
            "slowest_renewal": dist.Beta(hyper.renewal_a, hyper.renewal_b),
        }
        if self.components > 1:
            laws["excess_growth"] = dist.Exponential(1 / hyper.growth_mean)
        return laws

    def guess(self) -> Sites:
        return {
            "precision": 0.8,
            "multiplier": 0.5,
            "slowest_renewal": 0.2 * 3.0**-self.components,
            "excess_growth": 2.0,
        }

    def prepare(self, sites: Sites, hyper: MultifractalHyper) -> tuple[Sites, Array]:
        k, low = self.components, sites["multiplier"]
        highs = jnp.arange(k + 1)
        log_variances = hyper.units.with_rounding(
            highs * jnp.log(2 - low) + (k - highs) * jnp.log(low) - jnp.log(sites["precision"])
        )
        values = {
            "degrees": None,
            "log_variances": log_variances,
            "variances": jnp.exp(log_variances)[high_counts(k)],
            "factors": transition_factors(
                renewal_probabilities(
                    sites["slowest_renewal"], 1 + sites.get("excess_growth", 0.0), k
                )
            ),
        }
        return values, jnp.full(2**k, 0.5**k)

    def absorb(self, values: Sites, memory: Array, t: Array, error: Scalar) -> tuple[Array, Step]:
        memory, steps = self.absorb_all(values, memory, error[None], 1)
        return memory, Step(*(column[0] for column in steps))

    def absorb_all(
        self, values: Sites, memory: Array, errors: Array, n: Count | int
    ) -> tuple[Array, Step]:
        logs = log_error_density(errors[None] ** 2, values["log_variances"][:, None], None)
        memory, densities, variances = run_filter(
            memory, values["factors"], logs, values["variances"], n
        )
        return memory, Step(densities, variances, errors)

    def draw_variance(self, values: Sites, memory: Array, t: Array, uniform: Scalar) -> Scalar:
        return values["variances"][pick(uniform, memory)]

    def variance_law(self, values: Sites, memory: Array, t: Array) -> tuple[Array, Array]:
        alike = high_counts(self.components)[None] == jnp.arange(self.components + 1)[:, None]
        return (alike * memory[None]).sum(axis=1), values["log_variances"]

    def report(self, sites: Sites, hyper: MultifractalHyper) -> dict[str, Scalar]:
        named = {"long_run_variance": hyper.units.scale**2 / sites["precision"]}
        named |= {name: sites[name] for name in ("multiplier", "slowest_renewal")}
        return named | ({"growth": 1 + sites["excess_growth"]} if self.components > 1 else {})
