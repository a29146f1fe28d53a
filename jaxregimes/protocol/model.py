"""The base of all models."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxregimes.protocol.filter import Filter
from jaxregimes.protocol.solver import Solver
from jaxregimes.protocol.types import (
    Data,
    Description,
    Future,
    Hyper,
    Prediction,
    Rates,
    Scalar,
    Schedule,
    State,
    Table,
    Values,
)


class Model(ABC):
    """Base of all models, which are frozen dataclasses: hashable, and static under `jit`."""

    name: ClassVar[str]  # on the command line and in saved fits
    built_in: ClassVar[bool] = True  # or a user's code, which its options cannot rebuild
    method: ClassVar[str] = "mcmc"  # the default engine
    particles: ClassVar[int] = 2048
    schedule: ClassVar[Schedule] = Schedule(warmup=250, draws=1000, thin=1)  # a run's first length
    # The moves whose step size an engine adapts, and the acceptance rate it aims at.
    target_acceptance: ClassVar[Mapping[str, float]] = {}

    interacts: ClassVar[bool] = False  # whether it has `interact`
    lasting_regimes: ClassVar[bool] = True  # or are states mere components of a mixture?
    smooths_states: ClassVar[bool] = False  # whether it has `state_probabilities`
    several: ClassVar[bool] = False  # whether it explains a frame of series together
    reasons: ClassVar[tuple[str, ...]] = ()  # why `suggest` chose it, if it did

    @property
    @abstractmethod
    def lags(self) -> int:
        """How many first observations the likelihood conditions on."""

    @property
    def min_observations(self) -> int:
        return self.lags + 5

    @property
    def regime_limit(self) -> tuple[str, int] | None:
        """The option that caps a number of regimes meant to be free, and its value."""
        return None

    @property
    def count_prior(self) -> Float[np.ndarray, " states"] | None:
        """The prior probability of each number of regimes, if the model states one outright."""
        return None

    @property
    def exog_names(self) -> tuple[str, ...]:
        """The columns of `Data.exog`."""
        return ()

    @property
    def exposure_names(self) -> tuple[str, ...]:
        """Those of them that are exposures or trials, and so have no coefficient."""
        return ()

    @property
    def response_group(self) -> str | None:
        """The group that drives `intercept`, `ar1`, `ma1` and so on, if one alone does."""
        return None

    @property
    def recession_parameter(self) -> str | None:
        """If one regime is a recession, the parameter of the first group that is lowest in it.
        `one_step` then gives that regime's filtered probability."""
        return None

    @property
    def main_paths(self) -> tuple[str, ...]:
        """The parameters that a fit's figure shows, of those that vary. By default, the first."""
        return ()

    @property
    def fitted_path(self) -> str | None:
        """The parameter that a fit's figure draws over the series, if one follows it."""
        return None

    @property
    def searches(self) -> bool:
        """Whether it has `candidates` and `loosened`, with which a run looks for modes first."""
        return False

    @property
    def leaps(self) -> bool:
        """Whether it has `guide` and `propose`, and its sweep makes use of `Data.guides`."""
        return False

    @property
    def solver(self) -> Solver | None:
        """For a model whose posterior needs no sampler."""
        return None

    @property
    def filter(self) -> Filter | None:
        """For long updates and backtests, if drawing each date's latent values would be noisy."""
        return None

    @property
    def essentials(self) -> tuple[str, ...]:
        """The scalars and paths on which a run's verdict rests, if not on all. The others then
        have a verdict of their own, as the structure of its states."""
        return ()

    def with_exog(self, names: tuple[str, ...]) -> "Model":
        """The model as it uses regressors of these names; unchanged if it can use none."""
        return self

    def with_columns(self, names: tuple[str, ...]) -> "Model":
        """For several series, the model with `columns`: those that it names, or else all these."""
        return self

    def responses(
        self,
        parameters: dict[str, Float[np.ndarray, "draws regimes"]],
        steps: int,
        orthogonal: bool,
    ) -> Float[np.ndarray, "steps draws regimes columns columns"]:
        """For several series, each one's response to a shock in each, from described parameters."""
        raise NotImplementedError

    def check_values(self, y: Values, exog: Table | None) -> None:  # noqa: B027
        """Raise an `InputError` for what it cannot explain. `exog` may have later rows too."""

    def caution(self, y: Float[np.ndarray, " dates"]) -> str | None:
        """A warning, if the series can be fitted but looks wrong for this model."""
        return None

    def remedy(self, check: str) -> str | None:
        """What would mend a failed check of this name, where the advice that follows from its
        options does not suit it."""
        return None

    @abstractmethod
    def hyperparameters(self, y: Values | None = None, exog: Table | None = None) -> Hyper:
        """The prior's numbers for these known values, or for a series of unit scale."""

    def hyperparameters_at(self, positions: np.ndarray, y: Values, exog: Table | None) -> Hyper:
        """The same for a series with gaps, whose known values are at these positions."""
        return self.hyperparameters(y, exog)

    @abstractmethod
    def program(
        self, y: Float[Array, " dates"] | None = None, n: int = 100, hyper: Hyper = None
    ) -> None:
        """The NumPyro program that defines the model: of `y`, or else of `n` unobserved values."""

    @abstractmethod
    def sites(self, state: State, n: int, hyper: Hyper) -> dict[str, Array]:
        """The state as values of the program's latent sites."""

    @abstractmethod
    def draw_prior(self, key: PRNGKeyArray, data: Data, hyper: Hyper) -> State:
        """An exact draw from the prior, with latent paths over the first `n` dates."""

    def draw_auxiliary(self, key: PRNGKeyArray, data: Data, hyper: Hyper) -> State:
        """An exact draw from the target at temperature zero, which a model may make easier than
        its prior. While nothing is settled, `log_prior_ratio` is tempered with the likelihood."""
        return self.draw_prior(key, data, hyper)

    def log_prior_ratio(self, state: State, data: Data, hyper: Hyper) -> Scalar:
        """The log of the prior over the auxiliary prior."""
        return jnp.zeros(())

    def start(self, key: PRNGKeyArray, data: Data, hyper: Hyper) -> State:
        """A starting point for one chain; different keys give dispersed points."""
        return self.draw_prior(key, data, hyper)

    @abstractmethod
    def log_likelihood(self, state: State, data: Data, hyper: Hyper) -> Float[Array, " capacity"]:
        """Each observation's untempered log density, given the state and earlier observations."""

    @abstractmethod
    def sweep(
        self, key: PRNGKeyArray, state: State, data: Data, hyper: Hyper, step_sizes: Rates
    ) -> tuple[State, Rates]:
        """One pass that leaves the tempered posterior invariant, and its acceptance rates."""

    def interact(
        self,
        key: PRNGKeyArray,
        state: State,
        peers: State,
        data: Data,
        hyper: Hyper,
        step_sizes: Rates,
    ) -> tuple[State, Rates]:
        """A move guided by a stack of other particles, made before each sweep under SMC."""
        return state, {}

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

    def guide(self, state: State, data: Data, hyper: Hyper) -> Any:
        """One component of the independence proposal, made from an earlier draw."""
        raise NotImplementedError

    def propose(
        self, key: PRNGKeyArray, state: State, data: Data, hyper: Hyper, draw: Bool[Array, ""]
    ) -> tuple[State, Scalar]:
        """A draw from the proposal of `data.guides`, or else `state`, and its log importance
        weight. To `draw`, `state` must come from the prior, since some hyperparameters stay."""
        raise NotImplementedError

    def move_gaps(
        self, key: PRNGKeyArray, state: State, data: Data, hyper: Hyper, fresh: bool
    ) -> tuple[State, Float[Array, " capacity"]]:
        """New values for the missing part of `data.y`, leaving their posterior invariant.

        With `fresh`, no later observation counts, and the draw must be exact.
        """
        raise NotImplementedError

    @abstractmethod
    def advance(
        self, key: PRNGKeyArray, state: State, data: Data, hyper: Hyper
    ) -> tuple[State, Scalar]:
        """Extend a state of `n - 1` dates to `n`, and give the log of its importance weight.

        The new observation counts at `data.temperature`; at zero the weight is one.
        """

    @abstractmethod
    def describe(self, state: State, data: Data, hyper: Hyper) -> Description: ...

    def state_probabilities(
        self, state: State, data: Data, hyper: Hyper
    ) -> Float[Array, "capacity states"]:
        """For a model of one group, the law of each date's state given the parameters and data."""
        raise NotImplementedError

    def one_step(self, key: PRNGKeyArray, state: State, data: Data, hyper: Hyper) -> Prediction:
        """What residuals, checks and ArviZ's groups are made from. A solver has its own."""
        raise NotImplementedError

    @abstractmethod
    def forecast(
        self, key: PRNGKeyArray, state: State, data: Data, hyper: Hyper, horizon: int
    ) -> Future: ...
