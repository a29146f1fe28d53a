"""Loops over dates, and indexing inside them, in as few operations as JAX allows.

JAX wraps each signed index in case it is negative, and guards each `.at[].set` against the bounds.
Those were a third of a sweep's operations, and so of its compilation. An unsigned index beyond the
end reads or writes the last row.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int, UInt32

from jaxregimes.runtime.lanes import has_few_lanes

Carry = TypeVar("Carry")
Step = Callable[[UInt32[Array, ""], Any], Any]


def unsigned(index: Int[Array, "..."] | int) -> UInt32[Array, "..."]:
    return jnp.asarray(index).astype(jnp.uint32)


def forwards(n: Int[Array, ""] | int, step: Step, start: Carry) -> Carry:
    """`step(t, carry)` for t from 0 to n - 1. For dates, see `recursions`."""
    if isinstance(n, int):  # programs need gradients, which only a loop of known length has
        return lax.fori_loop(np.uint32(0), np.uint32(max(n, 0)), step, start)
    return lax.fori_loop(unsigned(0), unsigned(jnp.maximum(n, 0)), step, start)


def backwards(n: Int[Array, ""] | int, step: Step, start: Carry) -> Carry:
    """`step(t, carry)` for t from n - 1 down to 0."""
    last = unsigned(n - 1)
    return forwards(n, lambda i, carry: step(last - i, carry), start)


def put(table: Array, row: Int[Array, ""], value: Array) -> Array:
    """`table.at[row].set(value)`."""
    return lax.dynamic_update_index_in_dim(table, jnp.asarray(value, table.dtype), unsigned(row), 0)


def seldom(
    needed: Bool[Array, ""], work: Callable[[Any], Carry], given: Any, otherwise: Carry
) -> Carry:
    """`work(given)` if it is needed. Under `vmap`, a `cond` would always run it. This loop of at
    most one trip runs it only if some lane needs it, which pays while the lanes are few."""
    if not has_few_lanes():
        return lax.cond(needed, work, lambda _: otherwise, given)

    def once(carry: tuple[Array, Carry]) -> tuple[Array, Carry]:
        # Tied to the carry, or XLA would move all the work out of the loop.
        return jnp.array(False), work(lax.optimization_barrier((carry[0], given))[1])

    return lax.while_loop(lambda carry: carry[0], once, (needed, otherwise))[1]
