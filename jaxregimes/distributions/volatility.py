"""The laws that the volatility models' programs are built from."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray
from numpyro.distributions import Distribution, constraints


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
