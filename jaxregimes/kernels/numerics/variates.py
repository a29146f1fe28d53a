"""Gamma and Dirichlet variates in log space.

`jax.random.loggamma` loops over elements and takes seconds to compile at each call site. Here one
rejection loop serves the whole array, held flat, and compiles and runs several times faster.
"""

import itertools
import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxregimes.distributions.sticky_hdp import SMALLEST_CONCENTRATION
from jaxregimes.distributions.vector_log import table_log
from jaxregimes.kernels.numerics.small import computed_once


def open_uniform(key: PRNGKeyArray, shape: tuple[int, ...]) -> Float[Array, "*shape"]:
    """Uniforms that are never zero. One call can feed a whole kernel, which saves compilation."""
    smallest = jnp.finfo(jnp.result_type(float)).eps / 2
    return computed_once(jax.random.uniform(key, shape, minval=smallest))


def uniform_blocks(key: PRNGKeyArray, *shapes: tuple[int, ...]) -> list[Array]:
    """An array of open uniforms for each shape, all from one call."""
    ends = list(itertools.accumulate(map(math.prod, shapes)))
    blocks = jnp.split(open_uniform(key, (ends[-1],)), ends[:-1])
    return [block.reshape(shape) for block, shape in zip(blocks, shapes, strict=True)]


def to_normal(uniform: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    return computed_once(2**0.5 * lax.erf_inv(2 * uniform - 1))


def log_uniform(uniform: Float[Array, "*shape"], low: float, high: float) -> Float[Array, "*shape"]:
    return low * (high / low) ** uniform


def log_gamma(key: PRNGKeyArray, shape: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    """Logs of unit-scale gamma variates, finite for any shape >= 0.

    Cheng's (1977) log-logistic envelope, which needs no normal variate, draws Gamma(shape + 1);
    a uniform to the power 1 / shape brings that down to Gamma(shape).
    """
    batch, shape = jnp.shape(shape), jnp.maximum(shape, SMALLEST_CONCENTRATION).ravel()
    raised = shape + 1
    width = jnp.sqrt(2 * raised - 1)

    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, done, value = carry
        first, second = open_uniform(jax.random.fold_in(key, count), (2, *shape.shape))
        shift = table_log(first / (1 - first)) / width
        # The log of a uniform over its acceptance bound: given acceptance, a fresh log-uniform.
        slack = table_log(4 * first * (1 - first) * second) - raised * (1 + shift - jnp.exp(shift))
        return count + 1, done | ~(slack > 0), jnp.where(done, value, shift + slack / shape)

    def unfinished(carry: tuple[Array, Array, Array]) -> Array:
        _, done, _ = carry
        return ~done.all()

    start = (jnp.int32(0), jnp.zeros(shape.shape, bool), jnp.zeros_like(raised))
    *_, shifts = lax.while_loop(unfinished, attempt, start)
    return (jnp.log(raised) + shifts).reshape(batch)


def log_dirichlet(
    key: PRNGKeyArray, concentration: Float[Array, "*batch states"]
) -> Float[Array, "*batch states"]:
    return jax.nn.log_softmax(log_gamma(key, concentration), axis=-1)
