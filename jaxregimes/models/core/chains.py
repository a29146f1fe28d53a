"""The laws a regime path can follow, behind one interface, for models to build on."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxregimes.distributions.chains import Vary, change_point_chain, change_point_law, finite_chain
from jaxregimes.distributions.sticky_hdp import StickyHDPHyper, sticky_hdp_chain
from jaxregimes.kernels.numerics.small import choose
from jaxregimes.kernels.paths.chain_path import count_transitions
from jaxregimes.kernels.transitions import finite_markov, hdp_given_path, sticky_hdp
from jaxregimes.kernels.transitions.finite_markov import Transitions
from jaxregimes.kernels.transitions.sticky_hdp import StickyHDP
from jaxregimes.protocol import Count, Hyper, Scalar
from jaxregimes.runtime.lazy import lazy

numpyro = lazy("numpyro")

MAX_REGIMES = 100  # paths are stored as int8
_MOST_SEARCHED, _MOST_SEARCHED_OF_MANY = 10, 5

Law = Any  # a named tuple with at least `log_initial` and `log_transition`
Counts = Float[np.ndarray, "few few paths"]
Each = Int[np.ndarray, " paths"]
Chances = Float[np.ndarray, "few paths"]


@dataclass(frozen=True)
class Chain(ABC):
    states: int
    scalar_sites: ClassVar[tuple[str, ...]] = ()  # the label-free ones, worth reporting
    exchangeable: ClassVar[bool] = True  # or are the states visited in their order?
    unbounded: ClassVar[bool] = False  # whether `states` only caps a number meant to be free
    sized: ClassVar[bool] = False  # whether its law has a `size`: how many states it can visit

    @abstractmethod
    def program(
        self, name: str, hyper: Hyper, length: int, vary: Vary | None = None
    ) -> Int[Array, " length"]:
        """Sample the law's sites and `{name}_path`, and return the path."""

    @abstractmethod
    def sites(self, law: Law) -> dict[str, Array]:
        """The law as the program's sites, without the chain's name."""

    @abstractmethod
    def law_at(self, sites: dict[str, Array]) -> Law:
        """The inverse of `sites`."""

    def counted(self, law: Law, held: Bool[Array, " states"]) -> Bool[Array, " states"]:
        """The states that count as regimes, given those that hold a date."""
        return held

    @abstractmethod
    def draw_prior(self, key: PRNGKeyArray, hyper: Hyper) -> Law: ...

    @abstractmethod
    def update(
        self, key: PRNGKeyArray, law: Law, path: Int[Array, " dates"], n: Count, hyper: Hyper
    ) -> Law:
        """A move that leaves the law's posterior given the path invariant."""

    @abstractmethod
    def start(self, uniforms: Float[Array, " dates"], n: Count, hyper: Hyper) -> tuple[Law, Array]:
        """A law and a path for a chain to begin from. The first sweep redraws the law."""

    def propose_law(
        self,
        key: PRNGKeyArray,
        given: Law,
        near: Law,
        path: Int[Array, " dates"],
        n: Count,
        hyper: Hyper,
        draw: Bool[Array, ""],
    ) -> tuple[Law, Scalar]:
        """A law for this path from nearly its conditional, if `draw`, or else the `given` one; and
        the log prior of the path and the law over the proposal. The path stands for all that differ
        from it by their labels. `update` must follow before the matrix is used."""
        raise NotImplementedError

    @property
    def leaping_states(self) -> int:
        """The most sets of coefficients that a leap can come from or go to."""
        return self.states

    @property
    def searched_states(self) -> int:
        """The most that a search for modes tells apart."""
        return min(self.states, _MOST_SEARCHED)

    def next_chances(self, hyper: Hyper, counts: Counts, state: Each, used: Each) -> Chances:
        """For a search: the law of each path's next state given its counts so far, with the chain's
        own law integrated out. States are numbered as they appear, and `used` stands for all new
        ones."""
        raise NotImplementedError

    def path_through(self, levels: Int[np.ndarray, " dates"]) -> Int[np.ndarray, " dates"]:
        """A path that this chain can take, with its changes where these levels have theirs."""
        return levels.clip(0, self.states - 1)

    def stretches(self, uniforms: Float[Array, " dates"], n: Count, count: Scalar | int) -> Array:
        """A path through `count` states in turn, which last roughly equally long."""
        order = jnp.arange(1, self.states)
        jitter = jnp.resize(uniforms, (self.states - 1,)) - 0.5
        starts = jnp.where(order < count, n * (order + jitter / 2) / count, jnp.inf)
        return (jnp.arange(len(uniforms))[:, None] >= starts[None, :]).sum(axis=1)


@dataclass(frozen=True)
class StickyHDPChain(Chain):
    scalar_sites = ("diversity", "concentration", "stickiness")
    unbounded = True

    def program(
        self, name: str, hyper: StickyHDPHyper, length: int, vary: Vary | None = None
    ) -> Int[Array, " length"]:
        return sticky_hdp_chain(name, hyper, self.states, length, vary)

    def sites(self, law: StickyHDP) -> dict[str, Array]:
        return {
            "diversity": law.diversity,
            "concentration": law.concentration,
            "stickiness": 1 - law.looseness,
            "weights": simplex(law.log_initial),
            "transition": simplex(law.log_transition),
        }

    def law_at(self, sites: dict[str, Array]) -> StickyHDP:
        looseness = jnp.maximum(
            1 - sites["stickiness"], jnp.finfo(sites["stickiness"].dtype).epsneg
        )
        logs = jnp.log(sites["weights"]), jnp.log(sites["transition"])
        return StickyHDP(sites["diversity"], sites["concentration"], looseness, *logs)

    def draw_prior(self, key: PRNGKeyArray, hyper: StickyHDPHyper) -> StickyHDP:
        return sticky_hdp.draw_prior(key, hyper, self.states)

    def update(
        self, key: PRNGKeyArray, law: StickyHDP, path: Array, n: Count, hyper: StickyHDPHyper
    ) -> StickyHDP:
        return sticky_hdp.update(key, law, path, n, hyper)

    def start(self, uniforms: Array, n: Count, hyper: StickyHDPHyper) -> tuple[StickyHDP, Array]:
        law = StickyHDP(
            hyper.diversity_shape * hyper.diversity_scale,
            hyper.concentration_shape * hyper.concentration_scale,
            hyper.leave / (hyper.stay + hyper.leave),
            *_placeholder(self.states),
        )
        count = 1 + jnp.floor(uniforms[-1] * min(self.states, 4))
        return law, self.stretches(uniforms, n, count)

    def propose_law(
        self,
        key: PRNGKeyArray,
        given: Law,
        near: Law,
        path: Array,
        n: Count,
        hyper: Hyper,
        draw: Array,
    ) -> tuple[Law, Scalar]:
        counts, first = count_transitions(path, n, self.states)[0], path[0]
        proposal = hdp_given_path.law_proposal(counts, first, near)
        law = choose(draw, hdp_given_path.draw_law(key, proposal, given, hyper), given)
        weight = hdp_given_path.log_prior_over_proposal(proposal, law, hyper)
        weight += sticky_hdp.log_path_prior(law, counts, first)
        return law, weight + log_labellings(counts, first, self.states)

    @property
    def leaping_states(self) -> int:
        return min(self.states, _MOST_SEARCHED_OF_MANY + 1)

    @property
    def searched_states(self) -> int:
        return min(self.states, _MOST_SEARCHED_OF_MANY)

    def next_chances(
        self, hyper: StickyHDPHyper, counts: Counts, state: Each, used: Each
    ) -> Chances:
        """Roughly: each kind of move is one table, and the hyperparameters follow their number."""
        labels, row = np.arange(len(counts))[:, None], _row(counts, state)
        tables = ((counts > 0) & (labels != labels.T)[..., None]).sum(axis=0)
        kinds, diversity = tables.sum(axis=0), hyper.diversity_shape * hyper.diversity_scale / 2
        shares = np.where(labels == used, self.states - used, labels < used) / self.states
        weights = (tables + (labels == 0) + diversity * shares) / (kinds + 1 + diversity)
        concentration = (hyper.concentration_shape + kinds / 2) * hyper.concentration_scale
        looseness = (hyper.leave + kinds) / (hyper.stay + hyper.leave + kinds)
        prior = concentration * (looseness * weights + (1 - looseness) * (labels == state))
        return (prior + row) / (concentration + row.sum(axis=0))


class TransitionHyper(NamedTuple):
    stay: Scalar
    leave: Scalar


@dataclass(frozen=True)
class FiniteChain(Chain):
    """Dirichlet rows, with `leave` spread evenly over the other states, and a stationary start."""

    def program(
        self, name: str, hyper: TransitionHyper, length: int, vary: Vary | None = None
    ) -> Int[Array, " length"]:
        return finite_chain(name, self.concentration(hyper), length, vary)

    def sites(self, law: Transitions) -> dict[str, Array]:
        return {"transition": simplex(law.log_transition)}

    def law_at(self, sites: dict[str, Array]) -> Transitions:
        return finite_markov.with_stationary_start(sites["transition"])

    def draw_prior(self, key: PRNGKeyArray, hyper: TransitionHyper) -> Transitions:
        return finite_markov.draw_rows(key, self.concentration(hyper))

    def update(
        self, key: PRNGKeyArray, law: Transitions, path: Array, n: Count, hyper: TransitionHyper
    ) -> Transitions:
        return finite_markov.update_rows(key, law, path, n, self.concentration(hyper))

    def start(self, uniforms: Array, n: Count, hyper: TransitionHyper) -> tuple[Transitions, Array]:
        expected = self.concentration(hyper) / (hyper.stay + hyper.leave)
        return finite_markov.with_stationary_start(expected), self.stretches(
            uniforms, n, self.states
        )

    def next_chances(
        self, hyper: TransitionHyper, counts: Counts, state: Each, used: Each
    ) -> Chances:
        labels, row = np.arange(len(counts))[:, None], _row(counts, state)
        shares = np.where(labels == used, self.states - used, labels < used) / (self.states - 1)
        prior = np.where(labels == state, hyper.stay, hyper.leave * shares)
        return (prior + row) / (hyper.stay + hyper.leave + row.sum(axis=0))

    def propose_law(
        self,
        key: PRNGKeyArray,
        given: Law,
        near: Law,
        path: Array,
        n: Count,
        hyper: Hyper,
        draw: Array,
    ) -> tuple[Law, Scalar]:
        counts, prior = count_transitions(path, n, self.states)[0], self.concentration(hyper)
        law = choose(draw, finite_markov.draw_rows(key, prior + counts), given)
        weight = sticky_hdp.log_dirichlet_multinomial(counts, prior).sum()
        return law, weight + law.log_initial[path[0]] + log_labellings(counts, path[0], self.states)

    def concentration(self, hyper: TransitionHyper) -> Float[Array, "states states"]:
        return jnp.where(
            jnp.eye(self.states, dtype=bool), hyper.stay, hyper.leave / (self.states - 1)
        )


@dataclass(frozen=True)
class ChangePointChain(Chain):
    exchangeable = False

    def program(
        self, name: str, hyper: TransitionHyper, length: int, vary: Vary | None = None
    ) -> Int[Array, " length"]:
        return change_point_chain(name, *hyper, self.states - 1, length)

    def sites(self, law: Transitions) -> dict[str, Array]:
        return {"stay": jnp.exp(jnp.diag(law.log_transition)[:-1])}

    def law_at(self, sites: dict[str, Array]) -> Transitions:
        return Transitions(*map(jnp.log, change_point_law(sites["stay"])))

    def draw_prior(self, key: PRNGKeyArray, hyper: TransitionHyper) -> Transitions:
        return finite_markov.draw_change_points(key, jnp.zeros(self.states - 1, int), 0, *hyper)

    def update(
        self, key: PRNGKeyArray, law: Transitions, path: Array, n: Count, hyper: TransitionHyper
    ) -> Transitions:
        dates = finite_markov.break_dates(path, n, self.states - 1)
        return finite_markov.draw_change_points(key, dates, n, *hyper)

    def start(self, uniforms: Array, n: Count, hyper: TransitionHyper) -> tuple[Transitions, Array]:
        return _placeholder(self.states), self.stretches(uniforms, n, self.states)

    def next_chances(
        self, hyper: TransitionHyper, counts: Counts, state: Each, used: Each
    ) -> Chances:
        labels, stays = np.arange(len(counts))[:, None], _row(counts, state).sum(axis=0)
        leaving = (used < self.states) * hyper.leave / (hyper.stay + hyper.leave + stays)
        return (labels == state) * (1 - leaving) + (labels == used) * leaving

    def propose_law(
        self,
        key: PRNGKeyArray,
        given: Law,
        near: Law,
        path: Array,
        n: Count,
        hyper: Hyper,
        draw: Array,
    ) -> tuple[Law, Scalar]:
        dates = finite_markov.break_dates(path, n, self.states - 1)
        none = finite_markov.log_date_prior(0 * dates, 0, *hyper)
        return given, finite_markov.log_date_prior(dates, n, *hyper) - none

    def path_through(self, levels: Int[np.ndarray, " dates"]) -> Int[np.ndarray, " dates"]:
        return super().path_through(np.cumsum(np.diff(levels, prepend=levels[0]) != 0))


@dataclass(frozen=True)
class SingleRegime(Chain):
    def program(
        self, name: str, hyper: Hyper, length: int, vary: Vary | None = None
    ) -> Int[Array, " length"]:
        return numpyro.deterministic(f"{name}_path", jnp.zeros(length, int))

    def sites(self, law: Transitions) -> dict[str, Array]:
        return {}

    def law_at(self, sites: dict[str, Array]) -> Transitions:
        return _placeholder(1)

    def draw_prior(self, key: PRNGKeyArray, hyper: Hyper) -> Transitions:
        return _placeholder(1)

    def update(self, key: PRNGKeyArray, law: Law, path: Array, n: Count, hyper: Hyper) -> Law:
        return law

    def start(self, uniforms: Array, n: Count, hyper: Hyper) -> tuple[Transitions, Array]:
        return _placeholder(1), jnp.zeros(len(uniforms), int)


def log_labellings(
    counts: Float[Array, "states states"], first: Count, size: Count | int
) -> Scalar:
    """Of the ways to give `size` labels to the states that a path with these counts visits."""
    index = jnp.arange(len(counts))
    used = (counts.any(axis=0) | (index == first)).sum()
    return jnp.where(index < used, jnp.log(size - index), 0.0).sum()


def _row(counts: Counts, state: Each) -> Chances:
    return counts[state, :, np.arange(len(state))].T


def _placeholder(states: int) -> Transitions:
    even = jax.nn.log_softmax(jnp.zeros((states, states)))
    return Transitions(even[0], even)


def simplex(logs: Float[Array, "*batch states"]) -> Float[Array, "*batch states"]:
    """Probabilities with no exact zero, where NumPyro's Dirichlet has no finite density."""
    return jnp.maximum(jnp.exp(logs), jnp.finfo(logs.dtype).tiny)
