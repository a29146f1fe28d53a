"""Recursions over the first `n` of an array's dates, each run in the way that suits its device.

A step takes a date and a memory, and gives the next memory and a row of results.

- On a CPU it is a loop to `n`.
- Under `vmap`, a bound per lane would make JAX select over every table at every step. So the loop
  covers all dates and is masked, and since a GPU launches each trip from the host, it is unrolled.
- If the lanes are too few to fill a device and the step has a `Form`, blocks of dates run side by
  side.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, UInt32

from jaxregimes.kernels.numerics.forms import Form
from jaxregimes.kernels.numerics.loops import backwards, forwards, put
from jaxregimes.kernels.numerics.small import choose
from jaxregimes.runtime.lanes import has_few_lanes, is_vmapped

Count = Int[Array, ""] | int
RowStep = Callable[[UInt32[Array, ""], Any], tuple[Any, Any]]

BLOCK = 16
UNROLL = 4


def tabulate(
    step: RowStep, start: Any, n: Count, blank: Any, form: Form | None = None, reverse: bool = False
) -> tuple[Any, Any]:
    """The last memory, and the `blank` tables with their first `n` rows filled in."""
    if not is_vmapped():

        def fill(t: Array, carry: tuple[Any, Any]) -> tuple[Any, Any]:
            memory, row = step(t, carry[0])
            return memory, jax.tree.map(lambda table, new: put(table, t, new), carry[1], row)

        return (backwards if reverse else forwards)(n, fill, (start, blank))

    dates = len(jax.tree.leaves(blank)[0])
    blocks, starts = _cut_up(step, start, n, dates, form, reverse)
    ends, rows = _scan_blocks(step, starts, n, blocks)

    def merge(table: Array, found: Array) -> Array:
        found = found.reshape(blocks.size, *table.shape[1:])[:: -1 if reverse else 1][:dates]
        return jax.vmap(choose)(jnp.arange(dates) < n, found.astype(table.dtype), table)

    return jax.tree.map(lambda leaf: leaf[-1], ends), jax.tree.map(merge, blank, rows)


def add_up(
    step: RowStep, start: Any, n: Count, dates: int, zero: Array, form: Form | None = None
) -> Array:
    """The sum of the first `n` rows, with no table of them."""

    def add(t: Array, carry: tuple[Any, Array]) -> tuple[Any, Array]:
        memory, row = step(t, carry[0])
        return memory, carry[1] + row

    if not is_vmapped():
        return forwards(n, add, (start, zero))[1]
    blocks, starts = _cut_up(step, start, n, dates, form, False)
    zeros = jnp.zeros((len(blocks), *zero.shape), zero.dtype)
    (_, totals), _ = _scan_blocks(lambda *given: (add(*given), None), (starts, zeros), n, blocks)
    return totals.sum(axis=0)


def sum_of_first(term: Callable[[Array], Float[Array, ""]], n: Count, most: int) -> Array:
    """Of terms that need no memory. A CPU works out only the first `n`."""
    if not is_vmapped():
        return forwards(n, lambda i, total: total + term(i), jnp.zeros(()))
    return jnp.where(jnp.arange(most) < n, jax.vmap(term)(jnp.arange(most)), 0.0).sum()


def running_total(terms: Float[Array, "dates ..."]) -> Float[Array, "dates ..."]:
    """`cumsum` over dates, which a CPU runs in one pass only as a loop."""
    if is_vmapped():
        return jnp.cumsum(terms, axis=0, dtype=terms.dtype)
    return lax.scan(lambda total, term: (total + term,) * 2, jnp.zeros_like(terms[0]), terms)[1]


def _cut_up(
    step: RowStep, start: Any, n: Count, dates: int, form: Form | None, reverse: bool
) -> tuple[UInt32[Array, "blocks length"], Any]:
    """The dates in the order that they are taken, and the memory before each block of them."""
    start = jax.tree.map(jnp.asarray, start)
    length = BLOCK if form and has_few_lanes() and dates > 2 * BLOCK else dates
    order = jnp.arange(-(-dates // length) * length, dtype=jnp.uint32)
    blocks = (order[::-1] if reverse else order).reshape(-1, length)

    def each_block(function: Callable[..., Any], *rows: Any) -> Any:
        def one(block: Array, *row: Any) -> Any:
            def through(step: Callable[[Array, Any], Any], carry: Any) -> Any:
                return _masked_scan(lambda *given: (step(*given), None), carry, n, block)[0]

            return function(through, *row)

        return jax.vmap(one)(blocks, *rows)

    if form is None or len(blocks) == 1 or not sum(leaf.size for leaf in jax.tree.leaves(start)):
        return blocks, each_block(lambda _: start)
    return blocks, form.starts(lambda *given: step(*given)[0], start, each_block)


def _scan_blocks(step: RowStep, starts: Any, n: Count, blocks: Array) -> tuple[Any, Any]:
    if len(blocks) > 1:
        return jax.vmap(lambda start, block: _masked_scan(step, start, n, block))(starts, blocks)
    # Without `vmap`, the lanes share each date, and so read slices instead of gathering.
    found = _masked_scan(step, jax.tree.map(lambda leaf: leaf[0], starts), n, blocks[0], UNROLL)
    return jax.tree.map(lambda leaf: leaf[None], found)


def _masked_scan(step: RowStep, start: Any, n: Count, dates: Array, unroll: int = 1) -> tuple:
    def masked(memory: Any, t: Array) -> tuple[Any, Any]:
        later, row = step(t, memory)
        return choose(t.astype(jnp.int32) < n, later, memory), row

    return lax.scan(masked, start, dates, unroll=unroll)
