"""An exact draw of the coefficients of a regression whose errors follow a given VAR."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxregimes.kernels.numerics.linalg import cholesky, solve_lower, solve_upper


def draw_vector_offsets(
    normals: Float[Array, "size columns"],
    current: Float[Array, "size columns"],
    basis: Float[Array, "p+dates size"],
    spreads: Float[Array, "size columns"],
    errors: Float[Array, "dates columns"],
    lags: Float[Array, "dates p columns columns"],
    roots: Float[Array, "dates columns columns"],
) -> Float[Array, "size columns"]:
    """From a standard normal prior, in O(n size^2 columns^3).

    The VAR explains y - basis @ (spreads * coefficients), and its errors are linear in those
    coefficients (Chib and Greenberg 1994).

    Args:
        errors: At the `current` coefficients.
        lags: Each date's effect of each earlier series, by row, on each error.
        roots: Of each date's precision, weighted by how much that date counts.
    """
    dates, p, columns, _ = lags.shape
    effects = jnp.concatenate([roots[:, None], -jax.vmap(lambda a, r: a @ r[None])(lags, roots)], 1)
    shifted = jnp.stack([basis[p - lag : p - lag + dates] for lag in range(p + 1)], axis=1)
    slopes = jnp.einsum("tlk,tlij,ki->kitj", shifted, effects, spreads).reshape(current.size, -1)
    white = jnp.einsum("ti,tij->tj", errors, roots).reshape(dates * columns)
    root = cholesky(slopes @ slopes.T + jnp.eye(current.size))
    step = solve_upper(root, solve_lower(root, slopes @ white - current.ravel()) + normals.ravel())
    return current + step.reshape(current.shape)
