"""Forward simulation of a Markov chain."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxregimes.kernels.small import pick


def simulate_path(
    uniforms: Float[Array, " dates"],
    log_initial: Float[Array, " states"],
    log_transition: Float[Array, "states states"],
) -> Int[Array, " dates"]:
    transition = jnp.exp(log_transition)

    def step(probabilities: Array, uniform: Array) -> tuple[Array, Array]:
        state = pick(uniform, probabilities)
        return transition[state], state

    return lax.scan(step, jnp.exp(log_initial), uniforms)[1]
