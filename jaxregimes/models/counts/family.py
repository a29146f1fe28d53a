"""What a family of counts has to say of one date, given its linear predictor."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxregimes.models.core.emission import DateLaw
from jaxregimes.protocol import Future, Scalar, Values


@dataclass(frozen=True)
class CountLaw(DateLaw):
    """The methods work on arrays of dates too."""

    predictor: Array  # the link function of the rate
    exposure: Array
    shape: Scalar | None = None  # the inverse of the dispersion, in a family that has one

    dispersed: ClassVar[bool] = False

    @staticmethod
    @abstractmethod
    def link(y: Any, exposure: Any, xp: Any = jnp) -> Any:
        """The predictor that these counts suggest, finite even for the most extreme."""

    @staticmethod
    @abstractmethod
    def rate(predictor: Array, /) -> Array:
        """The mean count for a unit of exposure."""

    @staticmethod
    @abstractmethod
    def predictor_of(rate: Array, /) -> Array:
        """The inverse of `rate`."""

    @staticmethod
    @abstractmethod
    def check(y: Values, exposures: Values) -> None:
        """Raise an `InputError` for exposures that cannot be, or that these counts cannot have."""

    @abstractmethod
    def log_kernel(self, y: Array) -> Array:
        """The part of the log density that depends on the predictor."""

    @abstractmethod
    def log_constant(self, y: Array) -> Array:
        """The rest of it."""

    @abstractmethod
    def derivatives(self, y: Array) -> tuple[Array, Array]:
        """The log density's slope in the predictor, and its Fisher information."""

    @abstractmethod
    def at_most(self, y: Array) -> Array:
        """The distribution function."""

    @abstractmethod
    def distribution(self) -> Any:
        """In NumPyro."""

    def log_density(self, y: Array) -> Array:
        whole = (y >= 0) & (y == jnp.round(y))
        return jnp.where(whole, self.log_kernel(y) + self.log_constant(y), -jnp.inf)

    def summary(self, key: PRNGKeyArray, y: Array) -> tuple[Array, Array, Array]:
        at_most, least = self.at_most(y), jnp.finfo(y.dtype).eps
        tails = (at_most - jnp.exp(self.log_density(y)), 1 - at_most)
        below, above = (jnp.maximum(tail, least) for tail in tails)
        return self.exposure * self.rate(self.predictor), below, above

    def future(self, draw: Array) -> Future:
        law = self.distribution()
        return Future(draw, law.mean, jnp.sqrt(law.variance), law=law)
