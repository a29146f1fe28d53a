"""Poisson and negative binomial counts, whose mean is an exposure times exp(the predictor)."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.special import betainc, gammaincc
from jaxtyping import Array, PRNGKeyArray

from jaxregimes.distributions.formulas import log_gamma_function
from jaxregimes.distributions.vector_log import vector_log
from jaxregimes.kernels.numerics.variates import log_gamma
from jaxregimes.models.counts.family import CountLaw
from jaxregimes.models.parts.covariates import check_exposures
from jaxregimes.protocol import Values
from jaxregimes.runtime.lazy import lazy

dist = lazy("numpyro.distributions")

_NEARLY_NORMAL = 1e4  # JAX draws Poisson counts in single precision, which is too coarse above this


class Poisson(CountLaw):
    @staticmethod
    def link(y: Any, exposure: Any, xp: Any = jnp) -> Any:
        return xp.log((y + 0.5) / exposure)

    rate = staticmethod(jnp.exp)
    predictor_of = staticmethod(jnp.log)

    @staticmethod
    def check(y: Values, exposures: Values) -> None:
        check_exposures(exposures)

    @property
    def expected(self) -> Array:
        return self.exposure * jnp.exp(self.predictor)

    def log_kernel(self, y: Array) -> Array:
        return y * self.predictor - self.expected

    def log_constant(self, y: Array) -> Array:
        return y * jnp.log(self.exposure) - log_gamma_function(y + 1)

    def derivatives(self, y: Array) -> tuple[Array, Array]:
        return y - self.expected, self.expected

    def at_most(self, y: Array) -> Array:
        return gammaincc(y + 1, self.expected)

    def draw(self, key: PRNGKeyArray) -> Array:
        (count_key, normal_key), mean = jax.random.split(key), self.expected
        z = jax.random.normal(normal_key, mean.shape)
        large = jnp.round(mean + jnp.sqrt(mean) * z + (z**2 - 1) / 6)  # by Cornish and Fisher
        small = jax.random.poisson(count_key, jnp.minimum(mean, _NEARLY_NORMAL))
        return jnp.where(mean < _NEARLY_NORMAL, small, large)

    def distribution(self) -> Any:
        return dist.Poisson(self.expected, validate_args=False)


class NegativeBinomial(Poisson):
    """The variance is mean + mean^2 / shape."""

    shape: Array
    dispersed = True

    def log_kernel(self, y: Array) -> Array:
        return y * self.predictor - (y + self.shape) * vector_log(1 + self.expected / self.shape)

    def log_constant(self, y: Array) -> Array:
        own = (
            log_gamma_function(y + self.shape)
            - log_gamma_function(self.shape)
            - y * jnp.log(self.shape)
        )
        return super().log_constant(y) + own

    def derivatives(self, y: Array) -> tuple[Array, Array]:
        excess = 1 + self.expected / self.shape
        return (y - self.expected) / excess, self.expected / excess

    def at_most(self, y: Array) -> Array:
        return betainc(self.shape, y + 1, self.shape / (self.shape + self.expected))

    def draw(self, key: PRNGKeyArray) -> Array:
        gamma_key, key = jax.random.split(key)
        log = log_gamma(gamma_key, jnp.full_like(self.predictor, self.shape)) - jnp.log(self.shape)
        return Poisson(self.predictor + log, self.exposure).draw(key)

    def distribution(self) -> Any:
        return dist.NegativeBinomial2(self.expected, self.shape, validate_args=False)
