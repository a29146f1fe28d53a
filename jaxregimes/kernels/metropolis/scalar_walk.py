"""Random-walk Metropolis for scalar hyperparameters."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float


def scalar_walk(
    uniforms: Float[Array, "steps 2 *batch"],
    position: Float[Array, "*batch"],
    log_density: Callable[[Float[Array, "*batch"]], Float[Array, "*batch"]],
    scale: Float[Array, "*batch"] | float,
) -> Float[Array, "*batch"]:
    """Move independent scalars side by side, leaving each one's `log_density` invariant.

    The caller supplies the uniforms, so that one draw can serve several moves.
    """

    def step(carry: tuple[Array, Array], noise: tuple[Array, Array]) -> tuple[tuple, None]:
        (current, height), (jump, threshold) = carry, noise
        proposal = current + jump
        proposed_height = log_density(proposal)
        accept = threshold < proposed_height - height
        return (
            jnp.where(accept, proposal, current),
            jnp.where(accept, proposed_height, height),
        ), None

    # A first step of zero, always taken, evaluates the start without compiling the density twice.
    jumps = jnp.concatenate([jnp.zeros_like(uniforms[:1, 0]), scale * _logistic(uniforms[:, 0])])
    thresholds = jnp.concatenate([jnp.zeros_like(uniforms[:1, 1]), jnp.log(uniforms[:, 1])])
    return lax.scan(step, (position, jnp.full_like(position, -jnp.inf)), (jumps, thresholds))[0][0]


def _logistic(uniform: Array) -> Array:
    """Symmetric, with a normal's quartiles, in a twentieth of the operations that one takes."""
    return 0.61 * jnp.log(uniform / (1 - uniform))
