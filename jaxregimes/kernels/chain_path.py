"""Simulating the path of a Markov chain, and counting its transitions."""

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


def count_transitions(
    path: Int[Array, " dates"], n: Int[Array, ""] | int, states: int
) -> tuple[Float[Array, "states states"], Float[Array, " dates-1"]]:
    """The counts over the first `n` dates, and for each transition how many like it came before."""
    cells = path[:-1].astype(jnp.int32) * states + path[1:]

    def count(t: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        counts, earlier = carry
        counts = counts.at[cells[t]].set(counts[cells[t]] + 1)
        return counts, earlier.at[t].set(counts[cells[t]] - 1)  # reading first would force a copy

    counts, earlier = lax.fori_loop(0, n - 1, count, (jnp.zeros(states**2), jnp.zeros(len(cells))))
    return counts.reshape(states, states), earlier
