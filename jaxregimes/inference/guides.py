"""Earlier draws as guides, by which a model's sweep can leap between the stories that they tell."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Int

from jaxregimes.protocol import Data, Hyper, Model, State
from jaxregimes.runtime.compiled import compiled
from jaxregimes.runtime.lanes import over_lanes
from jaxregimes.runtime.placement import concatenate, take

_GUIDES = (16, 128)  # the fewest and the most
_GUIDE_DATES = 180_000  # a guide has a table of dates by states


class Examples(NamedTuple):
    """Draws, and each one's kind: its number of regimes in every group."""

    states: State
    kinds: Int[np.ndarray, "draws groups"]


def choose_examples(drawn: Examples, earlier: Examples | None, capacity: int) -> Examples:
    """Evenly spaced draws of each kind, in number as the root of the kind's share. A rare story
    needs more than its share, and to be remembered, or a chain that fell into it would stay."""
    pool = drawn if earlier is None else concatenate([drawn, earlier])
    count = int(np.clip(_GUIDE_DATES // capacity, *_GUIDES))
    _, kind, sizes = np.unique(pool.kinds, axis=0, return_inverse=True, return_counts=True)
    order = np.argsort(kind.ravel(), kind="stable")
    totals = np.cumsum(sizes[kind.ravel()[order]] ** -0.5)
    return take(pool, order[np.searchsorted(totals, totals[-1] * (np.arange(count) + 0.5) / count)])


def with_guides(model: Model, states: State, data: Data, hyper: Hyper) -> Data:
    guides = _guides(model, states, data._replace(guides=None), hyper)
    last = jax.tree.map(lambda leaf: np.ascontiguousarray(np.moveaxis(leaf, 0, -1)), guides)
    return data._replace(guides=last)


@compiled
def _guides(model: Model, states: State, data: Data, hyper: Hyper) -> Any:
    return over_lanes(lambda state: model.guide(state, data, hyper), states, dates=data.capacity)
