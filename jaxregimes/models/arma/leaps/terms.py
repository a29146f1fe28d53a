"""The coefficients that one chain drives, as leaps and ridge moves see them."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxregimes.kernels.numerics.loops import unsigned
from jaxregimes.kernels.regression.intercepts import InterceptFit, fit_intercepts
from jaxregimes.models.parts.mean_equation import MeanEquation
from jaxregimes.protocol import Data


@dataclass(frozen=True, eq=False)
class ChainTerms:
    """Their free values are any intercept, and then the *shape*: all the others.

    AR and MA values are *eased* to 4 asinh(free / 4). Beyond about 10 the data cannot tell them
    apart and the prior's tails are heavy, so only there is one size of step right everywhere.
    """

    mean: MeanEquation
    columns: np.ndarray
    others: Float[Array, "dates size"]  # each date's terms, of which those of other chains count
    data: Data

    @property
    def has_intercept(self) -> bool:
        return bool(self.columns[0] == 0)

    @property
    def shape(self) -> slice:
        return slice(int(self.has_intercept), None)

    @property
    def bounded(self) -> np.ndarray:
        """Which of the shape's terms are eased."""
        return self.mean.bounded[self.columns][self.shape]

    def eased(self, free: Float[Array, "states columns"]) -> Float[Array, "states shape"]:
        shape = free[:, self.shape]
        return jnp.where(self.bounded[None], 4 * jnp.arcsinh(shape / 4), shape)

    def with_shape(self, free: Array, eased: Float[Array, "states shape"]) -> Array:
        shape = jnp.where(self.bounded[None], 4 * jnp.sinh(eased / 4), eased)
        return jnp.concatenate([free[:, : self.shape.start], shape], axis=1)

    def stretch(self, free: Float[Array, "states columns"]) -> Float[Array, "states shape"]:
        """The slope of each free value of the shape in its eased one."""
        return jnp.where(self.bounded[None], jnp.hypot(1, free[:, self.shape] / 4), 1.0)

    def rows(self, free: Array, path: Int[Array, " dates"]) -> Float[Array, "dates size"]:
        owned, places = self.mean.spread(self.columns)
        return jnp.where(owned, self.mean.terms(free[:, places])[unsigned(path)], self.others)

    def intercepts(
        self, free: Array, path: Array, centres: Float[Array, " states"], weights: Array
    ) -> InterceptFit:
        """Their law given the shape, for a chain that drives them."""
        rows = self.rows(with_intercepts(free, jnp.zeros(len(free))), path)
        residuals, ma = self.mean.unexplained(rows, self.data), rows[:, self.mean.width :]
        return fit_intercepts(residuals, ma, path, centres, weights, self.data.n)


def with_intercepts(free: Float[Array, "states columns"], intercepts: Array) -> Array:
    return jnp.column_stack([intercepts, free[:, 1:]])
