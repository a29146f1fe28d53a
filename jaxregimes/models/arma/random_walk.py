"""The random walk, the usual yardstick for forecasts."""

from collections import OrderedDict
from dataclasses import KW_ONLY, dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int8, PRNGKeyArray

from jaxregimes.kernels.numerics.variates import log_gamma
from jaxregimes.models.parts.composed import Composed
from jaxregimes.models.parts.equation import Equation
from jaxregimes.models.parts.mean_equation import MeanEquation
from jaxregimes.models.parts.options import check_time_options, options_text
from jaxregimes.models.parts.priors import check_fields, choose_prior, gather
from jaxregimes.models.parts.regime_model import RegimeModel
from jaxregimes.models.parts.regimes import Regimes, standardise
from jaxregimes.models.parts.seasons.model import with_time_terms
from jaxregimes.models.parts.seasons.terms import TimeTerms
from jaxregimes.models.parts.units import winsorised_size
from jaxregimes.protocol import (
    Data,
    Description,
    Group,
    Hyper,
    Model,
    Rates,
    Scalar,
    Table,
    Values,
    program_inputs,
)
from jaxregimes.runtime.lazy import lazy
from jaxregimes.waves import Season

numpyro = lazy("numpyro")
dist = lazy("numpyro.distributions")


@dataclass(frozen=True)
class RandomWalkPrior:
    """The precision of the steps, in units of `scale`, is Gamma(`shape`, `rate`).

    Examples:
        >>> model = rg.RandomWalk(prior=rg.RandomWalkPrior(scale=1))
    """

    scale: float | None = None
    shape: float = 1.0
    rate: float = 1.0

    def __post_init__(self) -> None:
        check_fields(self)


_PRESETS = {"auto": RandomWalkPrior(), "paper": RandomWalkPrior(scale=1.0)}


class WalkHyper(NamedTuple):
    location: Scalar
    scale: Scalar
    shape: Scalar
    rate: Scalar


class WalkState(NamedTuple):
    log_precision: Scalar
    paths: Int8[Array, "1 capacity"]


@dataclass(frozen=True)
class RandomWalk(Composed):
    """Each value is the last one plus a normal error of constant variance.

    `trend` gives it a drift, and `season` is as in `InfiniteARMA`.

    Examples:
        >>> fit = rg.fit(rg.RandomWalk(), rg.datasets.load("us_tbill"))
        >>> fit.forecast(1).mean.round(1).tolist()
        [0.1]
    """

    prior: str | RandomWalkPrior = "auto"
    _: KW_ONLY
    trend: bool = False
    season: Season = None

    name = "random-walk"
    coupling = 0
    __repr__ = options_text

    def __post_init__(self) -> None:
        check_time_options(self)
        choose_prior(self.prior, RandomWalkPrior, _PRESETS)

    @property
    def assembly(self) -> Model:
        walk = NormalSteps(choose_prior(self.prior, RandomWalkPrior, _PRESETS))
        return with_time_terms(walk, TimeTerms(self.trend, self.season), ())


@dataclass(frozen=True)
class NormalSteps(RegimeModel):
    prior: RandomWalkPrior

    @property
    def equation(self) -> Equation:
        return Equation.joint(MeanEquation(1, 0))

    def as_regimes(self, state: WalkState) -> Regimes:
        certain = jnp.zeros((1, 1))
        terms = jnp.array([[0.0, 1.0]])
        return Regimes(terms, state.log_precision[None], state.paths, certain, certain[None])

    def hyperparameters(self, y: Values | None = None, exog: Table | None = None) -> WalkHyper:
        prior = self.prior
        scale = prior.scale or (1.0 if y is None else winsorised_size(np.diff(y)) or y.std())
        return gather(WalkHyper, prior, location=0.0, scale=scale)

    def program(
        self, y: Float[Array, " dates"] | None = None, n: int = 100, hyper: Hyper = None
    ) -> None:
        n, hyper = program_inputs(self, y, n, hyper)
        precision = numpyro.sample("precision", dist.Gamma(hyper.shape, hyper.rate))
        self.equation.observe(
            y, jnp.array([[0.0, 1.0]]), 1 / precision[None], [jnp.zeros(n, int)], hyper
        )

    def sites(self, state: WalkState, n: int, hyper: WalkHyper) -> dict[str, Array]:
        return {"precision": jnp.exp(state.log_precision)}

    def draw_prior(self, key: PRNGKeyArray, data: Data, hyper: WalkHyper) -> WalkState:
        paths = jnp.zeros((1, data.capacity), jnp.int8)
        return WalkState(log_gamma(key, hyper.shape) - jnp.log(hyper.rate), paths)

    def sweep(
        self, key: PRNGKeyArray, state: WalkState, data: Data, hyper: WalkHyper, step_sizes: Rates
    ) -> tuple[WalkState, Rates]:
        errors = self.equation.errors(self.as_regimes(state), standardise(data, hyper))
        posterior = hyper._replace(
            shape=hyper.shape + data.powers.sum() / 2,
            rate=hyper.rate + (data.powers * errors**2).sum() / 2,
        )
        return self.draw_prior(key, data, posterior), {}

    def describe(self, state: WalkState, data: Data, hyper: WalkHyper) -> Description:
        variance = OrderedDict(variance=hyper.scale**2 * self.as_regimes(state).variances)
        only = Group(state.paths[0], jnp.ones(1, bool), variance, jnp.ones((1, 1)))
        return Description(OrderedDict(state=only), OrderedDict(), OrderedDict())
