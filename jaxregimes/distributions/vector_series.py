"""The law of several series that follow a vector autoregression."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray
from numpyro.distributions import Distribution, constraints


class VectorSeries(Distribution):
    """y[t] = centres[t] + scales z[t], where z[t] = its lags @ coefficients[t] + errors[t].

    The lags of z are laid end to end, latest first, and start as `presample`. `errors` is a
    distribution over all dates and columns.
    """

    support = constraints.independent(constraints.real, 2)
    pytree_data_fields = ("centres", "scales", "presample", "coefficients", "errors")

    def __init__(
        self,
        centres: Float[Array, "#dates columns"],
        scales: Float[Array, " columns"],
        presample: Float[Array, " lags"],
        coefficients: Float[Array, "dates lags columns"],
        errors: Any,
    ) -> None:
        self.centres, self.scales, self.presample = centres, scales, presample
        self.coefficients, self.errors = coefficients, errors
        super().__init__(event_shape=errors.event_shape)

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
        def step(lags: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            z = lags @ row[0] + row[1]
            return jnp.append(z, lags)[: len(lags)], z

        def one(errors: Array) -> Array:
            z = lax.scan(step, self.presample, (self.coefficients, errors))[1]
            return self.centres + self.scales[None] * z

        return _each(one, self.errors.sample(key, sample_shape))

    def log_prob(self, value: Float[Array, "*batch dates columns"]) -> Float[Array, "*batch"]:
        def step(lags: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            return jnp.append(row[1], lags)[: len(lags)], row[1] - lags @ row[0]

        def one(y: Array) -> Array:
            rows = (self.coefficients, (y - self.centres) / self.scales[None])
            errors = lax.scan(step, self.presample, rows)[1]
            return self.errors.log_prob(errors) - len(y) * jnp.log(self.scales).sum()

        return _each(one, value)

    def shifted(self, offsets: Float[Array, "p+dates columns"]) -> "VectorSeries":
        """The law of series that follow this one once these are taken off them."""
        earlier, later = jnp.split(offsets, [len(offsets) - self.event_shape[0]])
        presample = self.presample - (earlier / self.scales[None])[::-1].ravel()
        centres = self.centres + later
        return VectorSeries(centres, self.scales, presample, self.coefficients, self.errors)


def _each(function: Any, tables: Array) -> Array:
    for _ in range(tables.ndim - 2):
        function = jax.vmap(function)
    return function(tables)
