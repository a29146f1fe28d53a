"""Differential-evolution jumps on random blocks (DREAM; Vrugt et al. 2009)."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

_MAX_PAIRS = 4
_JITTER = 1e-5


def dream_jump(
    key: PRNGKeyArray,
    peers: Float[Array, "peers size"],
    eligible: Bool[Array, " size"],
    scale: Float[Array, ""] | float,
) -> Float[Array, " size"]:
    """A symmetric random-walk increment, as in Dufays and Rombouts (2015), Appendix A.

    It sums up to four differences between peers on a random block of the eligible coordinates.
    The peers must stay fixed while the jump is tried, and must not include the particle itself.
    """
    count, size = peers.shape
    uniforms = jax.random.uniform(key, (2 * size + 2 * _MAX_PAIRS + 2,))
    priority, jitter, choices, (crossover, depth) = jnp.split(
        uniforms, [size, 2 * size, 2 * size + 2 * _MAX_PAIRS]
    )
    priority = jnp.where(eligible, priority, 2.0)
    block = priority <= jnp.maximum(jnp.sqrt(crossover), priority.min())
    used = jnp.arange(_MAX_PAIRS) <= depth * _MAX_PAIRS
    first, second = peers[(choices * count).astype(jnp.int32)].reshape(2, _MAX_PAIRS, size)
    difference = jnp.where(used[:, None], first - second, 0.0).sum(axis=0)
    gain = scale * 2.38 / jnp.sqrt(2.0 * used.sum() * block.sum())
    return jnp.where(block, gain * difference + _JITTER * (2 * jitter - 1), 0.0)
