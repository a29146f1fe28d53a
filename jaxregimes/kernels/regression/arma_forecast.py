"""An ARMA's future, given the coefficients in force at each future date."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxregimes.distributions.formulas import push


def arma_future(
    normals: Float[Array, " horizon"],
    coefficients: Float[Array, "horizon 1+p+q"],
    variances: Float[Array, " horizon"],
    values: Float[Array, " p"],
    errors: Float[Array, " q"],
) -> tuple[Float[Array, " horizon"], Float[Array, " horizon"], Float[Array, " horizon"]]:
    """A simulated path, and each date's mean and variance with the future errors integrated out.

    Coefficients are the intercept, AR and MA terms; `values` and `errors` come latest first.
    """
    p = len(values)

    def shift(value: Array, error: Array, memory: Array) -> Array:
        return jnp.concatenate([push(value, memory[..., :p]), push(error, memory[..., p:])], -1)

    def step(carry: tuple[Array, ...], row: tuple[Array, ...]) -> tuple[tuple, tuple]:
        (drawn, expected, covariance), (normal, terms, variance) = carry, row
        intercept, slopes, zero = terms[0], terms[1:], jnp.zeros(())
        shock = jnp.sqrt(variance) * normal
        value, mean = intercept + slopes @ drawn + shock, intercept + slopes @ expected
        identity = jnp.eye(len(slopes))
        propagate = shift(slopes, jnp.zeros_like(slopes), identity).T
        loading = shift(zero + 1, zero + 1, jnp.zeros_like(slopes))
        spread = propagate @ covariance @ propagate.T + variance * jnp.outer(loading, loading)
        following = (shift(value, shock, drawn), shift(mean, zero, expected), spread)
        return following, (value, mean, slopes @ covariance @ slopes + variance)

    memory = jnp.concatenate([values, errors])
    start = (memory, memory, jnp.zeros((len(memory), len(memory))))
    return lax.scan(step, start, (normals, coefficients, variances))[1]
