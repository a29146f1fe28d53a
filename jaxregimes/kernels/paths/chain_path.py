"""Simulating the path of a Markov chain, and counting its transitions."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxregimes.kernels.numerics.forms import Finite
from jaxregimes.kernels.numerics.loops import forwards, put, unsigned
from jaxregimes.kernels.numerics.recursions import tabulate
from jaxregimes.kernels.numerics.small import on_date, pick
from jaxregimes.runtime.lanes import is_vmapped


def simulate_path(
    uniforms: Float[Array, " dates"],
    log_initial: Float[Array, " states"],
    log_transition: Float[Array, "*dates states states"],
) -> Int[Array, " dates"]:
    initial, transition = jnp.exp(log_initial), jnp.exp(log_transition)
    uniforms, blank = jnp.asarray(uniforms), jnp.zeros(len(uniforms), jnp.int32)

    def step(t: Array, before: Array) -> tuple[Array, Array]:
        chances = jnp.where(t == 0, initial, on_date(transition, t)[before])
        return (unsigned(pick(uniforms[t], chances)),) * 2

    return tabulate(step, unsigned(0), len(uniforms), blank, Finite(len(initial)))[1]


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
    if is_vmapped():
        counts, earlier = _count_at_once(cells, made, shape[0] * shape[1])
        return counts.reshape(shape), earlier

    def count(t: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        counts, earlier = carry
        counts = put(counts, cells[t], counts[cells[t]] + 1)
        return counts, put(earlier, t, counts[cells[t]] - 1)  # reading first would force a copy

    start = (jnp.zeros(shape[0] * shape[1]), jnp.zeros(len(cells)))
    counts, earlier = forwards(made, count, start)
    return counts.reshape(shape), earlier


def _count_at_once(cells: Array, made: Array | int, size: int) -> tuple[Array, Array]:
    """After a stable sort, a move's place among its like is how many came before it."""
    moves = jnp.arange(len(cells))
    cells = jnp.where(moves < made, cells, size)
    counts = jnp.zeros(size + 1, jnp.int32).at[cells].add(1)
    places = jnp.zeros_like(moves).at[jnp.argsort(cells, stable=True)].set(moves)
    earlier = jnp.where(moves < made, places - (jnp.cumsum(counts) - counts)[cells], 0)
    return counts[:-1].astype(float), earlier.astype(float)
