"""Cholesky factors and triangular solves for the small matrices inside sweeps.

Plain loops rather than LAPACK: a call out of XLA stops it from fusing the loop around the call.
The smallest matrices are written out entry by entry, since each loop is slow to compile.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxregimes.kernels.numerics.loops import forwards, put

_WRITTEN_OUT = 3


def cholesky(matrix: Float[Array, "size size"]) -> Float[Array, "size size"]:
    """The lower factor; NaN if the matrix is not positive definite."""
    if (size := len(matrix)) <= _WRITTEN_OUT:
        root = [[jnp.zeros((), matrix.dtype)] * size for _ in range(size)]
        for i in range(size):
            for j in range(i + 1):
                rest = _less_products(matrix[i, j], root[i][:j], root[j][:j])
                root[i][j] = jnp.sqrt(rest) if i == j else rest / root[j][j]
        return jnp.stack([entry for row in root for entry in row]).reshape(size, size)
    rows = jnp.arange(len(matrix))

    def column(j: Array, root: Array) -> Array:
        remainder = matrix[:, j] - (root * root[j][None, :]).sum(axis=1)
        return lax.dynamic_update_index_in_dim(
            root, jnp.where(rows >= j, remainder / jnp.sqrt(remainder[j]), 0.0), j, 1
        )

    return forwards(len(matrix), column, jnp.zeros_like(matrix))


def solve_lower(root: Float[Array, "size size"], vector: Float[Array, " size"]) -> Array:
    """Solve root x = vector, for a lower triangular root."""
    if len(vector) <= _WRITTEN_OUT:
        known: list[Array] = []
        for i in range(len(vector)):
            row_so_far = [root[i, j] for j in range(i)]
            known.append(_less_products(vector[i], row_so_far, known) / root[i, i])
        return jnp.stack(known)

    def row(i: Array, solution: Array) -> Array:
        return put(solution, i, (vector[i] - (root[i] * solution).sum()) / root[i, i])

    return forwards(len(vector), row, jnp.zeros_like(vector))


def solve_upper(root: Float[Array, "size size"], vector: Float[Array, " size"]) -> Array:
    """Solve root.T x = vector, for a lower triangular root."""
    return solve_lower(root.T[::-1, ::-1], vector[::-1])[::-1]


def solve_dominant(matrix: Float[Array, "size size"], vector: Float[Array, " size"]) -> Array:
    """Solve matrix x = vector for a diagonally dominant matrix, which needs no pivoting."""
    rows = jnp.arange(len(vector))[:, None]

    def eliminate(i: Array, table: Array) -> Array:
        pivot = (table[i] / table[i, i])[None, :]
        return jnp.where(rows == i, pivot, table - table[:, i][:, None] * pivot)

    return lax.fori_loop(0, len(vector), eliminate, jnp.column_stack([matrix, vector]))[:, -1]


def _less_products(total: Array, left: list[Array], right: list[Array]) -> Array:
    for one, other in zip(left, right, strict=True):
        total = total - one * other
    return total
