"""All regimes' intercepts given the other terms. MA terms carry one regime's errors into the next,
so near a unit MA root the intercepts can only move together."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxregimes.kernels.numerics.linalg import cholesky, solve_lower, solve_upper
from jaxregimes.kernels.numerics.small import product
from jaxregimes.kernels.regression.arma_errors import arma_errors

_RIDGE = 0.1  # a weak normal prior's precision, for regimes of few dates


class InterceptFit(NamedTuple):
    """A normal law for shifts in the intercepts, and the errors that any shifts leave."""

    mode: Float[Array, " states"]
    root: Float[Array, "states states"]  # the lower Cholesky factor of the precision
    responses: Float[Array, "dates 1+states"]  # the errors, and minus their slopes

    def shifts(self, whitened: Float[Array, " states"]) -> Float[Array, " states"]:
        return self.mode + solve_upper(self.root, whitened)

    def whitened(self, shifts: Float[Array, " states"]) -> Float[Array, " states"]:
        return ((shifts - self.mode)[:, None] * self.root).sum(axis=0)

    def errors(self, shifts: Float[Array, " states"]) -> Float[Array, " dates"]:
        return (self.responses * jnp.append(1.0, -shifts)[None, :]).sum(axis=1)


def fit_intercepts(
    residuals: Float[Array, " dates"],
    ma: Float[Array, "dates q"],
    path: Int[Array, " dates"],
    centres: Float[Array, " states"],
    weights: Float[Array, " dates"],
    n: Int[Array, ""],
) -> InterceptFit:
    """From the autoregression's residuals, with the weak prior at `centres`. `weights` must be
    zero from `n` on. One pass, O(n states^2)."""
    labels = jnp.arange(len(centres))
    direct = jnp.column_stack([residuals, path[:, None] == labels[None, :]])
    responses = jax.vmap(arma_errors, (1, None, None), 1)(direct, ma, n)
    gram = product((weights[:, None] * responses[:, 1:]).T, responses)
    root = cholesky(gram[:, 1:] + _RIDGE * jnp.eye(len(labels)))
    mode = solve_upper(root, solve_lower(root, gram[:, 0] + _RIDGE * centres))
    return InterceptFit(mode, root, responses)
