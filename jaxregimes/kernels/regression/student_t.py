"""Student-t errors of unit variance, as normal ones with a random precision.

A t density raised to any power is still a gamma mixture of normal kernels, so the same draw serves
tempered targets. The factors are drawn when a move needs them, and are no part of the state.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxregimes.distributions.formulas import log_spherical_density
from jaxregimes.kernels.metropolis.scalar_walk import scalar_walk
from jaxregimes.kernels.numerics.variates import log_gamma, open_uniform

_WALK_STEPS = 2


def draw_scales(
    key: PRNGKeyArray,
    squares: Float[Array, " dates"],
    powers: Float[Array, " dates"],
    degrees: Float[Array, ""],
    unseen: Bool[Array, " dates"] | bool = False,
    columns: int = 1,
) -> Float[Array, " dates"]:
    """Each date's factor on its precision, given its standardised squared error unless `unseen`.
    Several `columns` share a factor, and `squares` are their sums."""
    counted = powers > 0
    powers = jnp.where(counted, powers, 1.0)
    gammas = jnp.exp(log_gamma(key, (powers * (degrees + columns) - unseen) / 2))
    rates = degrees - 2 + jnp.where(unseen, 0.0, squares)
    return jnp.where(counted, 2 * gammas / rates / powers, 0.0)


def update_degrees(
    key: PRNGKeyArray,
    degrees: Float[Array, ""],
    squares: Float[Array, " dates"],
    powers: Float[Array, " dates"],
    mean: float,
    columns: int = 1,
) -> Float[Array, ""]:
    """Leave the posterior invariant under 2 + an exponential prior, the factors integrated out."""

    def log_density(log: Array) -> Array:
        fit = log_spherical_density(squares, 2 + jnp.exp(log), columns)
        return jnp.where(powers > 0, powers * fit, 0.0).sum() + log - jnp.exp(log) / mean

    spread = 2 / jnp.sqrt(1 + powers.sum() / 25)
    uniforms = open_uniform(key, (_WALK_STEPS, 2))
    return 2 + jnp.exp(scalar_walk(uniforms, jnp.log(degrees - 2), log_density, spread))


def expected_scales(squares: Array, logs: Array, degrees: Array | None) -> Array | float:
    """The factor on each date's precision that a Student-t error of this size suggests, under these
    log precisions."""
    return 1.0 if degrees is None else (degrees + 1) / (degrees - 2 + squares * jnp.exp(logs))
