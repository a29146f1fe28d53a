"""Conjugate draws for a regression of several series, whose errors' covariance may switch.

A covariance is held as the upper triangular *root* of its inverse: precision = root root'.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxregimes.distributions.formulas import log_gamma_function
from jaxregimes.kernels.numerics.linalg import cholesky, solve_lower, solve_upper
from jaxregimes.kernels.numerics.small import product
from jaxregimes.kernels.numerics.variates import log_gamma, open_uniform, to_normal

Square = Float[Array, "columns columns"]
Coefficients = Float[Array, "size columns"]
_MOST_AT_ONCE = 48  # coefficients


def draw_root(key: PRNGKeyArray, degrees: Float[Array, ""], scatter: Square) -> Square:
    """Of an inverse Wishart covariance, by Bartlett's decomposition."""
    normal_key, gamma_key = jax.random.split(key)
    shapes = (degrees - jnp.arange(len(scatter))[::-1]) / 2
    diagonal = jnp.sqrt(2 * jnp.exp(log_gamma(gamma_key, shapes)))
    bartlett = jnp.triu(to_normal(open_uniform(normal_key, scatter.shape)), 1) + jnp.diag(diagonal)
    return jax.vmap(solve_upper, (None, 1), 1)(cholesky(scatter), bartlett)


def covariance_factor(root: Square) -> Square:
    """The lower Cholesky factor of the covariance."""
    return jax.vmap(solve_lower, (None, 1), 1)(root.T, jnp.eye(len(root)))


def log_density(errors: Float[Array, "*dates columns"], roots: Array) -> Float[Array, "*dates"]:
    white = (errors[..., None] * roots).sum(axis=-2)
    volume = jnp.log(jnp.diagonal(roots, axis1=-2, axis2=-1)).sum(axis=-1)
    return volume - (white**2).sum(axis=-1) / 2 - errors.shape[-1] * math.log(2 * math.pi) / 2


def root_to_free(root: Square) -> Float[Array, " columns*(columns+1)/2"]:
    """Its upper triangle, with the log of its diagonal."""
    rows, columns = np.triu_indices(len(root))
    return jnp.where(rows == columns, jnp.log(jnp.diag(root))[rows], root[rows, columns])


def root_from_free(free: Array, size: int) -> Square:
    places = np.zeros((size, size), int)
    places[np.triu_indices(size)] = np.arange(len(free))
    return jnp.triu(free[places], 1) + jnp.diag(jnp.exp(free[np.diag(places)]))


def log_root_prior(root: Square, degrees: Float[Array, ""], scatter: Square) -> Float[Array, ""]:
    """The density of `draw_root` in the values of `root_to_free`."""
    factor, later = cholesky(scatter), jnp.arange(len(root))[::-1]
    bartlett, shapes = product(factor.T, root), (degrees - later) / 2
    gammas = (
        shapes * jnp.log(jnp.diag(bartlett) ** 2 / 2) - log_gamma_function(shapes) + math.log(2)
    )
    normals = later * (jnp.log(jnp.diag(factor)) - math.log(2 * math.pi) / 2)
    return (gammas + normals).sum() - (bartlett**2).sum() / 2


def fit_root(degrees: Float[Array, ""], scatter: Square) -> tuple[Square, Array]:
    """The mode of that density, and minus its Hessian there."""
    powers = degrees - jnp.arange(len(scatter))[::-1]
    root = jax.vmap(solve_upper, (None, 1), 1)(cholesky(scatter), jnp.diag(jnp.sqrt(powers)))
    rows, columns = np.triu_indices(len(root))
    slopes = jnp.where(rows == columns, jnp.diag(root)[rows], 1.0)
    together = (columns[:, None] == columns[None]) * scatter[rows][:, rows]
    return root, together * jnp.outer(slopes, slopes) + jnp.diag((rows == columns) * powers[rows])


def draw_coefficients(
    normals: Coefficients,
    values: Coefficients,
    prior_mean: Coefficients,
    prior_precision: Coefficients,
    grams: Float[Array, "covariances size size"],
    crosses: Float[Array, "covariances size columns"],
    precisions: Float[Array, "covariances columns columns"],
) -> Coefficients:
    """Leave their normal posterior invariant, given X'X and X'E over the dates of each covariance,
    where E are the errors at `values`.

    A small system is drawn whole. A large one is drawn in blocks of equations, combined so that
    their errors are nearly uncorrelated, which costs O(columns size^3) and not the cube of both.
    """
    size, columns = values.shape
    divisors = (w for w in range(1, columns + 1) if columns % w == 0)
    width = max(w for w in divisors if w == 1 or w * size <= _MOST_AT_ONCE)
    directions = jnp.eye(columns)
    if width < columns:
        shares = jnp.trace(grams, axis1=1, axis2=2) + 1e-6
        average = (precisions * (shares / shares.sum())[:, None, None]).sum(axis=0)
        directions = covariance_factor(cholesky(average[::-1, ::-1])[::-1, ::-1])

    def block(change: Array, given: tuple[Array, Array]) -> tuple[Array, None]:
        along, noise = given  # width by columns, and width times size
        turned = jax.vmap(product, (0, None))(precisions, along.T)
        left = crosses - jax.vmap(product, (0, None))(grams, change)
        slope = jax.vmap(product)(left, turned).sum(axis=0)
        slope -= product(prior_precision * (values + change - prior_mean), along.T)
        inner = jax.vmap(product, (None, 0))(along, turned)
        metric = (grams[:, :, None, :, None] * inner[:, None, :, None, :]).sum(axis=0)
        own = jax.vmap(lambda row: product(along * row[None], along.T))(prior_precision)
        metric += own[:, :, None, :] * jnp.eye(size)[:, None, :, None]
        root = cholesky(metric.reshape(size * width, size * width))
        step = solve_upper(root, solve_lower(root, slope.ravel()) + noise)
        return change + product(step.reshape(size, width), along), None

    blocks = (directions.T.reshape(-1, width, columns), normals.reshape(-1, size * width))
    return values + lax.scan(block, jnp.zeros_like(values), blocks)[0]
