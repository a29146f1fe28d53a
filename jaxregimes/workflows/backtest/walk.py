"""Particles walking through a series, forecasting from each date before they see the next."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from scipy import special

from jaxregimes.inference import sequential
from jaxregimes.inference.annealing import ON_THE_WAY
from jaxregimes.inference.beliefs import filter_for
from jaxregimes.inference.gaps import sampled_model
from jaxregimes.inference.sequential import ParticleGroup
from jaxregimes.inference.smc import group_size
from jaxregimes.protocol import (
    RECENT,
    Data,
    Filter,
    Future,
    Group,
    Hyper,
    Model,
    Sampled,
    Schedule,
    State,
    pad_series,
    padded_length,
    prior_for,
)
from jaxregimes.runtime.compiled import Seed, as_key, compiled, make_seeds
from jaxregimes.runtime.lanes import over_lanes
from jaxregimes.runtime.lockstep import side_by_side
from jaxregimes.workflows.backtest.numbering import (
    Reference,
    by_number,
    reference_of,
    state_numbers,
)

GROUPS = 4
FUTURES = 500  # per group and origin, at least
_START = Schedule(warmup=100, draws=0, thin=4)  # of a chain whose draws become the particles


class Outlook(NamedTuple):
    """One group's view from one origin."""

    futures: Future  # a row per simulated future, a column per horizon
    weights: Float[np.ndarray, " futures"]
    # Per regime chain: P(break now), P(recent break), then P(regime of each rank).
    filtered: dict[str, Float[np.ndarray, " 2+states"]]
    log_score: float  # of the next observation
    regimes: dict[str, Float[np.ndarray, " states"]]  # per chain, numbered as in a fit


@dataclass(frozen=True)
class Walk:
    """An *origin* is the number of observations seen. Nothing computed at one reads any later."""

    model: Model
    y: Float[np.ndarray, "*shape"]  # a row per date
    first_origin: int
    horizons: tuple[int, ...]
    particles: int
    refit_every: int | None
    window: int | None
    seed: int
    exog: Float[np.ndarray, "dates columns"] | None = None  # taken as known ahead

    def fitted_at(self, origin: int) -> int:
        """The origin of the fresh fit that this one's particles descend from."""
        period = self.refit_every or len(self.y)
        return origin - (origin - self.first_origin) % period

    def first_date(self, fitted: int) -> int:
        """A rolling window reaches back past any gap in the values that it conditions on."""
        first = 0 if self.window is None else fitted - self.window
        while first and np.isnan(self.y[first : first + self.model.lags + 1]).any():
            first -= 1
        return first

    def hyper(self, origin: int) -> Hyper:
        fitted = self.fitted_at(origin)
        dates = slice(self.first_date(fitted), fitted)
        return prior_for(self.model, self.y[dates], None if self.exog is None else self.exog[dates])

    def data(self, origin: int, fitted: int) -> Data:
        """Long series are padded in doubling steps, so early dates do not pay for late ones."""
        seen, lags = self.y[self.first_date(fitted) : origin], self.model.lags
        longest = len(self.y)
        if self.window is not None:
            longest = min(longest, fitted - self.first_date(fitted) + (self.refit_every or 1))
        capacity = padded_length(longest - lags)
        capacity = min(capacity, max(2048, 2 ** (len(seen) - lags - 1).bit_length()))
        exog = None
        if self.exog is not None:
            rows = self.first_date(fitted) + np.arange(len(seen) + max(self.horizons))
            exog = self.exog[np.minimum(rows, len(self.y) - 1)]
        gapped = np.isnan(self.y).reshape(len(self.y), -1).any(axis=1)
        return pad_series(seen, lags, capacity, exog, int(gapped.sum()))

    def begin(self, origin: int, hyper: Hyper) -> tuple[list[Any], Reference]:
        """Groups that are fitted afresh, and the regimes by which theirs are to be numbered."""
        groups = side_by_side(lambda number: self._fit(origin, number, hyper), range(GROUPS))
        return groups, reference_of(groups) if self.model.lasting_regimes else {}

    def run(
        self, last: tuple[int, Any], origins: Sequence[int], hyper: Hyper, reference: Reference
    ) -> tuple[ParticleGroup, list[Outlook]]:
        """Origins must share one fit; `last` is a group's number and how earlier ones left it."""
        (number, group), fitted = last, self.fitted_at(origins[0])
        outlooks, numbered, numbers = [], None, {}
        for origin in origins:
            group = sequential.believing(group)
            before, repeats = group.population, -(-FUTURES // self._size)
            futures, now = _look(
                (group.model, group.filter, self.horizons, repeats, self.model.lasting_regimes),
                make_seeds(*self._entropy(fitted, number), 2, origin, count=1)[0],
                before.states if group.filter is None else group.beliefs,
                group.data,
                hyper,
            )
            if reference and numbered is not before.states:  # a filter seldom changes them
                numbered, numbers = before.states, state_numbers(group, reference)
            group = sequential.absorb(group, self.data(origin + 1, fitted))
            weights = special.softmax(before.log_weights)
            ranked = {name: 1 + shares.shape[1] // 2 for name, shares in now.items()}
            outlooks.append(
                Outlook(
                    futures,
                    np.repeat(weights, repeats) / repeats,
                    {name: weights @ now[name][:, :stop] for name, stop in ranked.items()},
                    group.population.log_evidence - before.log_evidence,
                    {
                        name: by_number(now[name][:, ranked[name] :], numbers[name], weights)
                        for name in now
                        if name in numbers
                    },
                )
            )
        return group, outlooks

    def snapshot(self, group: ParticleGroup) -> list[np.ndarray]:
        return sequential.snapshot(group)

    def restore(
        self, leaves: list[np.ndarray], number: int, origin: int, hyper: Hyper
    ) -> ParticleGroup:
        """The group whose snapshot was taken on reaching this origin."""
        fitted = self.fitted_at(origin - 1)
        model = sampled_model(self.model, data := self.data(origin, fitted))
        entropy, own = self._entropy(fitted, number), filter_for(model, len(self.y))
        return sequential.from_snapshot(model, data, hyper, entropy, own, leaves)

    def _fit(self, origin: int, number: int, hyper: Hyper) -> ParticleGroup:
        model = sampled_model(self.model, data := self.data(origin, origin))
        given = (model, data, hyper, self._size, self._entropy(origin, number))
        own = filter_for(model, len(self.y))
        if own and own.starts_from_chain:
            group = sequential.group_from_chain(*given, self.model.schedule)
        elif sequential.can_explore(model, self._size):
            # Tempering takes ten times the sweeps, for an evidence that no forecast needs.
            group = sequential.explore(sequential.group_from_chain(*given, _START))
        else:
            group = sequential.group_from_prior(*given, ON_THE_WAY)
        return group._replace(filter=own)

    @property
    def _size(self) -> int:
        return group_size(self.particles, GROUPS)

    def _entropy(self, fitted: int, group: int) -> tuple[int, ...]:
        return self.seed, fitted, 5, group


@compiled
def _look(
    static: tuple[Sampled, Filter | None, tuple[int, ...], int, bool],
    seed: Seed,
    states: State,
    data: Data,
    hyper: Hyper,
) -> tuple[Future, dict[str, Array]]:
    """With a filter, `states` are its beliefs."""
    model, own, horizons, repeats, lasting = static
    forecast = (own or model).forecast

    def regimes_now(state: State) -> dict[str, Array]:
        if own is not None:
            return own.regimes_now(state)
        groups = model.describe(state, data, hyper).groups.items() if lasting else ()
        return {name: _now(group, data.n) for name, group in groups if len(group.active) > 1}

    def one(keys: Array, state: State) -> tuple[Future, dict[str, Array]]:
        futures = lax.map(lambda key: forecast(key, state, data, hyper, max(horizons)), keys)
        wanted = jax.tree.map(lambda part: part[:, np.array(horizons) - 1], futures)
        return wanted, regimes_now(state)

    count = len(jax.tree.leaves(states)[0])
    futures, filtered = over_lanes(
        one, jax.random.split(as_key(seed), (count, repeats)), states, dates=data.capacity
    )
    return jax.tree.map(
        lambda part: part.reshape(count * repeats, *part.shape[2:]), futures
    ), filtered


def _now(group: Group, n: Array) -> Any:
    latest = group.path[jnp.maximum(n - 1 - jnp.arange(RECENT + 1), 0)]
    changes, ranks = latest[1:] != latest[:-1], group.ranks
    which = [jnp.arange(len(ranks)) == own for own in (ranks[latest[0]], latest[0])]
    return jnp.concatenate([changes[:1], changes.any()[None], *which]).astype(float)
