"""The base of all models."""

from abc import abstractmethod
from typing import ClassVar

import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxregimes.protocol.sampled import Sampled
from jaxregimes.protocol.types import (
    Data,
    Hyper,
    Prediction,
    Rates,
    Schedule,
    State,
    Table,
    Values,
)


class Model(Sampled):
    """Base of all models, which are frozen dataclasses: hashable, and static under `jit`.

    To what the engines need, it adds how to prepare a series and how to report a fit.
    """

    name: ClassVar[str]  # on the command line and in saved fits
    built_in: ClassVar[bool] = True  # or a user's code, which its options cannot rebuild
    method: ClassVar[str] = "mcmc"  # the default engine
    particles: ClassVar[int] = 2048
    starts_small: ClassVar[bool] = False  # whether a default SMC run begins with half of those
    schedule: ClassVar[Schedule] = Schedule(warmup=250, draws=1000, thin=1)  # a run's first length
    lasting_regimes: ClassVar[bool] = True  # or are states mere components of a mixture?
    smooths_states: ClassVar[bool] = False  # whether it has `state_probabilities`
    several: ClassVar[bool] = False  # whether it explains a frame of series together
    takes_scenarios: ClassVar[bool] = False  # whether it has `shocked`
    reasons: ClassVar[tuple[str, ...]] = ()  # why `suggest` chose it, if it did
    interacts: ClassVar[bool] = False  # a released name, which nothing reads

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
        """If one regime is a recession, the parameter of the first group that is lowest in it."""
        return None

    @property
    def main_paths(self) -> tuple[str, ...]:
        """The parameters that a fit's figure shows, of those that vary. By default, the first."""
        return ()

    @property
    def fitted_path(self) -> str | None:
        """The parameter that a fit's figure draws over the series, if one follows it."""
        return None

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

    def check_values(self, y: Values, exog: Table | None) -> None:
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

    def move_gaps(
        self, key: PRNGKeyArray, state: State, data: Data, hyper: Hyper, fresh: bool
    ) -> tuple[State, Float[Array, " capacity"]]:
        """New values for the missing part of `data.y`, leaving their posterior invariant.

        With `fresh`, no later observation counts, and the draw must be exact.
        """
        raise NotImplementedError

    def one_step(self, key: PRNGKeyArray, state: State, data: Data, hyper: Hyper) -> Prediction:
        """What residuals, checks and ArviZ's groups are made from. A solver has its own."""
        raise NotImplementedError

    def shocked(
        self, key: PRNGKeyArray, state: State, data: Data, hyper: Hyper, shocks: Array
    ) -> Float[Array, "horizon columns"]:
        """If it `takes_scenarios`, a future as a linear function of its standard normal `shocks`.
        The key draws all the rest."""
        raise NotImplementedError

    # Released names, which no engine calls. Tempering starts from the prior itself.

    def draw_auxiliary(self, key: PRNGKeyArray, data: Data, hyper: Hyper) -> State:
        return self.draw_prior(key, data, hyper)

    def log_prior_ratio(self, state: State, data: Data, hyper: Hyper) -> float:
        return 0.0

    def interact(
        self,
        key: PRNGKeyArray,
        state: State,
        peers: State,
        data: Data,
        hyper: Hyper,
        step_sizes: Rates,
    ) -> tuple[State, Rates]:
        return state, {}
