"""What a recursion's step does to its memory, so that blocks of dates can run side by side.

A form sums up a block as a map from the memory before it to the memory after. The maps compose, so
a scan of logarithmic depth gives the memory at the start of every block (Sarkka and
Garcia-Fernandez 2021; Hassan, Sarkka and Garcia-Fernandez 2021).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxregimes.kernels.numerics.loops import Step, unsigned
from jaxregimes.kernels.numerics.small import choose, product

Through = Callable[[Step, Any], Any]  # runs a step over one block's dates, from a carry
EachBlock = Callable[..., Any]  # maps a function of `Through` and of rows over the blocks


class Form(ABC):
    @abstractmethod
    def starts(self, step: Step, start: Any, each_block: EachBlock) -> Any:
        """The memory before each block."""


class _Composable(Form):
    @abstractmethod
    def summary(self, step: Step, start: Any, through: Through) -> Any: ...

    @abstractmethod
    def then(self, first: Any, second: Any) -> Any: ...

    @abstractmethod
    def apply(self, summary: Any, start: Any) -> Any: ...

    def starts(self, step: Step, start: Any, each_block: EachBlock) -> Any:
        summaries = each_block(lambda through: self.summary(step, start, through))
        blocks = jnp.arange(len(jax.tree.leaves(summaries)[0]))

        # Hillis and Steele's scan is one loop, where `lax.associative_scan` compiles each level.
        def double(level: Array, summaries: Any) -> Any:
            reach = 1 << level
            earlier = jax.tree.map(lambda leaf: leaf[jnp.maximum(blocks - reach, 0)], summaries)
            joined = jax.vmap(self.then)(earlier, summaries)
            return jax.vmap(choose)(blocks >= reach, joined, summaries)

        summaries = lax.fori_loop(0, (len(blocks) - 1).bit_length(), double, summaries)
        return _shifted(start, jax.vmap(self.apply, (0, None))(summaries, start))


class Affine(_Composable):
    """The step is a matrix times the memory, plus a vector."""

    def summary(self, step: Step, start: Any, through: Through) -> tuple[Array, Array]:
        flat, unflatten = ravel_pytree(start)

        def run(flat: Array) -> tuple[Array, Array]:
            return (ravel_pytree(through(step, unflatten(flat)))[0],) * 2

        return jax.jacfwd(run, has_aux=True)(jnp.zeros_like(flat))

    def then(self, first: tuple, second: tuple) -> tuple[Array, Array]:
        return product(second[0], first[0]), self.apply(second, first[1])

    def apply(self, summary: tuple, start: Any) -> Any:
        (matrix, vector), (flat, unflatten) = summary, ravel_pytree(start)
        return unflatten((matrix * flat[None]).sum(axis=1) + vector)


@dataclass(frozen=True)
class Finite(_Composable):
    """The memory is one of this many states."""

    states: int

    def summary(self, step: Step, start: Array, through: Through) -> Array:
        return jax.vmap(lambda one: through(step, one))(jnp.arange(self.states).astype(start.dtype))

    def then(self, first: Array, second: Array) -> Array:
        return second[unsigned(first)]

    def apply(self, summary: Array, start: Array) -> Array:
        return summary[unsigned(start)]


@dataclass(frozen=True)
class Weights(_Composable):
    """The memory is non-negative weights, or their `logs`. The step multiplies them by a matrix,
    and divides by a linear function of them, whose log `log_divisor(t, memory)` gives.

    A summary holds, for each unit vector, the weights that it ends as and its log divisors' sum.
    """

    log_divisor: Callable[[Array, Any], Float[Array, ""]]
    logs: bool = False

    def summary(self, step: Step, start: Any, through: Through) -> tuple[Array, Array]:
        flat, unflatten = ravel_pytree(start)

        def tracked(t: Array, carry: tuple[Any, Array]) -> tuple[Any, Array]:
            return step(t, carry[0]), carry[1] + self.log_divisor(t, carry[0])

        def run(unit: Array) -> tuple[Array, Array]:
            memory, total = through(tracked, (unflatten(unit), jnp.zeros((), flat.dtype)))
            return ravel_pytree(memory)[0], total

        units = jnp.eye(len(flat), dtype=flat.dtype)
        return self._tidy(*jax.vmap(run)(jnp.log(units) if self.logs else units))

    def then(self, first: tuple, second: tuple) -> tuple[Array, Array]:
        ends, totals = jax.vmap(self._carry, (None, 0))(second, first[0])
        return self._tidy(ends, first[1] + totals)

    def apply(self, summary: tuple, start: Any) -> Any:
        flat, unflatten = ravel_pytree(start)
        return unflatten(self._carry(summary, flat)[0])

    def _carry(self, summary: tuple, weights: Array) -> tuple[Array, Array]:
        ends, totals = summary
        shares = totals + (weights if self.logs else jnp.log(weights))
        shares -= (total := jax.nn.logsumexp(shares))
        if self.logs:
            return jax.nn.logsumexp(shares[:, None] + ends, axis=0), total
        return (jnp.exp(shares)[:, None] * ends).sum(axis=0), total

    def _tidy(self, ends: Array, totals: Array) -> tuple[Array, Array]:
        """A unit vector that the data rule out has divided zero by zero, and counts for nothing."""
        possible = totals > -jnp.inf
        return jnp.where(possible[:, None], ends, 0.0), jnp.where(possible, totals, -jnp.inf)


@dataclass(frozen=True)
class Forgetful(Form):
    """Only an approximation: each block runs on from the start this many blocks before it."""

    blocks: int

    def starts(self, step: Step, start: Any, each_block: EachBlock) -> Any:
        def further(_: Array, starts: Any) -> Any:
            return _shifted(start, each_block(lambda through, own: through(step, own), starts))

        return lax.fori_loop(0, self.blocks, further, each_block(lambda _: start))


def _shifted(start: Any, ends: Any) -> Any:
    return jax.tree.map(lambda first, rest: jnp.concatenate([first[None], rest[:-1]]), start, ends)
