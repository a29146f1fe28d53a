"""Missing values as further unknowns, for any model that can move them."""

from dataclasses import dataclass
from functools import partial
from operator import attrgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxregimes.protocol import (
    Data,
    Description,
    Filter,
    Future,
    Gaps,
    Hyper,
    Model,
    Rates,
    Sampled,
    Scalar,
    State,
    delegate,
    propose_like,
    side_key,
)

_inner = partial(delegate, "inner")


class GapState(NamedTuple):
    inner: State
    filled: Float[Array, " slots"]


def sampled_model(model: Model, data: Data) -> Sampled:
    """What the engines run on these data."""
    return model if data.gaps is None or model.solver is not None else Gapped(model)


@dataclass(frozen=True)
class Gapped(Sampled):
    """The inner model sees a complete series, and gets the keys it would get without gaps."""

    inner: Model

    lags = _inner(Model.lags)
    searches = _inner(Model.searches)
    leaps = _inner(Model.leaps)
    essentials = _inner(Model.essentials)
    loosened = _inner(Model.loosened)
    target_acceptance = property(attrgetter("inner.target_acceptance"))

    @property
    def filter(self) -> Filter | None:
        return None if (own := self.inner.filter) is None else _GappedFilter(own)

    def sites(self, state: GapState, n: int, hyper: Hyper) -> dict[str, Array]:
        return self.inner.sites(state.inner, n, hyper)

    def draw_prior(self, key: PRNGKeyArray, data: Data, hyper: Hyper) -> GapState:
        return self._fill(key, self.inner.draw_prior(key, data, hyper), data, hyper)

    def start(self, key: PRNGKeyArray, data: Data, hyper: Hyper) -> GapState:
        return GapState(self.inner.start(key, data, hyper), data.y[_gaps(data).dates])

    def log_likelihood(self, state: GapState, data: Data, hyper: Hyper) -> Array:
        return self.inner.log_likelihood(*completed(state, data), hyper)

    def sweep(
        self, key: PRNGKeyArray, state: GapState, data: Data, hyper: Hyper, step_sizes: Rates
    ) -> tuple[GapState, Rates]:
        inner, y = self.inner.move_gaps(_own_key(key), *completed(state, data), hyper, False)
        state = GapState(inner, y[_gaps(data).dates])
        inner, rates = self.inner.sweep(key, *completed(state, data), hyper, step_sizes)
        return state._replace(inner=inner), rates

    def candidates(
        self, rng: np.random.Generator, backwards: bool, base: GapState, data: Data, hyper: Hyper
    ) -> list[GapState]:
        found = self.inner.candidates(rng, backwards, base.inner, data, hyper)
        return [base._replace(inner=inner) for inner in found]

    def guide(self, state: GapState, data: Data, hyper: Hyper) -> GapState:
        return state._replace(inner=self.inner.guide(*completed(state, data), hyper))

    def propose(
        self, key: PRNGKeyArray, state: GapState, data: Data, hyper: Hyper, draw: Array
    ) -> tuple[GapState, Scalar]:
        filled, logs = propose_like(_own_key(key), data.guides.filled, state.filled, draw)
        inside = completed(state._replace(filled=filled), data)
        inner, weight = self.inner.propose(key, *inside, hyper, draw)
        return GapState(inner, filled), weight - jnp.where(
            data.missing, logs[_gaps(data).slots], 0
        ).sum()

    def advance(
        self, key: PRNGKeyArray, state: GapState, data: Data, hyper: Hyper
    ) -> tuple[GapState, Scalar]:
        """A missing value is drawn from its predictive, at a weight of one."""
        (inner, whole), gaps = completed(state, data), _gaps(data)
        slot = gaps.slots[data.n - 1]
        heard = whole._replace(temperature=jnp.where(slot >= 0, 0.0, data.temperature))
        inner, log_weight = self.inner.advance(key, inner, heard, hyper)

        def fill() -> GapState:
            newest = gaps._replace(slots=jnp.where(gaps.slots == slot, slot, -1))
            moved, y = self.inner.move_gaps(
                _own_key(key), inner, whole._replace(gaps=newest), hyper, True
            )
            return GapState(moved, state.filled.at[slot].set(y[data.n - 1]))

        return lax.cond(slot >= 0, fill, lambda: state._replace(inner=inner)), log_weight

    def describe(self, state: GapState, data: Data, hyper: Hyper) -> Description:
        return self.inner.describe(*completed(state, data), hyper)

    def state_probabilities(self, state: GapState, data: Data, hyper: Hyper) -> Array:
        return self.inner.state_probabilities(*completed(state, data), hyper)

    def forecast(
        self, key: PRNGKeyArray, state: GapState, data: Data, hyper: Hyper, horizon: int
    ) -> Future:
        return self.inner.forecast(key, *completed(state, data), hyper, horizon)

    def _fill(self, key: PRNGKeyArray, inner: State, data: Data, hyper: Hyper) -> GapState:
        cold = data._replace(settled=0 * data.n, temperature=jnp.zeros(()))
        inner, y = self.inner.move_gaps(_own_key(key), inner, cold, hyper, True)
        return GapState(inner, y[_gaps(data).dates])


@dataclass(frozen=True)
class _GappedFilter:
    """A belief keeps its state's values for the gaps so far. A new gap is left to `advance`."""

    inner: Filter

    least_dates = _inner(Filter.least_dates)
    starts_from_chain = _inner(Filter.starts_from_chain)

    def begin(self, state: GapState, data: Data, hyper: Hyper) -> GapState:
        return state._replace(inner=self.inner.begin(*completed(state, data), hyper))

    def absorb(self, belief: GapState, data: Data, hyper: Hyper) -> tuple[GapState, Scalar]:
        inner, gain = self.inner.absorb(*completed(belief, data), hyper)
        return belief._replace(inner=inner), jnp.where(data.missing[data.n - 1], jnp.nan, gain)

    def complete(
        self, key: PRNGKeyArray, state: GapState, belief: GapState, data: Data, hyper: Hyper
    ) -> GapState:
        inner = self.inner.complete(key, state.inner, *completed(belief, data), hyper)
        return state._replace(inner=inner)

    def forecast(
        self, key: PRNGKeyArray, belief: GapState, data: Data, hyper: Hyper, horizon: int
    ) -> Future:
        return self.inner.forecast(key, *completed(belief, data), hyper, horizon)

    def regimes_now(self, belief: GapState) -> dict[str, Array]:
        return self.inner.regimes_now(belief.inner)


def completed(state: GapState, data: Data) -> tuple[State, Data]:
    y = jnp.where(data.missing, state.filled[_gaps(data).slots], data.y)
    return state.inner, data._replace(y=y, guides=data.guides and data.guides.inner)


def _gaps(data: Data) -> Gaps:
    assert data.gaps is not None
    return data.gaps


def _own_key(key: PRNGKeyArray) -> PRNGKeyArray:
    return jax.random.fold_in(side_key(key), 2**29)  # the inner model may use the side key itself
