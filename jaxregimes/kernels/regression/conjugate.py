"""Conjugate draws of a weighted regression in each regime."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxregimes.kernels.numerics.linalg import cholesky, solve_lower, solve_upper
from jaxregimes.kernels.numerics.small import membership
from jaxregimes.kernels.regression.normal_wishart import Coefficients
from jaxregimes.runtime.lanes import is_vmapped


def totals_by_state(
    terms: Float[Array, "dates ..."],
    path: Int[Array, " dates"],
    n: Int[Array, ""] | int,
    states: int,
) -> Float[Array, "states ..."]:
    if is_vmapped():  # a scatter would add in no fixed order, and a seed would not fix the result
        held = membership(path, jnp.arange(len(path)) < n, states)
        return jnp.where(held.reshape(held.shape + (1,) * (terms.ndim - 1)), terms[None], 0).sum(1)

    def add(t: Array, totals: Array) -> Array:
        return totals.at[path[t]].set(totals[path[t]] + terms[t])

    return lax.fori_loop(0, n, add, jnp.zeros((states, *terms.shape[1:])))


def draw_regressions(
    key: PRNGKeyArray,
    base: Coefficients,
    y: Float[Array, " dates"],
    regressors: Float[Array, "dates size"],
    weights: Float[Array, " dates"],
    path: Int[Array, " dates"],
    n: Int[Array, ""] | int,
) -> Coefficients:
    """Each regime's coefficients given each date's error precision; O(n size^2).

    Eq. (37)-(40) of Li, Maheu and Yang (2024), where omega should be squared.
    """
    states, size = base.values.shape
    both = jnp.column_stack([regressors, y])
    grams = totals_by_state(
        (weights[:, None] * regressors)[:, :, None] * both[:, None, :], path, n, states
    )
    pull = (base.precision * base.mean[None, :]).sum(axis=1)

    def draw(gram: Array, normal: Array) -> Array:
        root = cholesky(gram[:, :size] + base.precision)
        return solve_upper(root, solve_lower(root, gram[:, size] + pull) + normal)

    return base._replace(
        values=lax.map(lambda row: draw(*row), (grams, jax.random.normal(key, (states, size))))
    )
