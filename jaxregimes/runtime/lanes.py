"""Maps over *lanes*, which are chains, particles or draws, inside a compiled function.

On a CPU they run in a loop, which stays fused and lets each pay for its own number of regimes. On
an accelerator they are vmapped, and kernels ask here how to run their loops over dates.
"""

import contextvars
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec

from jaxregimes.runtime.placement import current, take

FILLING_LANES = 16_384  # with fewer, launching each step costs more than the extra work of blocks
BYTES_PER_DATE = 4000  # of a lane's working memory, in the largest built-in sweep

# How many lanes the maps around the code being traced run at once; None outside any.
_lanes: contextvars.ContextVar[int | None] = contextvars.ContextVar("lanes", default=None)


def is_vmapped() -> bool:
    return current().vmapped


def has_few_lanes() -> bool:
    """Whether a device would idle, and so can do more work in order to take fewer steps."""
    return is_vmapped() and (_lanes.get() or 1) < FILLING_LANES


def over_lanes(function: Callable[..., Any], *batched: Any, dates: int = 0) -> Any:
    """`function` on each row, sharded if there is a mesh. No more are vmapped at once than a
    device has room for, given that each works on this many `dates`."""
    where, outer, count = current(), _lanes.get(), len(jax.tree.leaves(batched)[0])
    shards = len(where.devices) if outer is None else 1
    share = -(-count // shards)
    room = where.memory // 2 // max(BYTES_PER_DATE * dates * (outer or 1), 1)
    turns = -(-share // max(room, 1)) if where.vmapped else share
    width = -(-share // turns)

    def local(rows: tuple) -> Any:
        token = _lanes.set((outer or 1) * width)
        try:
            if where.vmapped and turns == 1:
                return jax.vmap(function)(*rows)
            size = width if where.vmapped else None
            return lax.map(lambda row: function(*row), rows, batch_size=size)
        finally:
            _lanes.reset(token)

    run = local
    if shards > 1:
        mesh, lanes = Mesh(np.array(where.devices), ("lanes",)), PartitionSpec("lanes")
        run = jax.shard_map(local, mesh=mesh, in_specs=lanes, out_specs=lanes, check_vma=False)
    if (filled := shards * turns * width) == count:
        return run(batched)
    return take(run(take(batched, jnp.arange(filled) % count)), slice(count))
