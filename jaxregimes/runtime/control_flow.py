"""Loops and branches for code that is run either in Python, on NumPy arrays, or under a trace."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

Carry = TypeVar("Carry")


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def namespace(tree: Any) -> Any:
    return jnp if is_traced(tree) else np


def when(condition: Any, step: Callable[[Carry], Carry], carry: Carry) -> Carry:
    if is_traced((condition, carry)):
        return lax.cond(condition, step, lambda same: same, carry)
    return step(carry) if condition else carry


def repeat_while(
    condition: Callable[[Carry], Any], step: Callable[[Carry], tuple[Carry, dict]], carry: Carry
) -> tuple[Carry, dict]:
    """The last carry, and the last step's report. Before any step that is empty, or zeros."""
    if not is_traced(carry):
        report: dict = {}
        while condition(carry):
            carry, report = step(carry)
        return carry, report
    # Jitted, and with no weak types, the step is traced once for its shapes and its loop.
    carry = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), carry)
    jitted = jax.jit(step)
    blank = jax.tree.map(jnp.zeros_like, jitted.eval_shape(carry)[1])
    return lax.while_loop(
        lambda both: condition(both[0]), lambda both: jitted(both[0]), (carry, blank)
    )
