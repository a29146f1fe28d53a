"""Series whose law is given date by date, for the models' programs."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpyro
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray
from numpyro.distributions import Distribution, constraints

from jaxregimes.distributions.formulas import log_error_density, push, unit_errors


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
            _, logs = lax.scan(lambda memory, row: self.absorb(memory, *row), self.memory, rows)
            return logs.sum()

        return jnp.vectorize(one, signature="(t)->()")(value)


def observe_autoregression(
    y: Any,
    terms: Float[Array, "dates 1+p"],
    log_variances: Float[Array, " dates"],
    degrees: Array | None,
    location: Array,
    scale: Array,
) -> None:
    """Sample the site "y", given each date's law of (y - `location`) / `scale`. The first p values
    are conditioned on."""

    def draw(lags: Array, row: tuple[Array, Array], uniforms: Array) -> Array:
        error = jnp.exp(row[1] / 2) * unit_errors(uniforms[:2], degrees)
        return location + scale * (row[0] @ jnp.append(1.0, lags) + error)

    def absorb(lags: Array, row: tuple[Array, Array], value: Array) -> tuple[Array, Array]:
        z = (value - location) / scale
        fit = log_error_density((z - row[0] @ jnp.append(1.0, lags)) ** 2, row[1], degrees)
        return push(z, lags), fit - jnp.log(scale)

    p = terms.shape[1] - 1
    lags, explained = jnp.zeros(p), None
    if y is not None:
        series = jnp.asarray(y, float)
        lags, explained = (series[:p][::-1] - location) / scale, series[p:]
    numpyro.sample("y", RecursiveSeries(lags, draw, absorb, (terms, log_variances)), obs=explained)
