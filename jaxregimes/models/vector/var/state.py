"""One draw of a switching VAR, and which chain drives each part of it."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int8

from jaxregimes.kernels.numerics.loops import unsigned
from jaxregimes.models.core.chains import Law
from jaxregimes.models.parts.layout import NO_CHAIN, Switching, build_layout
from jaxregimes.models.vector.panel import Filled


@dataclass(frozen=True)
class Owners:
    """The number of the chain that drives each part."""

    groups: tuple[str, ...]
    intercepts: int
    lags: int
    covariance: int
    slopes: int  # of the regressors

    @classmethod
    def of(cls, switching: Switching, p: int, switching_exog: bool) -> "Owners":
        terms = ["intercept", *["ar"] * (p > 0), "exog"]
        if isinstance(switching, str) and not switching_exog:
            terms.pop()
        layout = build_layout(switching, terms, (), True)
        owners = dict(zip(terms, layout.term_owners, strict=True))
        return cls(
            layout.groups,
            owners["intercept"],
            owners.get("ar", owners["intercept"]),
            layout.variance_owner,
            owners.get("exog", NO_CHAIN),
        )


def states_of(owner: int, states: Any) -> Array:
    """Of one chain, from those of all, on one date or on many."""
    return unsigned(jnp.zeros_like(states[0]) if owner == NO_CHAIN else states[owner])


class VARState(NamedTuple):
    """On standardised data. A constant part has one state."""

    laws: Law  # stacked over the chains
    paths: Int8[Array, "chains capacity"]
    intercepts: Float[Array, "#states columns"]
    lags: Float[Array, "#states lags columns"]
    roots: Float[Array, "#states columns columns"]  # of the precisions
    filled: Filled
    slopes: Float[Array, "#states regressors columns"] | Any = None
    degrees: Any = None  # of Student-t errors

    def coefficients(
        self, owners: Owners
    ) -> list[tuple[int, Float[Array, "#states rows columns"]]]:
        """The intercepts, the lags and any slopes, each with its owner."""
        parts = [(owners.intercepts, self.intercepts[:, None]), (owners.lags, self.lags)]
        return parts if self.slopes is None else [*parts, (owners.slopes, self.slopes)]

    def owned(self, owners: Owners, owner: int) -> tuple[Float[Array, "#states rows columns"], Any]:
        """One owner's coefficients, and their rows among all."""
        parts = self.coefficients(owners)
        mask = np.concatenate([np.full(part.shape[1], own == owner) for own, part in parts])
        values = jnp.concatenate([part for own, part in parts if own == owner], axis=1)
        return values, np.flatnonzero(mask)

    def with_owned(self, owners: Owners, owner: int, values: Array) -> "VARState":
        parts = []
        for own, part in self.coefficients(owners):
            if own == owner:
                part, values = jnp.split(values, [part.shape[1]], axis=1)
            parts.append(part)
        slopes = None if self.slopes is None else parts[2]
        return self._replace(intercepts=parts[0][:, 0], lags=parts[1], slopes=slopes)
