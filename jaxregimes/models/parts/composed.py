"""A model that is a set of options, and holds the parts that those options choose."""

from abc import abstractmethod
from typing import Any

import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxregimes.protocol import (
    Data,
    Description,
    Filter,
    Future,
    Hyper,
    Model,
    Prediction,
    Rates,
    Scalar,
    State,
    Table,
    Values,
)


class Composed(Model):
    """Subclasses check their options and put `assembly` together. It does all the work."""

    @property
    @abstractmethod
    def assembly(self) -> Any:
        """A `Model` made of parts."""

    @property
    def lags(self) -> int:
        return self.assembly.lags

    @property
    def min_observations(self) -> int:
        return self.assembly.min_observations

    @property
    def exog_names(self) -> tuple[str, ...]:
        return self.assembly.exog_names

    @property
    def response_group(self) -> str | None:
        return self.assembly.response_group

    @property
    def recession_parameter(self) -> str | None:
        return self.assembly.recession_parameter

    @property
    def main_paths(self) -> tuple[str, ...]:
        return self.assembly.main_paths

    @property
    def filter(self) -> Filter | None:
        return self.assembly.filter

    @property
    def essentials(self) -> tuple[str, ...]:
        return self.assembly.essentials

    def responses(self, parameters: dict[str, np.ndarray], steps: int, orthogonal: bool) -> Any:
        return self.assembly.responses(parameters, steps, orthogonal)

    def check_values(self, y: Values, exog: Table | None) -> None:
        self.assembly.check_values(y, exog)

    def caution(self, y: Float[np.ndarray, " dates"]) -> str | None:
        return self.assembly.caution(y)

    def hyperparameters(self, y: Values | None = None, exog: Table | None = None) -> Hyper:
        return self.assembly.hyperparameters(y, exog)

    def hyperparameters_at(self, positions: np.ndarray, y: Values, exog: Table | None) -> Hyper:
        return self.assembly.hyperparameters_at(positions, y, exog)

    def program(
        self,
        y: Float[Array, " dates"] | None = None,
        n: int = 100,
        hyper: Hyper = None,
        exog: Float[Array, "dates columns"] | None = None,
    ) -> None:
        regressors = {} if exog is None else {"exog": exog}
        self.assembly.program(y, n, hyper, **regressors)

    def sites(self, state: State, n: int, hyper: Hyper) -> dict[str, Array]:
        return self.assembly.sites(state, n, hyper)

    def draw_prior(self, key: PRNGKeyArray, data: Data, hyper: Hyper) -> State:
        return self.assembly.draw_prior(key, data, hyper)

    def draw_auxiliary(self, key: PRNGKeyArray, data: Data, hyper: Hyper) -> State:
        return self.assembly.draw_auxiliary(key, data, hyper)

    def log_prior_ratio(self, state: State, data: Data, hyper: Hyper) -> Scalar:
        return self.assembly.log_prior_ratio(state, data, hyper)

    def start(self, key: PRNGKeyArray, data: Data, hyper: Hyper) -> State:
        return self.assembly.start(key, data, hyper)

    def log_likelihood(self, state: State, data: Data, hyper: Hyper) -> Float[Array, " capacity"]:
        return self.assembly.log_likelihood(state, data, hyper)

    def sweep(
        self, key: PRNGKeyArray, state: State, data: Data, hyper: Hyper, step_sizes: Rates
    ) -> tuple[State, Rates]:
        return self.assembly.sweep(key, state, data, hyper, step_sizes)

    @property
    def searches(self) -> bool:
        return self.assembly.searches

    @property
    def leaps(self) -> bool:
        return self.assembly.leaps

    def candidates(
        self, rng: np.random.Generator, backwards: bool, base: State, data: Data, hyper: Hyper
    ) -> list[State]:
        return self.assembly.candidates(rng, backwards, base, data, hyper)

    def loosened(self, hyper: Hyper, amount: float, variant: int) -> Hyper:
        return self.assembly.loosened(hyper, amount, variant)

    def propose(
        self, key: PRNGKeyArray, state: State, data: Data, hyper: Hyper, draw: Array
    ) -> tuple[State, Scalar]:
        return self.assembly.propose(key, state, data, hyper, draw)

    def guide(self, state: State, data: Data, hyper: Hyper) -> Any:
        return self.assembly.guide(state, data, hyper)

    def interact(
        self,
        key: PRNGKeyArray,
        state: State,
        peers: State,
        data: Data,
        hyper: Hyper,
        step_sizes: Rates,
    ) -> tuple[State, Rates]:
        return self.assembly.interact(key, state, peers, data, hyper, step_sizes)

    def move_gaps(
        self, key: PRNGKeyArray, state: State, data: Data, hyper: Hyper, fresh: bool
    ) -> tuple[State, Float[Array, " capacity"]]:
        return self.assembly.move_gaps(key, state, data, hyper, fresh)

    def advance(
        self, key: PRNGKeyArray, state: State, data: Data, hyper: Hyper
    ) -> tuple[State, Scalar]:
        return self.assembly.advance(key, state, data, hyper)

    def describe(self, state: State, data: Data, hyper: Hyper) -> Description:
        return self.assembly.describe(state, data, hyper)

    def one_step(self, key: PRNGKeyArray, state: State, data: Data, hyper: Hyper) -> Prediction:
        return self.assembly.one_step(key, state, data, hyper)

    def forecast(
        self, key: PRNGKeyArray, state: State, data: Data, hyper: Hyper, horizon: int
    ) -> Future:
        return self.assembly.forecast(key, state, data, hyper, horizon)
