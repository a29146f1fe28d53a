"""All regimes' intercepts given the other terms. MA terms carry one regime's errors into the next,
so near a unit MA root the intercepts can only move together."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxregimes.kernels.numerics.forms import Affine
from jaxregimes.kernels.numerics.linalg import cholesky, solve_lower, solve_upper
from jaxregimes.kernels.numerics.loops import forwards, put
from jaxregimes.kernels.numerics.recursions import tabulate
from jaxregimes.kernels.numerics.small import membership, product
from jaxregimes.runtime.lanes import is_vmapped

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
    gram = _gram(responses, weights, path, n)
    root = cholesky(gram[:, 1:] + _RIDGE * jnp.eye(len(labels)))
    mode = solve_upper(root, solve_lower(root, gram[:, 0] + _RIDGE * centres))
    return InterceptFit(mode, root, responses)


def _gram(
    responses: Array, weights: Array, path: Array, n: Array
) -> Float[Array, "states 1+states"]:
    observed, states = jnp.arange(len(path)) < n, responses.shape[1] - 1
    if is_vmapped():
        rows = jnp.where(observed[:, None], responses, 0.0)
        return product(rows[:, 1:].T * weights[None], rows)
    used = membership(path, observed, states).any(axis=1)

    def gram_row(state: Array, gram: Array) -> Array:
        def add(t: Array, total: Array) -> Array:
            return total + weights[t] * responses[t, state + 1] * responses[t]

        return put(gram, state, forwards(jnp.where(used[state], n, 0), add, gram[state]))

    return forwards(states, gram_row, jnp.zeros((states, 1 + states)))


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
