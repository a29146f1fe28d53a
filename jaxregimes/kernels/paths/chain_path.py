"""Simulating the path of a Markov chain, and counting its transitions."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxregimes.kernels.numerics.loops import forwards, put, unsigned
from jaxregimes.kernels.numerics.small import on_date, pick


def simulate_path(
    uniforms: Float[Array, " dates"],
    log_initial: Float[Array, " states"],
    log_transition: Float[Array, "*dates states states"],
) -> Int[Array, " dates"]:
    transition = jnp.exp(log_transition)

    def step(probabilities: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        uniform, t = row
        state = pick(uniform, probabilities)
        return on_date(transition, t + 1)[state], state

    return lax.scan(step, jnp.exp(log_initial), (uniforms, jnp.arange(len(uniforms))))[1]


def count_transitions(
    path: Int[Array, " dates"], n: Int[Array, ""] | int, states: int
) -> tuple[Float[Array, "states states"], Float[Array, " dates-1"]]:
    """The counts over the first `n` dates, and for each transition how many like it came before."""
    return count_moves(path[:-1], path[1:], n - 1, (states, states))


def count_moves(
    origins: Int[Array, " moves"],
    targets: Int[Array, " moves"],
    made: Int[Array, ""] | int,
    shape: tuple[int, ...],
) -> tuple[Float[Array, "rows states"], Float[Array, " moves"]]:
    cells = unsigned(origins) * shape[1] + unsigned(targets)

    def count(t: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        counts, earlier = carry
        counts = put(counts, cells[t], counts[cells[t]] + 1)
        return counts, put(earlier, t, counts[cells[t]] - 1)  # reading first would force a copy

    start = (jnp.zeros(shape[0] * shape[1]), jnp.zeros(len(cells)))
    counts, earlier = forwards(made, count, start)
    return counts.reshape(shape), earlier
