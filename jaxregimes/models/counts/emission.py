"""One draw of a switching regression for counts, and the law that it gives each date."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxregimes.kernels.numerics.loops import unsigned
from jaxregimes.models.core.chains import Law
from jaxregimes.models.core.emission import Emission, Memory
from jaxregimes.models.core.paths import States
from jaxregimes.models.counts.family import CountLaw
from jaxregimes.models.parts.recurrent import Path
from jaxregimes.protocol import Count, Data, Scalar


class CountState(NamedTuple):
    law: Law
    path: Path
    own: Float[Array, "states size"]  # the intercept less its location, then any switching slopes
    shared: Float[Array, " slopes"]
    log_spread: Scalar | None  # of the root of the dispersion

    @property
    def shape(self) -> Scalar | None:
        return None if self.log_spread is None else jnp.exp(-2 * self.log_spread)


class Design(NamedTuple):
    """Dates run along the last axis, where XLA vectorises."""

    exposures: Float[Array, "..."]
    own: Float[Array, "size ..."]
    shared: Float[Array, "slopes ..."]


@dataclass(frozen=True)
class CountEmission(Emission):
    family: type[CountLaw]
    design: Callable[[Data, Any, int], Design]  # of some dates, from the first of them
    location: Scalar
    state: CountState

    def rows(self, data: Data, first: Count | int, dates: int) -> Design:
        return jax.tree.map(jnp.transpose, self.design(data, first, dates))

    def law(self, states: States, memory: Memory | None, row: Design) -> CountLaw:
        own, shared = self.state.own[unsigned(states[0])], self.state.shared
        predictor = self.location + (shared * row.shared).sum() + (own * row.own).sum()
        return self.family(predictor, row.exposures, self.state.shape)

    def along(self, path: Array, design: Design) -> CountLaw:
        """The laws of all dates."""
        predictor = jax.vmap(lambda state, row: self.law([state], None, row).predictor, (0, -1))
        return self.family(predictor(path, design), design.exposures, self.state.shape)
