"""Draws of the values that some of several series lack on a date."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxregimes.kernels.numerics.linalg import cholesky, solve_lower, solve_upper
from jaxregimes.kernels.numerics.small import product, vector_matrix
from jaxregimes.protocol import Cells, Count, Scalar

Row = Float[Array, " columns"]
Table = Float[Array, "dates columns"]


class Reach(NamedTuple):
    """How a date's values enter its own errors and those of the next dates."""

    effects: Float[Array, "reach columns columns"]  # from a value to an error
    precisions: Float[Array, "reach columns columns"]  # of those errors; zero beyond the sample


def absent_given_known(
    normals: Row, absent: Bool[Array, " columns"], slope: Row, precision: Array
) -> tuple[Row, Row, Scalar]:
    """For a step x of the absent values under exp(slope x - x' precision x / 2): its mean, a draw
    less that mean, and half the log determinant of its precision."""
    kept = absent[:, None] & absent[None, :]
    root = cholesky(jnp.where(kept, precision, jnp.eye(len(absent))))
    both = jnp.stack([solve_lower(root, jnp.where(absent, slope, 0.0)), normals])
    mean, noise = jnp.where(absent[None], jax.vmap(solve_upper, (None, 0))(root, both), 0.0)
    return mean, noise, jnp.log(jnp.diag(root)).sum()


def move_cells(
    normals: Float[Array, "slots columns"],
    filled: Float[Array, "slots columns"],
    errors: Table,
    reach: Callable[[Array], Reach],
    cells: Cells,
    n: Count,
    anchors: tuple[Table, Float[Array, " dates"]] | None = None,
) -> Float[Array, "slots columns"]:
    """Gibbs draws a date at a time, in O(reach columns^3) each. `anchors` are the centres and the
    precisions of a further normal factor on each value."""
    count = ((cells.slots >= 0) & (jnp.arange(len(errors)) < n)).sum()
    length = len(jax.eval_shape(reach, cells.dates[0]).effects)

    def step(slot: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        (filled, errors), t = carry, cells.dates[slot]
        (effects, precisions), near = reach(t), lax.dynamic_slice_in_dim(errors, t, length)
        weighted = jax.vmap(product)(effects, precisions)
        slope = -(weighted * near[:, None, :]).sum(axis=(0, 2))
        precision = jax.vmap(product)(weighted, effects.mT).sum(axis=0)
        if anchors is not None:
            slope += anchors[1][t] * (anchors[0][t] - filled[slot])
            precision += anchors[1][t] * jnp.eye(len(slope))
        mean, noise, _ = absent_given_known(normals[slot], cells.absent[t], slope, precision)
        change = mean + noise
        near += jax.vmap(vector_matrix, (None, 0))(change, effects)
        filled = lax.dynamic_update_index_in_dim(filled, filled[slot] + change, slot, 0)
        return filled, lax.dynamic_update_slice_in_dim(errors, near, t, 0)

    return lax.fori_loop(0, count, step, (filled, jnp.pad(errors, ((0, length), (0, 0)))))[0]
