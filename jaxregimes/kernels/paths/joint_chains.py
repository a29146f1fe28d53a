"""Hamilton's (1989) filter and Chib's (1996) backward draw, for several chains at once.

A *cell* is one state of each chain, and the last chain's varies fastest along the cells. The chains
move independently, so a date costs the cells times the sum of the chains' sizes, and not the
square of the cells.
"""

import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxregimes.kernels.numerics.loops import unsigned
from jaxregimes.kernels.numerics.recursions import tabulate
from jaxregimes.kernels.numerics.small import on_date, pick, underflow_margin
from jaxregimes.kernels.numerics.variates import open_uniform
from jaxregimes.kernels.paths.forward_backward import filter_states, sample_path

Initials = Sequence[Float[Array, " states"]]
Matrices = Sequence[Float[Array, "*dates states states"]]  # one each, or one for each date
Table = Float[Array, "dates cells"]
Count = Int[Array, ""] | int


def move_on(shares: Float[Array, " cells"], matrices: Matrices) -> Float[Array, " cells"]:
    """The cells' probabilities one date later."""
    for chain, matrix in enumerate(matrices):
        shares = (by_origin(shares, matrices, chain) * matrix[None, :, :, None]).sum(axis=1)
    return shares.ravel()


def by_origin(cells: Array, matrices: Matrices, chain: int) -> Float[Array, "earlier from 1 later"]:
    """With one chain's state on an axis of its own, to meet the rows of its matrix."""
    earlier = math.prod(matrix.shape[-1] for matrix in matrices[:chain])
    return cells.reshape(earlier, matrices[chain].shape[-1], 1, -1)


def predict_states(log_initials: Initials, log_moves: Matrices, logs: Table, n: Count) -> Table:
    """Each cell's probability on each date given the dates before, from their log densities."""
    moves, likelihoods = [*map(jnp.exp, log_moves)], jnp.exp(logs - logs.max(axis=1, keepdims=True))
    margin = underflow_margin(likelihoods.dtype)

    def step(t: Array, predicted: Array) -> tuple[Array, Array]:
        joint = predicted * (likelihoods[t] + margin)
        return move_on(joint / joint.sum(), [on_date(own, t + 1) for own in moves]), predicted

    return tabulate(step, _outer([*map(jnp.exp, log_initials)]), n, jnp.ones_like(likelihoods))[1]


def filter_cells(log_initials: Initials, log_moves: Matrices, logs: Table, n: Count) -> Table:
    """The log of each cell's probability given the dates up to its own. With several chains, one
    below the smallest float counts as zero."""
    if len(log_initials) == 1:
        return filter_states(log_initials[0], log_moves[0], logs, n).log_probabilities
    return jax.nn.log_softmax(jnp.log(predict_states(log_initials, log_moves, logs, n)) + logs)


def sample_paths(
    key: PRNGKeyArray, log_initials: Initials, log_moves: Matrices, logs: Table, n: Count
) -> Int[Array, "chains dates"]:
    """A joint draw of all the chains' first `n` states from their posterior."""
    if len(log_initials) == 1:
        return sample_path(key, log_initials[0], log_moves[0], logs, n)[None]
    filtered = jnp.exp(filter_cells(log_initials, log_moves, logs, n))
    moves, uniforms = [*map(jnp.exp, log_moves)], open_uniform(key, (len(logs),))
    cells = jnp.indices([len(own) for own in log_initials]).reshape(len(moves), -1).T

    def backward(t: Array, later: Array) -> tuple[Array, Array]:
        into = [on_date(own, t + 1)[:, state] for own, state in zip(moves, later, strict=True)]
        weights = filtered[t] * jnp.where(t == n - 1, 1.0, _outer(into))
        return (cells[unsigned(pick(uniforms[t], weights))],) * 2

    blank = jnp.zeros((len(logs), len(moves)), cells.dtype)
    return tabulate(backward, cells[0], n, blank, reverse=True)[1].T


def _outer(factors: Sequence[Array]) -> Float[Array, " cells"]:
    return functools.reduce(lambda left, right: (left[:, None] * right[None]).ravel(), factors)
