"""What a model offers if its posterior is exact."""

from typing import Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import Float, Int

from jaxregimes.protocol.types import (
    Data,
    Description,
    Future,
    Hyper,
    Prediction,
    State,
    Table,
    Values,
)


class OneStep(NamedTuple):
    """The law of each known value given those before it, with all states summed out."""

    dates: Int[np.ndarray, " known"]
    mean: Float[np.ndarray, " known"]
    sd: Float[np.ndarray, " known"]
    log_density: Float[np.ndarray, " known"]
    pit: Float[np.ndarray, " known"]  # the probability of less, and half that of a tie


class Solution(Protocol):
    """An exact posterior on one series, given any shared parameters."""

    @property
    def log_evidence(self) -> float: ...

    def lost_probability(self, states: State) -> float:
        """The sum over dates of the break probability that pruning moved, given its own draws."""

    def draw(self, rng: np.random.Generator, count: int, last_only: bool = False) -> State:
        """Independent states, stacked. With `last_only`, they serve only to forecast."""

    def shared_laws(self, rng: np.random.Generator, states: State) -> tuple[np.ndarray, np.ndarray]:
        """The means and precisions of the shared parameters, given the rest of each state."""

    def break_probability(self) -> Values: ...

    def changed_within(self, k: int) -> float: ...

    def filtered_starts(self, labels: Int[np.ndarray, " dates"]) -> Table:
        """For each date, given the data up to it, the law of the label of its segment's start."""

    def one_step(self, later: Data | None = None) -> OneStep:
        """Of the series, or of the one further date that `later` has."""


class Solver(Protocol):
    """A model's exact posterior, and its view of stacked states, in NumPy.

    Such a model reads `Data.times`, and passes over missing values instead of sampling them. Its
    *shared* parameters, of which there may be none, are those that it must be given to be solved.
    """

    @property
    def group(self) -> str:
        """The name of its one group."""

    def hyperparameters(
        self, y: Values | None, exog: Table | None, times: Values | None
    ) -> Hyper: ...

    def annotate(self, data: Data, hyper: Hyper) -> Data:
        """With any outliers marked, or an `InputError` for values that the model cannot explain."""

    def shared_prior(self, hyper: Hyper) -> tuple[np.ndarray, float]:
        """A first guess at them, and the sd of their independent normal priors about zero."""

    def shared_in(self, states: State) -> np.ndarray: ...

    def solve(self, data: Data, hyper: Hyper, shared: np.ndarray, earlier: Any = None) -> Solution:
        """An `earlier` solution under the same prior saves the work on the dates in common."""

    def given_shared(
        self, rng: np.random.Generator, states: State, shared: np.ndarray, data: Data, hyper: Hyper
    ) -> State:
        """Each state with these shared parameters, and its segments' own drawn again."""

    def describe(self, states: State, data: Data, hyper: Hyper) -> Description: ...

    def forecast(
        self,
        rng: np.random.Generator,
        states: State,
        sources: Int[np.ndarray, " futures"],
        data: Data,
        hyper: Hyper,
        horizon: int,
        as_before: bool = False,
    ) -> Future:
        """A future from each of the states that `sources` lists. With `as_before`, its breaks come
        just as often as that state's did, which may be never."""

    def one_step(
        self, rng: np.random.Generator, states: State, data: Data, hyper: Hyper
    ) -> Prediction:
        """Stacked over the draws, and given each one up to the date before."""

    def fill_gaps(
        self, rng: np.random.Generator, states: State, data: Data, hyper: Hyper
    ) -> Float[np.ndarray, "draws gaps"]: ...

    def bytes_needed(self, dates: int, draws: int) -> int: ...
