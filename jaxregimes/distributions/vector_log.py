"""A logarithm that a CPU computes for several dates at once.

XLA calls the C library for each double in turn, which made logs a third of a volatility sweep.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

_ROOT_HALF_BITS = int(np.float64(0.5**0.5).view(np.int64))
_FRACTION_BITS = 52
_TERMS = 10
_WORTHWHILE = 64  # elements


@jax.custom_jvp
def vector_log(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """`jnp.log`, to within a few units in the last place."""
    if x.dtype != np.float64:
        return jnp.log(x)
    # x = 2^exponent * fraction, with the fraction between the roots of a half and of two.
    bits = lax.bitcast_convert_type(x, jnp.int64)
    upper = lax.shift_right_logical(bits - _ROOT_HALF_BITS, np.int64(32)).astype(jnp.int32)
    exponent = upper >> (_FRACTION_BITS - 32)
    fraction = lax.bitcast_convert_type(
        bits - (exponent.astype(jnp.int64) << _FRACTION_BITS), x.dtype
    )
    ratio, series = (fraction - 1) / (fraction + 1), jnp.zeros_like(x)
    for k in reversed(range(_TERMS)):
        series = 2 / (2 * k + 1) + series * ratio**2
    special = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, x, jnp.nan))
    return jnp.where((x > 0) & (x < jnp.inf), exponent * math.log(2) + ratio * series, special)


vector_log.defjvps(lambda tangent, _, x: tangent / x)


def table_log(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """`vector_log` for an array that is large enough to repay its longer compilation."""
    return vector_log(x) if x.size >= _WORTHWHILE else jnp.log(x)
