"""An exact draw of the coefficients of a regression whose errors follow a given ARMA."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxregimes.distributions.formulas import push
from jaxregimes.kernels.numerics.forms import Affine
from jaxregimes.kernels.numerics.linalg import cholesky, solve_lower, solve_upper
from jaxregimes.kernels.numerics.recursions import add_up


def draw_offsets(
    normals: Float[Array, " size"],
    current: Float[Array, " size"],
    columns: Float[Array, "p+dates size"],
    residuals: Float[Array, " dates"],
    ar: Float[Array, "dates p"],
    ma: Float[Array, "dates q"],
    weights: Float[Array, " dates"],
    n: Int[Array, ""] | int,
) -> Float[Array, " size"]:
    """From exp(-sum(weights * errors^2) / 2) times a standard normal prior; O(n size^2).

    The ARMA explains y - columns @ coefficients, and `residuals` are those of its autoregression
    at the `current` ones. Its errors are linear in the coefficients, with the columns' own errors
    for slopes (Chib and Greenberg 1994).
    """
    (dates, p), q, size = ar.shape, ma.shape[1], len(current)
    slopes = columns[p:]
    for lag in range(1, p + 1):
        slopes -= ar[:, lag - 1, None] * columns[p - lag : p - lag + dates]
    inputs = jnp.column_stack([slopes, residuals])

    def step(t: Array, earlier: Array) -> tuple[Array, Array]:
        row = inputs[t] - (earlier * ma[t][None, :]).sum(axis=1)
        return push(row, earlier), weights[t] * row[:, None] * row[None, :]

    gram = add_up(step, jnp.zeros((size + 1, q)), n, dates, jnp.zeros((size + 1,) * 2), Affine())
    root = cholesky(gram[:-1, :-1] + jnp.eye(size))
    return current + solve_upper(root, solve_lower(root, gram[-1, :-1] - current) + normals)
