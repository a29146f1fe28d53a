"""How a chain's transition matrix varies from date to date, if it does.

These parts work on a state with the fields `paths`, `laws` (stacked over chains), `slopes` and
`stays`. Each owns the field that it needs, and the other stays None.
"""

from collections import OrderedDict
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxregimes.distributions.chains import Vary, other_states, tilt
from jaxregimes.kernels.numerics.small import select
from jaxregimes.kernels.paths.klaassen import Aftermath
from jaxregimes.kernels.transitions import coupled_chains, covariate_logit
from jaxregimes.models.core.chains import Chain, simplex
from jaxregimes.models.parts.regimes import Regimes
from jaxregimes.protocol import Count, Data, Hyper, Scalar, State
from jaxregimes.runtime.lazy import lazy

numpyro = lazy("numpyro")
dist = lazy("numpyro.distributions")

Moves = Float[Array, "*dates states states"]  # logs; one matrix, or one for each date
Exog = Float[Array, "dates columns"]


@dataclass(frozen=True)
class FixedTransitions:
    """Each chain has one matrix, and the chains are independent."""

    def program(self, group: str, earlier: list[Array], exog: Any, hyper: Hyper) -> Vary | None:
        """The piece of the program that makes one group's matrix vary, given `earlier` paths."""
        return None

    def sites(self, state: State, groups: tuple[str, ...]) -> dict[str, Array]:
        return {}

    def draw_prior(self, key: PRNGKeyArray, state: State) -> State:
        return state

    def start(self, key: PRNGKeyArray, state: State) -> State:
        return state

    def update(
        self, keys: PRNGKeyArray, chain: Chain, state: State, data: Data, hyper: Hyper
    ) -> State:
        """Leave the posterior of the chains' laws invariant, given the paths. A key per chain."""

        def one(row: tuple) -> Any:
            key, law, path, numbers = row
            return chain.update(key, law, path, data.n, numbers)

        return state._replace(laws=lax.map(one, (keys, state.laws, state.paths, hyper.chains)))

    def describe(self, state: State, chain: int, hyper: Hyper) -> OrderedDict[str, Array] | None:
        """What each regime has to report about its moves."""
        return None

    def moves(self, regimes: Regimes, chain: int, exog: Exog) -> Moves:
        """Into the sample's dates."""
        return regimes.log_transition[chain]

    def moves_after(
        self, regimes: Regimes, chain: int, exog: Exog, n: Count, leader: Array | None
    ) -> Moves:
        """Into the dates after the first `n`, on which the first chain follows `leader`."""
        return self.moves(regimes, chain, exog)

    def aftermath(self, regimes: Regimes, chain: int) -> Aftermath | None:
        """How the other chains' prior depends on this one's path."""
        return None

    def exempt(self, regimes: Regimes, chain: int) -> Bool[Array, " capacity"] | None:
        """The dates into which this chain does not move by its usual matrix."""
        return None

    def log_linked(
        self, regimes: Regimes, chain: int, path: Int[Array, " capacity"], data: Data
    ) -> Scalar | float:
        """The log probability of all chains' exempt moves were this chain to follow `path`, up to
        a constant."""
        return 0.0


@dataclass(frozen=True)
class CovariateTransitions(FixedTransitions):
    """The odds of each move are log-linear in the last columns of exog (Filardo 1994)."""

    names: tuple[str, ...]
    slope_scale: float
    states: int

    def program(self, group: str, earlier: list[Array], exog: Any, hyper: Hyper) -> Vary:
        covariates = self._covariates((exog - hyper.exog.centres) / hyper.exog.scales)
        slopes = numpyro.sample(f"{group}_slopes", self._law)
        return lambda transition, _: jnp.exp(tilt(jnp.log(transition), slopes, covariates))

    def sites(self, state: State, groups: tuple[str, ...]) -> dict[str, Array]:
        return {f"{group}_slopes": own for group, own in zip(groups, state.slopes, strict=True)}

    def draw_prior(self, key: PRNGKeyArray, state: State) -> State:
        return state._replace(slopes=self._law.sample(key, (len(state.paths),)))

    def start(self, key: PRNGKeyArray, state: State) -> State:
        return state._replace(slopes=self.draw_prior(key, state).slopes / 10)

    def update(
        self, keys: PRNGKeyArray, chain: Any, state: State, data: Data, hyper: Hyper
    ) -> State:
        covariates = self._covariates(data.exog_from(0, data.capacity))

        def one(row: tuple) -> tuple:
            key, law, slopes, path, numbers = row
            prior = chain.concentration(numbers), self.slope_scale
            return covariate_logit.update(key, law, slopes, path, covariates, data.n, *prior)

        laws, slopes = lax.map(one, (keys, state.laws, state.slopes, state.paths, hyper.chains))
        return state._replace(laws=laws, slopes=slopes)

    def describe(self, state: State, chain: int, hyper: Hyper) -> OrderedDict[str, Array]:
        """The slope of each regime's log odds of staying, at the covariates' means."""
        logs = state.laws.log_transition[chain]
        exits = jax.nn.softmax(jnp.take_along_axis(logs, other_states(self.states), axis=1))
        scales = self._covariates(hyper.exog.scales[None])
        slopes = -(exits[:, :, None] * state.slopes[chain]).sum(axis=1) / scales
        return OrderedDict(zip((f"stay_slope_{n}" for n in self.names), slopes.T, strict=True))

    def moves(self, regimes: Regimes, chain: int, exog: Exog) -> Moves:
        return tilt(regimes.log_transition[chain], regimes.slopes[chain], self._covariates(exog))

    @property
    def _law(self) -> Any:
        shape = (self.states, self.states - 1, len(self.names))
        return dist.Normal(jnp.zeros(shape), self.slope_scale).to_event(3)

    def _covariates(self, exog: Exog) -> Exog:
        return exog[:, -len(self.names) :]


_LEADER, _FOLLOWER = 0, 1


@dataclass(frozen=True)
class CoupledTransitions(FixedTransitions):
    """For `window` dates from each change in the first chain, the second has other probabilities
    of staying (Carpantier and Dufays 2014, section 3.1)."""

    window: int

    def program(self, group: str, earlier: list[Array], exog: Any, hyper: Hyper) -> Vary | None:
        def vary(transition: Array, rows: Array) -> Array:
            away = jnp.where(jnp.eye(len(rows), dtype=bool), 0.0, rows).sum(axis=1)
            law = dist.Dirichlet(jnp.column_stack([jnp.diag(rows), away])).to_event(1)
            coupled = coupled_chains.log_matrix(jnp.log(numpyro.sample("coupled_stays", law)))
            recent = self._recent(earlier[_LEADER])
            return jnp.where(recent[:, None, None], jnp.exp(coupled), transition)

        return vary if earlier else None

    def sites(self, state: State, groups: tuple[str, ...]) -> dict[str, Array]:
        return {"coupled_stays": simplex(state.stays)}

    def draw_prior(self, key: PRNGKeyArray, state: State) -> State:
        return state._replace(stays=coupled_chains.draw_prior(key, select(state.laws, _FOLLOWER)))

    def start(self, key: PRNGKeyArray, state: State) -> State:
        states = state.laws.log_initial.shape[1]
        return state._replace(stays=jnp.tile(jnp.log(jnp.array([0.9, 0.1])), (states, 1)))

    def update(
        self, keys: PRNGKeyArray, chain: Chain, state: State, data: Data, hyper: Hyper
    ) -> State:
        leader_key, follower_key = keys
        leader_path, follower_path = state.paths
        leader = chain.update(
            leader_key,
            select(state.laws, _LEADER),
            leader_path,
            data.n,
            select(hyper.chains, _LEADER),
        )
        follower, stays = coupled_chains.update(
            follower_key,
            select(state.laws, _FOLLOWER),
            follower_path,
            self._recent(leader_path),
            data.n,
            select(hyper.chains, _FOLLOWER),
        )
        laws = jax.tree.map(lambda *both: jnp.stack(both), leader, follower)
        return state._replace(laws=laws, stays=stays)

    def describe(self, state: State, chain: int, hyper: Hyper) -> OrderedDict[str, Array] | None:
        if chain == _LEADER:
            return None
        return OrderedDict(coupled_stay_probability=jnp.exp(state.stays[:, 0]))

    def moves(self, regimes: Regimes, chain: int, exog: Exog) -> Moves:
        if chain == _LEADER:
            return regimes.log_transition[chain]
        return self._follow(regimes, self._recent(regimes.paths[_LEADER]))

    def moves_after(
        self, regimes: Regimes, chain: int, exog: Exog, n: Count, leader: Array | None
    ) -> Moves:
        if leader is None:
            return regimes.log_transition[chain]
        earlier = regimes.paths[_LEADER, jnp.maximum(n - self.window + jnp.arange(self.window), 0)]
        recent = self._recent(jnp.concatenate([earlier, leader]))
        return self._follow(regimes, recent[self.window :])

    def aftermath(self, regimes: Regimes, chain: int) -> Aftermath | None:
        return Aftermath(self._gains(regimes), self.window) if chain == _LEADER else None

    def exempt(self, regimes: Regimes, chain: int) -> Bool[Array, " capacity"] | None:
        return None if chain == _LEADER else self._recent(regimes.paths[_LEADER])

    def log_linked(
        self, regimes: Regimes, chain: int, path: Int[Array, " capacity"], data: Data
    ) -> Scalar:
        if chain == _LEADER:
            recent, terms = self._recent(path), self._gains(regimes)
        else:
            recent = self._recent(regimes.paths[_LEADER])
            terms = coupled_chains.log_matrix(regimes.stays)[jnp.roll(path, 1), path]
        return jnp.where(recent & data.observed, terms, 0.0).sum()

    def _recent(self, leader: Int[Array, " dates"]) -> Bool[Array, " dates"]:
        return coupled_chains.recently_changed(leader, self.window)

    def _gains(self, regimes: Regimes) -> Float[Array, " capacity"]:
        usual, path = regimes.log_transition[_FOLLOWER], regimes.paths[_FOLLOWER]
        return coupled_chains.gains(regimes.stays, usual, path)

    def _follow(self, regimes: Regimes, recent: Bool[Array, " dates"]) -> Moves:
        coupled, usual = coupled_chains.log_matrix(regimes.stays), regimes.log_transition[_FOLLOWER]
        return jnp.where(recent[:, None, None], coupled[None], usual[None])
