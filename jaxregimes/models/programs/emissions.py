"""A program's observation as an emission, whatever NumPyro distribution it has."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray
from numpyro.distributions import (
    Distribution,
    ExpandedDistribution,
    Independent,
    MultivariateNormal,
    Normal,
    constraints,
)

from jaxregimes.models.core.arma_emission import ARMAEmission, Terms
from jaxregimes.models.core.emission import DateLaw, Emission, Memory
from jaxregimes.models.core.paths import States
from jaxregimes.protocol import Future, Scalar, log_density

_COUNTS = (constraints.nonnegative_integer, constraints.positive_integer)
_SAMPLES = 31  # from a law that has no distribution function, or no mean


@dataclass(frozen=True)
class LawEmission(Emission):
    distribution: Callable[[Array, Memory, Any], Distribution]

    def law(self, states: States, memory: Memory, row: Any) -> DateLaw:
        return _NumPyroLaw(self.distribution(jnp.stack(states), memory, row))


@dataclass(frozen=True)
class TermsEmission(ARMAEmission):
    function: Callable[[Array, Any], Any]  # gives `pieces.ARMATerms`
    order: int

    @property
    def q(self) -> int:
        return self.order

    def terms(self, states: States, row: Any) -> Terms:
        intercept, scale, ar, ma = self.function(jnp.stack(states), row)
        return Terms(intercept, ar, ma, 2 * jnp.log(scale))


@dataclass(frozen=True)
class _NumPyroLaw(DateLaw):
    law: Distribution

    def log_density(self, y: Array) -> Scalar:
        return log_density(self.law, y)

    def draw(self, key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> Array:
        return _with_whole_counts(self.law).sample(key, shape).astype(float)

    def summary(self, key: PRNGKeyArray, y: Array) -> tuple[Array, Array, Array]:
        margins = bare(self.law)
        if isinstance(margins, MultivariateNormal):
            margins = Normal(margins.mean, jnp.sqrt(margins.variance))
        mean = _if_implemented(lambda: margins.mean)
        tails = None if margins.event_shape else _if_implemented(lambda: _tails(margins, y))
        count = _SAMPLES if mean is None or tails is None else 1
        samples = self.draw(key, (count,))
        if tails is None:  # the value's rank among the samples, in which it ties with itself
            tails = [side.sum(axis=0) / (count + 1) for side in (samples < y, samples > y)]
        mean = samples.mean(axis=0) if mean is None else jnp.broadcast_to(mean, y.shape)
        # A Cauchy law, say, has a centre but no mean.
        mean = jnp.where(jnp.isfinite(mean), mean, getattr(margins, "loc", samples[0]))
        return mean.astype(float), tails[0], tails[1]

    def future(self, draw: Array) -> Future:
        if type(bare(self.law)) in (Normal, MultivariateNormal):
            return Future(draw, jnp.asarray(self.law.mean, float), jnp.sqrt(self.law.variance))
        return Future(draw, draw, jnp.zeros_like(draw), law=self.law)


def bare(law: Distribution) -> Distribution:
    """Without the wrappers that plates and `to_event` add."""
    while isinstance(law, ExpandedDistribution | Independent):
        law = law.base_dist
    return law


def _tails(law: Any, value: Array) -> tuple[Array, Array]:
    at_most, least = law.cdf(value), jnp.finfo(value.dtype).eps
    tie = jnp.exp(law.log_prob(value.astype(int))) if law.support.is_discrete else 0.0
    return jnp.maximum(at_most - tie, least), jnp.maximum(1 - at_most, least)


def _if_implemented(work: Any) -> Any:
    try:
        return work()
    except (NotImplementedError, ImportError):  # some need TensorFlow Probability
        return None


def _with_whole_counts(law: Distribution) -> Distribution:
    """Data come as floats, but NumPyro's samplers need integers for a number of trials."""
    law = copy.copy(law)
    for name, value in vars(law).items():
        if isinstance(value, Distribution):
            vars(law)[name] = _with_whole_counts(value)
        elif isinstance(value, list) and all(isinstance(part, Distribution) for part in value):
            vars(law)[name] = list(map(_with_whole_counts, value))
        elif any(law.arg_constraints.get(name) is kind for kind in _COUNTS):
            vars(law)[name] = jnp.round(value).astype(int)
    return law
