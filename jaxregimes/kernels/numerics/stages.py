"""Keeps a long sweep quick to compile.

On a CPU, XLA makes one kernel of any loop that holds no sort, and LLVM's time for a kernel grows
with the square of the code inside its outermost loop. So a sweep is cut into stages, each a loop to
XLA and plain code to LLVM. They also compile side by side.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

Result = TypeVar("Result")


def in_own_kernel(stage: Callable[..., Result], key: PRNGKeyArray, *arguments: Any) -> Result:
    """`stage(key, *arguments)`, as a loop of one trip. That it starts comes from a sort that
    involves the key, so XLA can neither remove this loop nor merge it into the one around it."""
    starts = lax.sort(jnp.array([1, 1 + (jax.random.key_data(key)[0] & 1)]))[0] == 1
    stage = jax.jit(stage)  # so that it is traced once
    blank = jax.tree.map(jnp.zeros_like, stage.eval_shape(key, *arguments))

    def trip(carry: tuple[Array, Result]) -> tuple[Array, Result]:
        # Tied to the carry, or XLA would move all the work out of the loop.
        _, *given = lax.optimization_barrier((carry[0], key, *arguments))
        return jnp.array(False), stage(*given)

    return lax.while_loop(lambda carry: carry[0], trip, (starts, blank))[1]
