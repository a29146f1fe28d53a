"""Keeps a long sweep quick to compile.

On a CPU, XLA makes one kernel of any loop that holds no sort, and a kernel's compilation time grows
much faster than its size.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PRNGKeyArray

State = TypeVar("State")
Result = TypeVar("Result")


def in_own_kernel(
    stage: Callable[[PRNGKeyArray, State], tuple[State, Result]], key: PRNGKeyArray, state: State
) -> tuple[State, Result]:
    """`stage(key, state)`, as a loop of one trip. The count comes from a sort that involves the
    key, so XLA can neither remove this loop nor merge it into the one around it."""
    trips = lax.sort(jnp.array([1, 1 + (jax.random.key_data(key)[0] & 1).astype(jnp.int32)]))[0]
    stage = jax.jit(stage)  # so that it is traced once
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(stage, key, state)[1])
    return lax.fori_loop(0, trips, lambda _, carry: stage(key, carry[0]), (state, blank))
