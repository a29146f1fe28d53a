"""Earlier draws as *guides*: the components of the independence proposal that a model leaps by."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Int

from jaxregimes.protocol import Data, Hyper, Sampled, State
from jaxregimes.runtime.compiled import compiled
from jaxregimes.runtime.lanes import over_lanes

_GUIDES = (24, 128)  # the fewest and the most
_GUIDE_DATES = 180_000  # a guide has a table of dates by states
_ALIGNMENT = 64  # bytes


def guide_count(data: Data) -> int:
    return int(np.clip(_GUIDE_DATES // data.capacity, *_GUIDES))


def spread_over(kinds: Int[np.ndarray, "draws features"], count: int) -> Int[np.ndarray, " count"]:
    """Evenly spaced draws of each kind, in number as the root of the kind's share. A rare mode
    needs more than its share, or a chain that fell into it would stay."""
    _, kind, sizes = np.unique(kinds, axis=0, return_inverse=True, return_counts=True)
    order = np.argsort(kind.ravel(), kind="stable")
    totals = np.cumsum(sizes[kind.ravel()[order]] ** -0.5)
    return order[np.searchsorted(totals, totals[-1] * (np.arange(count) + 0.5) / count)]


def with_guides(model: Sampled, states: State, data: Data, hyper: Hyper) -> Data:
    guides = _guides(model, states, data._replace(guides=None), hyper)
    last = jax.tree.map(lambda leaf: _aligned(np.moveaxis(leaf, 0, -1)), guides)
    return data._replace(guides=last)


def _aligned(array: np.ndarray) -> np.ndarray:
    """A copy that XLA reads in place. It would copy any other, some 20 MB, in every call."""
    memory = np.empty(array.nbytes + _ALIGNMENT, np.uint8)
    copy = np.ndarray(array.shape, array.dtype, memory, -memory.ctypes.data % _ALIGNMENT)
    copy[...] = array
    return copy


@compiled
def _guides(model: Sampled, states: State, data: Data, hyper: Hyper) -> Any:
    return over_lanes(lambda state: model.guide(state, data, hyper), states, dates=data.capacity)
