"""Cholesky factors and triangular solves for the small matrices inside sweeps.

Plain loops rather than LAPACK: a call out of XLA stops it from fusing the loop around the call.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float


def cholesky(matrix: Float[Array, "size size"]) -> Float[Array, "size size"]:
    """The lower factor; NaN if the matrix is not positive definite."""
    rows = jnp.arange(len(matrix))

    def column(j: Array, root: Array) -> Array:
        remainder = matrix[:, j] - (root * root[j][None, :]).sum(axis=1)
        return root.at[:, j].set(jnp.where(rows >= j, remainder / jnp.sqrt(remainder[j]), 0.0))

    return lax.fori_loop(0, len(matrix), column, jnp.zeros_like(matrix))


def solve_lower(root: Float[Array, "size size"], vector: Float[Array, " size"]) -> Array:
    """Solve root x = vector, for a lower triangular root."""

    def row(i: Array, solution: Array) -> Array:
        return solution.at[i].set((vector[i] - (root[i] * solution).sum()) / root[i, i])

    return lax.fori_loop(0, len(vector), row, jnp.zeros_like(vector))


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
