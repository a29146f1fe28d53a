"""The laws that the volatility models' programs are built from."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, PRNGKeyArray
from numpyro.distributions import Distribution, constraints


def log_error_density(squares: Array, log_variance: Array, degrees: Array | None) -> Array:
    """Of a normal error, or a Student-t error of the same variance, given its square."""
    ratio = squares * jnp.exp(-log_variance)
    if degrees is None:
        return -(ratio + log_variance + jnp.log(2 * jnp.pi)) / 2
    constant = (
        gammaln((degrees + 1) / 2) - gammaln(degrees / 2) - jnp.log(jnp.pi * (degrees - 2)) / 2
    )
    return constant - (log_variance + (degrees + 1) * jnp.log(1 + ratio / (degrees - 2))) / 2


def unit_errors(uniforms: Float[Array, "2 ..."], degrees: Array | None) -> Array:
    """Normal or Student-t errors of unit variance, by Bailey's (1994) polar method."""
    for_radius, for_angle = uniforms
    radius = -2 * jnp.log(for_radius)
    if degrees is not None:
        radius = (degrees - 2) * jnp.expm1(radius / degrees)
    return jnp.sqrt(radius) * jnp.cos(2 * jnp.pi * for_angle)


class RecursiveSeries(Distribution):
    """A series in which each value's law depends on a memory of the earlier ones.

    `rows` is a pytree with a row per date. `draw(memory, row, uniforms)` makes a value from three
    uniforms, and `absorb(memory, row, value)` gives the next memory and the value's log density.
    """

    support = constraints.real_vector
    pytree_data_fields = ("memory", "rows")
    pytree_aux_fields = ("draw", "absorb")

    def __init__(self, memory: Any, draw: Callable, absorb: Callable, rows: Any) -> None:
        self.memory, self.draw, self.absorb, self.rows = memory, draw, absorb, rows
        super().__init__(event_shape=(len(jax.tree.leaves(rows)[0]),))

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
        def step(memory: Any, row: tuple[Array, Array]) -> tuple[Any, Array]:
            value = self.draw(memory, *row)
            return self.absorb(memory, row[0], value)[0], value

        def one(uniforms: Array) -> Array:
            return lax.scan(step, self.memory, (self.rows, uniforms))[1]

        uniforms = 1 - jax.random.uniform(key, (*sample_shape, *self.event_shape, 3))
        return jnp.vectorize(one, signature="(t,u)->(t)")(uniforms)

    def log_prob(self, value: Float[Array, "*batch dates"]) -> Float[Array, "*batch"]:
        def one(y: Array) -> Array:
            rows = (self.rows, y)
            return lax.scan(lambda memory, row: self.absorb(memory, *row), self.memory, rows)[
                1
            ].sum()

        return jnp.vectorize(one, signature="(t)->()")(value)
