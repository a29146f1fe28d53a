"""The exact filter of the binomial multifractal (Calvet and Fisher 2004).

Its transition matrix is a Kronecker product, so a step costs k 2^k operations rather than 4^k.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float


def high_counts(components: int) -> np.ndarray:
    """For each joint state, how many of its multipliers are high."""
    return np.bitwise_count(np.arange(2**components)).astype(int)


def renewal_probabilities(
    slowest: Array, growth: Array, components: int
) -> Float[Array, " components"]:
    return -jnp.expm1(growth ** jnp.arange(components) * jnp.log1p(-slowest))


def propagate(
    probabilities: Float[Array, " states"], renewals: Float[Array, " components"]
) -> Float[Array, " states"]:
    """One step on: each multiplier is redrawn with its own probability, and so flips with half."""
    for component, renewal in enumerate(renewals):
        pairs = probabilities.reshape(2**component, 2, -1)
        probabilities = (pairs + renewal / 2 * (pairs[:, ::-1] - pairs)).ravel()
    return probabilities
