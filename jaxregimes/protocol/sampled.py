"""All that the engines know of a model."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxregimes.protocol.filter import Filter
from jaxregimes.protocol.solver import Solver
from jaxregimes.protocol.types import (
    Data,
    Description,
    Future,
    Hyper,
    Rates,
    Scalar,
    State,
)


class Sampled(ABC):
    """A tempered posterior and a sweep that leaves it invariant. It must be hashable.

    The abstract members are enough for MCMC, SMC, the evidence, updates and backtests. The others
    have defaults, and are there to make those faster or surer.
    """

    # The moves whose step size an engine adapts, and the acceptance rate it aims at.
    target_acceptance: ClassVar[Mapping[str, float]] = {}

    @property
    @abstractmethod
    def lags(self) -> int:
        """How many first observations the likelihood conditions on."""

    @abstractmethod
    def sites(self, state: State, n: int, hyper: Hyper) -> dict[str, Array]:
        """The state as values of the program's latent sites."""

    @abstractmethod
    def draw_prior(self, key: PRNGKeyArray, data: Data, hyper: Hyper) -> State:
        """An exact draw from the prior, with latent paths over the first `n` dates."""

    @abstractmethod
    def log_likelihood(self, state: State, data: Data, hyper: Hyper) -> Float[Array, " capacity"]:
        """Each observation's untempered log density, given the state and earlier observations."""

    @abstractmethod
    def sweep(
        self, key: PRNGKeyArray, state: State, data: Data, hyper: Hyper, step_sizes: Rates
    ) -> tuple[State, Rates]:
        """One pass that leaves the tempered posterior invariant, and its acceptance rates."""

    @abstractmethod
    def advance(
        self, key: PRNGKeyArray, state: State, data: Data, hyper: Hyper
    ) -> tuple[State, Scalar]:
        """Extend a state of `n - 1` dates to `n`, and give the log of its importance weight.

        The new observation counts at `data.temperature`; at zero the weight is one.
        """

    @abstractmethod
    def describe(self, state: State, data: Data, hyper: Hyper) -> Description: ...

    @abstractmethod
    def forecast(
        self, key: PRNGKeyArray, state: State, data: Data, hyper: Hyper, horizon: int
    ) -> Future: ...

    def start(self, key: PRNGKeyArray, data: Data, hyper: Hyper) -> State:
        """A starting point for one chain; different keys give dispersed points."""
        return self.draw_prior(key, data, hyper)

    @property
    def filter(self) -> Filter | None:
        """For long updates and backtests, if drawing each date's latent values would be noisy."""
        return None

    @property
    def solver(self) -> Solver | None:
        """For a model whose posterior needs no sampler."""
        return None

    @property
    def essentials(self) -> tuple[str, ...]:
        """The scalars and paths on which a run's verdict rests, if not on all. The others then
        have a verdict of their own, as the structure of its states."""
        return ()

    @property
    def searches(self) -> bool:
        """Whether it has `candidates` and `loosened`, with which a run looks for modes first."""
        return False

    def candidates(
        self, rng: np.random.Generator, backwards: bool, base: State, data: Data, hyper: Hyper
    ) -> list[State]:
        """States that may lie in different modes, the likeliest first, from a search through the
        dates in NumPy. What the search does not settle comes from `base`."""
        raise NotImplementedError

    def loosened(self, hyper: Hyper, amount: float, variant: int) -> Hyper:
        """A prior under which regimes are born more easily, as `amount` goes from zero to one.
        Successive variants favour different kinds of regime."""
        raise NotImplementedError

    @property
    def leaps(self) -> bool:
        """Whether it has `guide` and `propose`, and its sweep makes use of `Data.guides`."""
        return False

    def guide(self, state: State, data: Data, hyper: Hyper) -> Any:
        """One component of the independence proposal, made from an earlier draw."""
        raise NotImplementedError

    def propose(
        self, key: PRNGKeyArray, state: State, data: Data, hyper: Hyper, draw: Bool[Array, ""]
    ) -> tuple[State, Scalar]:
        """A draw from the proposal of `data.guides`, or else `state`, and its log importance
        weight. To `draw`, `state` must come from the prior, since some hyperparameters stay."""
        raise NotImplementedError

    def state_probabilities(
        self, state: State, data: Data, hyper: Hyper
    ) -> Float[Array, "capacity states"]:
        """For a model of one group, the law of each date's state given the parameters and data."""
        raise NotImplementedError
