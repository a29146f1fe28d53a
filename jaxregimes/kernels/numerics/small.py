"""Arithmetic on the tiny arrays inside time loops, written so that XLA fuses it."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

from jaxregimes.runtime.lanes import is_vmapped

Tree = TypeVar("Tree")

_FEW_STATES = 32


def vector_matrix(vector: Float[Array, " m"], matrix: Float[Array, "m n"]) -> Float[Array, " n"]:
    return (vector[:, None] * matrix).sum(axis=0)


def pick(uniform: Float[Array, ""], weights: Float[Array, " states"]) -> Int[Array, ""]:
    """Invert the CDF of unnormalised weights: far cheaper than `jax.random.categorical`."""
    if len(weights) > _FEW_STATES:
        cumulative = jnp.cumsum(weights)
    else:  # a CPU does this with vector instructions, and `cumsum` without
        cumulative = jnp.where(np.tri(len(weights), dtype=bool).T, weights[:, None], 0).sum(axis=0)
    return (cumulative[:-1] <= uniform * cumulative[-1]).sum(dtype=jnp.int32)


def vectorised(function: Callable[[Array], Array], table: Array) -> Array:
    """An elementwise function of a table. On a CPU, XLA uses vector instructions along the last
    axis only, and not if that is short, so a loop of one trip holds the table flat."""

    def flat(table: Array) -> Array:
        start = (jnp.array(True), table.ravel())
        done = lax.while_loop(lambda c: c[0], lambda c: (~c[0], function(c[1])), start)
        return done[1].reshape(table.shape)

    if is_vmapped():
        return function(table)
    return lax.platform_dependent(table, cpu=flat, default=function)


def looked_up(
    function: Callable[[Array], Array], values: Float[Array, " states"], path: Int[Array, " dates"]
) -> Float[Array, " dates"]:
    """`function(values)[path]`, which XLA would otherwise work out again for every date."""
    return vectorised(function, values)[path.astype(jnp.uint32)]


def computed_once(values: Float[Array, "..."]) -> Float[Array, "..."]:
    """The same values, which must be below 1e30 in size. XLA copies a chain of cheap operations
    into each of its uses, but stops at one that it takes to be costly, as this division is."""
    return values / jnp.maximum(jnp.abs(values) * 1e-30, 1)


def underflow_margin(dtype: DTypeLike) -> float:
    """A probability beside which anything lost to underflow is below rounding error."""
    return float(jnp.finfo(dtype).tiny / jnp.finfo(dtype).eps)


def membership(
    path: Int[Array, " dates"], observed: Bool[Array, " dates"], states: int
) -> Bool[Array, "states dates"]:
    """Which observed dates each state holds."""
    return (path[None, :] == jnp.arange(states, dtype=path.dtype)[:, None]) & observed[None, :]


def choose(condition: Bool[Array, ""], chosen: Tree, otherwise: Tree) -> Tree:
    """One of two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def grow_or_shrink(
    grow: Array, possible: Array, now: Tree, smaller: Tree, bigger: Tree, log_factor: Array
) -> tuple[Tree, Float[Array, ""]]:
    """A reversible jump's proposal and factor, given the factor of the move that adds a regime."""
    possible &= jnp.isfinite(log_factor)
    proposal = choose(possible, choose(grow, bigger, smaller), now)
    return proposal, jnp.where(possible, jnp.where(grow, log_factor, -log_factor), -jnp.inf)


def on_date(matrices: Float[Array, "*dates rows columns"], t: Array | int) -> Array:
    """One date's matrix, out of one for each date or one for all."""
    return matrices[t] if matrices.ndim == 3 else matrices


def product(left: Float[Array, "l m"], right: Float[Array, "m n"]) -> Float[Array, "l n"]:
    return (left[:, :, None] * right[None]).sum(axis=1)


def select(stacked: Tree, index: Int[Array, ""] | int) -> Tree:
    """One of a stack of pytrees."""
    return jax.tree.map(lambda leaf: leaf[index], stacked)


def constant(table: np.ndarray) -> Array:
    """A lasting NumPy array, for a traced program. JAX remembers how it converted each one, and
    would give a float64 program the float32 version that an earlier one got."""
    return jnp.asarray(table.copy())
