"""The weights of an infinite chain or mixture, held in a fixed number of slots.

Used by the beam sampler (Van Gael et al. 2008). Occupied states take a slot each. The remaining
weight is broken stick by stick over the empty slots, and the last takes what is left. The sampler
is exact whenever no slice reaches that last slot; `overflows` says if one could.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxregimes.distributions.formulas import log_gamma_function
from jaxregimes.kernels.metropolis.scalar_walk import scalar_walk
from jaxregimes.kernels.numerics.variates import log_gamma, open_uniform


def update_diversity(
    uniforms: Float[Array, "steps 2"],
    diversity: Array,
    dishes: Float[Array, " states"],
    shape: Array,
    scale: Array,
) -> Float[Array, ""]:
    """Move eta given the number of distinct draws from a Dirichlet process (Antoniak 1974)."""

    def log_density(log: Array) -> Array:
        logs = log_gamma_function(jnp.exp(log) + jnp.stack([0.0, dishes.sum()]))
        return (shape + (dishes > 0).sum()) * log - jnp.exp(log) / scale + logs[0] - logs[1]

    return jnp.exp(
        scalar_walk(
            uniforms, jnp.log(diversity), log_density, 2 / jnp.sqrt(shape + (dishes > 0).sum())
        )
    )


def draw_log_weights(
    key: PRNGKeyArray, diversity: Array, dishes: Float[Array, " states"]
) -> Float[Array, " states"]:
    gamma_key, stick_key = jax.random.split(key)
    empty = dishes == 0
    logs = log_gamma(gamma_key, jnp.append(dishes, diversity))
    kept = jnp.where(empty, jnp.log(open_uniform(stick_key, dishes.shape)) / diversity, 0.0)
    taken = jnp.where(last_empty(~empty), 0.0, jnp.log(-jnp.expm1(kept)))
    return jax.nn.log_softmax(
        jnp.where(empty, logs[-1] + jnp.cumsum(kept) - kept + taken, logs[:-1])
    )


def last_empty(occupied: Bool[Array, " states"]) -> Bool[Array, " states"]:
    slots = jnp.arange(len(occupied))
    return slots == jnp.where(occupied, -1, slots).max()


def draw_log_slices(
    key: PRNGKeyArray,
    log_initial: Float[Array, " states"],
    log_transition: Float[Array, "states states"],
    path: Int[Array, " dates"],
) -> Float[Array, " dates"]:
    """Each is uniform below the probability of the move that the path makes on that date."""
    made = jnp.append(log_initial[path[0]], log_transition[path[:-1], path[1:]])
    return made + jnp.log(open_uniform(key, path.shape))


def overflows(
    log_initial: Float[Array, " states"],
    log_transition: Float[Array, "states states"],
    occupied: Bool[Array, " states"],
    lowest_slice: Array,
) -> Bool[Array, ""]:
    rest = jnp.where(
        last_empty(occupied), jnp.maximum(log_initial, log_transition.max(axis=0)), -jnp.inf
    )
    return occupied.all() | (rest.max() > lowest_slice)
