"""All regimes' intercepts given the other terms. MA terms carry one regime's errors into the next,
so near a unit MA root the intercepts can only move together."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxregimes.kernels.numerics.linalg import cholesky, solve_lower, solve_upper
from jaxregimes.kernels.numerics.loops import forwards, put
from jaxregimes.kernels.numerics.small import membership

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
    zero from `n` on. One pass, and one more for each state in use."""
    labels = jnp.arange(len(centres))
    direct = jnp.column_stack([residuals, path[:, None] == labels[None, :]])
    responses = _carried(direct, ma, n)
    used = membership(path, jnp.arange(len(path)) < n, len(labels)).any(axis=1)

    def gram_row(state: Array, gram: Array) -> Array:
        def add(t: Array, total: Array) -> Array:
            return total + weights[t] * responses[t, state + 1] * responses[t]

        return put(gram, state, forwards(jnp.where(used[state], n, 0), add, gram[state]))

    gram = forwards(len(labels), gram_row, jnp.zeros((len(labels), 1 + len(labels))))
    root = cholesky(gram[:, 1:] + _RIDGE * jnp.eye(len(labels)))
    mode = solve_upper(root, solve_lower(root, gram[:, 0] + _RIDGE * centres))
    return InterceptFit(mode, root, responses)


def _carried(
    direct: Float[Array, "dates columns"], ma: Float[Array, "dates q"], n: Int[Array, ""]
) -> Float[Array, "dates columns"]:
    """`arma_errors` of every column. A date's row is kept together, as `vmap` would not."""
    if ma.shape[1] == 0:
        return direct

    def step(t: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        earlier, table = carry
        row = direct[t] - (ma[t][:, None] * earlier).sum(axis=0)
        return jnp.concatenate([row[None], earlier[:-1]]), put(table, t, row)

    earlier = jnp.zeros((ma.shape[1], direct.shape[1]))
    return forwards(n, step, (earlier, jnp.zeros_like(direct)))[1]
