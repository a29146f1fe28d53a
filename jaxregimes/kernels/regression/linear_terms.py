"""The normal law of all regimes' intercepts, AR terms and regression coefficients, given the MA
terms. Those carry one regime's errors into the next, so the regimes cannot be fitted apart."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxregimes.kernels.numerics.forms import Affine
from jaxregimes.kernels.numerics.linalg import cholesky, solve_lower, solve_upper
from jaxregimes.kernels.numerics.loops import forwards, put
from jaxregimes.kernels.numerics.recursions import tabulate
from jaxregimes.kernels.numerics.small import product
from jaxregimes.runtime.lanes import is_vmapped


class LinearFit(NamedTuple):
    mode: Float[Array, " unknowns"]
    root: Float[Array, "unknowns unknowns"]  # the lower Cholesky factor of the precision
    responses: Float[Array, "dates 1+unknowns"]  # the errors at zero, and minus their slopes

    def values(self, normals: Float[Array, " unknowns"]) -> Float[Array, " unknowns"]:
        return self.mode + solve_upper(self.root, normals)

    def log_densities(self, values: Float[Array, " unknowns"]) -> Float[Array, " unknowns"]:
        """They add up to the joint one. An unknown with no dates has its own."""
        whitened = ((values - self.mode)[:, None] * self.root).sum(axis=0)
        return jnp.log(jnp.diag(self.root)) - (whitened**2 + math.log(2 * math.pi)) / 2

    def errors(self, values: Float[Array, " unknowns"]) -> Float[Array, " dates"]:
        return (self.responses * jnp.append(1.0, -values)[None, :]).sum(axis=1)


def fit_linear_terms(
    y: Float[Array, " dates"],
    design: Float[Array, "dates unknowns"],
    used: Bool[Array, " unknowns"],
    ma: Float[Array, "dates q"],
    prior_precisions: Float[Array, " unknowns"],
    weights: Float[Array, " dates"],
    n: Int[Array, ""],
) -> LinearFit:
    """Under independent normal priors about zero. `weights` must be zero from `n` on, and columns
    that are not `used` zero before it. One pass, and one more for each column that is."""
    responses = _carried(jnp.column_stack([y, design]), ma, n)
    gram = _gram(responses, weights, used, n)
    root = cholesky(gram[:, 1:] + jnp.diag(prior_precisions))
    return LinearFit(solve_upper(root, solve_lower(root, gram[:, 0])), root, responses)


def _gram(
    responses: Array, weights: Array, used: Array, n: Array
) -> Float[Array, "unknowns 1+unknowns"]:
    if is_vmapped():
        rows = jnp.where((jnp.arange(len(weights)) < n)[:, None], responses, 0.0)
        return product(rows[:, 1:].T * weights[None], rows)

    def gram_row(column: Array, gram: Array) -> Array:
        def add(t: Array, total: Array) -> Array:
            return total + weights[t] * responses[t, column + 1] * responses[t]

        return put(gram, column, forwards(jnp.where(used[column], n, 0), add, gram[column]))

    return forwards(len(used), gram_row, jnp.zeros((len(used), 1 + len(used))))


def _carried(
    direct: Float[Array, "dates columns"], ma: Float[Array, "dates q"], n: Int[Array, ""]
) -> Float[Array, "dates columns"]:
    """`arma_errors` of every column. A date's row is kept together, as `vmap` would not."""
    if ma.shape[1] == 0:
        return direct

    def step(t: Array, earlier: Array) -> tuple[Array, Array]:
        row = direct[t] - (ma[t][:, None] * earlier).sum(axis=0)
        return jnp.concatenate([row[None], earlier[:-1]]), row

    earlier = jnp.zeros((ma.shape[1], direct.shape[1]))
    return tabulate(step, earlier, n, jnp.zeros_like(direct), Affine())[1]
