"""An exact draw of the coefficients of a regression whose errors follow a given ARMA."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxregimes.kernels.numerics.linalg import cholesky, solve_lower, solve_upper
from jaxregimes.kernels.regression.arma_errors import error_gram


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
    (dates, p), size = ar.shape, len(current)
    slopes = columns[p:]
    for lag in range(1, p + 1):
        slopes -= ar[:, lag - 1, None] * columns[p - lag : p - lag + dates]
    inputs = jnp.column_stack([slopes, residuals])
    gram = error_gram(lambda t, _: inputs[t], size + 1, ma, weights, n)
    root = cholesky(gram[:-1, :-1] + jnp.eye(size))
    return current + solve_upper(root, solve_lower(root, gram[-1, :-1] - current) + normals)
