"""The Poisson and negative binomial laws, by the log of their mean."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import betainc, gammaincc, gammaln
from jaxtyping import Array, PRNGKeyArray

from jaxregimes.distributions.vector_log import vector_log
from jaxregimes.kernels.numerics.variates import log_gamma
from jaxregimes.protocol import Scalar
from jaxregimes.runtime.lazy import lazy

dist = lazy("numpyro.distributions")

_NEARLY_NORMAL = 1e4  # JAX draws Poisson counts in single precision, which is too coarse above this


class CountLaw(NamedTuple):
    """The variance is mean + mean^2 / shape. With no shape, it is Poisson."""

    log_mean: Array
    shape: Scalar | None

    def kernel(self, y: Array) -> Array:
        """The part of the log density that depends on the mean."""
        mean = jnp.exp(self.log_mean)
        if self.shape is None:
            return y * self.log_mean - mean
        return y * self.log_mean - (y + self.shape) * vector_log(1 + mean / self.shape)

    def log_density(self, y: Array) -> Array:
        rest = -gammaln(y + 1)
        if self.shape is not None:
            rest += gammaln(y + self.shape) - gammaln(self.shape) - y * jnp.log(self.shape)
        return self.kernel(y) + rest

    def derivatives(self, y: Array) -> tuple[Array, Array]:
        """The slope in the log mean, and its Fisher information."""
        mean = jnp.exp(self.log_mean)
        excess = 1.0 if self.shape is None else 1 + mean / self.shape
        return (y - mean) / excess, mean / excess

    def tails(self, y: Array) -> tuple[Array, Array]:
        """The probabilities of less and of more."""
        mean, least = jnp.exp(self.log_mean), jnp.finfo(y.dtype).eps
        y = jnp.broadcast_to(y, mean.shape)
        if self.shape is None:
            at_most = gammaincc(y + 1, mean)
        else:
            at_most = betainc(self.shape, y + 1, self.shape / (self.shape + mean))
        below = at_most - jnp.exp(self.log_density(y))
        return jnp.maximum(below, least), jnp.maximum(1 - at_most, least)

    def draw(self, key: PRNGKeyArray) -> Array:
        rate_key, count_key, normal_key = jax.random.split(key, 3)
        rate = jnp.exp(self.log_mean)
        if self.shape is not None:
            rate *= jnp.exp(log_gamma(rate_key, jnp.full_like(rate, self.shape))) / self.shape
        z = jax.random.normal(normal_key, rate.shape)
        large = jnp.round(rate + jnp.sqrt(rate) * z + (z**2 - 1) / 6)  # by Cornish and Fisher
        small = jax.random.poisson(count_key, jnp.minimum(rate, _NEARLY_NORMAL))
        return jnp.where(rate < _NEARLY_NORMAL, small, large)

    def distribution(self) -> Any:
        mean = jnp.exp(self.log_mean)
        if self.shape is None:
            return dist.Poisson(mean, validate_args=False)
        return dist.NegativeBinomial2(mean, self.shape, validate_args=False)
