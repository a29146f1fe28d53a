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

from jaxregimes.runtime.lanes import is_vmapped

Result = TypeVar("Result")


def in_own_kernel(stage: Callable[..., Result], key: PRNGKeyArray, *arguments: Any) -> Result:
    """`stage(key, *arguments)`, as a loop of one trip. That it starts comes from a sort that
    involves the key, so XLA can neither remove this loop nor merge it into the one around it."""
    if is_vmapped():
        return stage(key, *arguments)
    starts = lax.sort(jnp.array([1, 1 + (jax.random.key_data(key).ravel()[0] & 1)]))[0] == 1
    given = jax.tree.leaves(arguments)
    layout: list[Any] = []

    @jax.jit  # so that it is traced once
    def changes(key: PRNGKeyArray, arguments: tuple) -> list[Array]:
        """Without what the stage only passes on, since each result costs copies in every sweep."""
        places = {id(leaf): place for place, leaf in enumerate(jax.tree.leaves(arguments))}
        results, structure = jax.tree.flatten(stage(key, *arguments))
        layout[:] = structure, [places.get(id(leaf)) for leaf in results]
        return [leaf for leaf in results if id(leaf) not in places]

    def trip(carry: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
        # Tied to the carry, or XLA would move all the work out of the loop.
        _, *tied = lax.optimization_barrier((carry[0], key, arguments))
        return jnp.array(False), changes(*tied)

    blank = jax.tree.map(jnp.zeros_like, changes.eval_shape(key, arguments))
    changed = iter(lax.while_loop(lambda carry: carry[0], trip, (starts, blank))[1])
    structure, sources = layout
    return jax.tree.unflatten(
        structure, [next(changed) if place is None else given[place] for place in sources]
    )
