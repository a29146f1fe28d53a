"""One draw of a switching VAR, and the law that it gives each date."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int, Int8

from jaxregimes.kernels.vector.regression import log_density
from jaxregimes.models.parts.chains import Law
from jaxregimes.models.parts.layout import NO_CHAIN, Switching, build_layout
from jaxregimes.models.vector.panel import Filled, Table, completed, lagged
from jaxregimes.models.vector.var.prior import VARHyper
from jaxregimes.protocol import Data

States = Sequence[Int[Array, "#dates"]] | Int[Array, "chains dates"]  # of each chain


@dataclass(frozen=True)
class Owners:
    """The number of the chain that drives each part."""

    groups: tuple[str, ...]
    intercepts: int
    lags: int
    covariance: int

    @classmethod
    def of(cls, switching: Switching, p: int) -> "Owners":
        layout = build_layout(switching, ["intercept", "ar"] if p else ["intercept"], (), True)
        first, last = layout.term_owners[0], layout.term_owners[-1]
        return cls(layout.groups, first, last, layout.variance_owner)


def states_of(owner: int, states: States) -> Int[Array, "#dates"]:
    return jnp.zeros(1, jnp.int32) if owner == NO_CHAIN else jnp.asarray(states[owner], jnp.int32)


class Sample(NamedTuple):
    """The standardised series, with their gaps filled."""

    y: Table
    lags: Float[Array, "dates+1 lags"]  # the last row comes before the date after the padding


class VARState(NamedTuple):
    """On standardised data. A constant part has one state."""

    laws: Law  # stacked over the chains
    paths: Int8[Array, "chains capacity"]
    intercepts: Float[Array, "#states columns"]
    lags: Float[Array, "#states lags columns"]
    roots: Float[Array, "#states columns columns"]  # of the precisions
    filled: Filled

    def sample(self, data: Data, hyper: VARHyper) -> Sample:
        whole = jnp.concatenate([data.presample, completed(self.filled, data)])
        whole, p = hyper.units.standard(whole), len(data.presample)
        return Sample(whole[p:], lagged(whole, p).reshape(data.capacity + 1, p * whole.shape[1]))

    def means(self, owners: Owners, states: States, lags: Float[Array, "#dates lags"]) -> Any:
        coefficients = self.lags[states_of(owners.lags, states)]
        return self.intercepts[states_of(owners.intercepts, states)] + (
            lags[:, :, None] * coefficients
        ).sum(axis=1)

    def errors(self, owners: Owners, states: States, sample: Sample) -> Table:
        return sample.y - self.means(owners, states, sample.lags[:-1])

    def log_densities(self, owners: Owners, states: States, sample: Sample) -> Array:
        roots = self.roots[states_of(owners.covariance, states)]
        return log_density(self.errors(owners, states, sample), roots)
