"""What a model offers, and all that engines, forecasts and results may ask of it.

A *state* is a pytree holding one value of everything unknown, latent paths included. *Hyper* is a
pytree of the prior's numbers. Both are traced, so neither causes recompilation. Arrays over dates
have the data's `capacity`, and their entries from `n` on mean nothing.
"""

from abc import ABC, abstractmethod
from collections import OrderedDict
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

State = Any
Hyper = Any
Scalar = Float[Array, ""]
Count = Int[Array, ""]
Rates = dict[str, Scalar]


class Data(NamedTuple):
    """A padded series, and how much of it the target distribution has absorbed.

    The first `settled` observations count in full, those from there up to `n` count with their
    likelihood raised to `temperature`, and the rest not at all.
    """

    presample: Float[Array, " lags"]
    y: Float[Array, " capacity"]
    n: Count
    settled: Count
    temperature: Scalar

    @property
    def capacity(self) -> int:
        return self.y.shape[0]

    @property
    def observed(self) -> Bool[Array, " capacity"]:
        return jnp.arange(self.capacity) < self.n

    @property
    def powers(self) -> Float[Array, " capacity"]:
        """The exponent on each observation's likelihood."""
        unsettled = jnp.arange(self.capacity) >= self.settled
        return jnp.where(self.observed, jnp.where(unsettled, self.temperature, 1.0), 0.0)

    @property
    def lagged(self) -> Float[Array, "capacity lags"]:
        """Row t holds the observations before t, latest first."""
        lags = self.presample.shape[0]
        whole = jnp.concatenate([self.presample, self.y])
        columns = [whole[lags - lag : lags - lag + self.capacity] for lag in range(1, lags + 1)]
        return jnp.stack(columns, axis=1) if lags else jnp.zeros((self.capacity, 0), self.y.dtype)

    @property
    def latest(self) -> Float[Array, " lags"]:
        """The lags of the first observation after the sample, latest first."""
        lags = self.presample.shape[0]
        return jnp.concatenate([self.presample, self.y])[self.n + lags - 1 - jnp.arange(lags)]

    def first(self, n: int) -> "Data":
        """With only this many observations in use."""
        return self._replace(n=np.int32(n))  # type: ignore[arg-type]

    def at(self, temperature: float) -> "Data":
        return self._replace(temperature=np.float64(temperature))  # type: ignore[arg-type]

    def standardised(self, location: Scalar, scale: Scalar) -> "Data":
        return self._replace(
            presample=(self.presample - location) / scale, y=(self.y - location) / scale
        )


class Group(NamedTuple):
    """One regime chain in one draw. The labels are arbitrary."""

    path: Int[Array, " capacity"]
    active: Bool[Array, " states"]  # the states that count as regimes
    parameters: OrderedDict[str, Float[Array, " states"]]  # in the data's units
    transition: Float[Array, "states states"] | None = None
    # Where to look up each date's parameters, if they drift within a regime.
    rows: Int[Array, " capacity"] | None = None


class Description(NamedTuple):
    """One draw in the terms that results are reported in."""

    groups: OrderedDict[str, Group]
    scalars: OrderedDict[str, Scalar]  # label-free
    paths: OrderedDict[str, Float[Array, " capacity"]]  # what varies by date outside any one group


class Future(NamedTuple):
    """One simulated future, and the law of each date given enough of it to be normal, or
    Student-t if there are degrees of freedom."""

    draws: Float[Array, " horizon"]
    location: Float[Array, " horizon"]
    scale: Float[Array, " horizon"]
    degrees_of_freedom: Float[Array, " horizon"] | None = None


class Schedule(NamedTuple):
    """The length of one chain. Warm-up and draws are both counted in draws of `thin` sweeps."""

    warmup: int
    draws: int
    thin: int


class Model(ABC):
    """Base of all models, which are frozen dataclasses: hashable, and static under `jit`."""

    name: ClassVar[str]  # on the command line and in saved fits
    method: ClassVar[str] = "mcmc"  # the default engine
    particles: ClassVar[int] = 2048
    schedule: ClassVar[Schedule] = Schedule(warmup=250, draws=1000, thin=1)  # the default run
    # The moves whose step size an engine adapts, and the acceptance rate it aims at.
    target_acceptance: ClassVar[Mapping[str, float]] = {}

    lasting_regimes: ClassVar[bool] = True  # or are states mere components of a mixture?
    smooths_states: ClassVar[bool] = False  # whether it has `state_probabilities`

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

    def caution(self, y: Float[np.ndarray, " dates"]) -> str | None:
        """A warning, if the series can be fitted but looks wrong for this model."""
        return None

    @abstractmethod
    def hyperparameters(self, y: Float[np.ndarray, " dates"] | None = None) -> Hyper:
        """The prior's numbers for this series, or for one of unit scale."""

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

    @abstractmethod
    def forecast(
        self, key: PRNGKeyArray, state: State, data: Data, hyper: Hyper, horizon: int
    ) -> Future: ...

    def _program_inputs(
        self, y: Float[Array, " dates"] | None, n: int, hyper: Hyper
    ) -> tuple[int, Hyper]:
        """How many values the program explains, and the prior's numbers."""
        if hyper is None:
            hyper = self.hyperparameters(None if y is None else np.asarray(y, float))
        return (n if y is None else len(y) - self.lags), jax.tree.map(jnp.asarray, hyper)


def pad_series(y: Float[np.ndarray, " dates"], lags: int, capacity: int | None = None) -> Data:
    """The whole series at full weight. Lengths are rounded up so that few ever get compiled."""
    n = len(y) - lags
    if capacity is None:
        unit = max(32, 2 ** (n.bit_length() - 3))
        capacity = -(-n // unit) * unit
    padded = np.pad(np.asarray(y[lags:], float), (0, capacity - n), mode="edge")
    fields: tuple[Any, ...] = (
        np.asarray(y[:lags], float),
        padded,
        np.int32(n),
        np.int32(0),
        np.float64(1),
    )
    return Data(*fields)
