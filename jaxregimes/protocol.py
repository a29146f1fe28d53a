"""What a model offers, and all that engines, forecasts and results may ask of it.

A *state* is a pytree holding one value of everything unknown, latent paths included. *Hyper* is a
pytree of the prior's numbers. Both are traced, so neither causes recompilation. Arrays over dates
have the data's `capacity`, and their entries from `n` on mean nothing.
"""

from abc import ABC, abstractmethod
from collections import OrderedDict
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxregimes.errors import InputError

State = Any
Hyper = Any
Scalar = Float[Array, ""]
Count = Int[Array, ""]
Rates = dict[str, Scalar]
Values = Float[np.ndarray, " dates"]
Table = Float[np.ndarray, "dates columns"]

_SHORT_LENGTHS = (96, 320, 1024)


class Gaps(NamedTuple):
    """Where values are missing. Each has a slot, of which there may be spare ones."""

    dates: Int[Array, " slots"]
    slots: Int[Array, " capacity"]  # -1 where the value is known


class Data(NamedTuple):
    """A padded series, and how much of it the target distribution has absorbed.

    The first `settled` observations count in full, those from there up to `n` count with their
    likelihood raised to `temperature`, and the rest not at all. A missing value is one more
    unknown, so its density is part of the prior and always counts in full.
    """

    presample: Float[Array, " lags"]
    y: Float[Array, " capacity"]
    n: Count
    settled: Count
    temperature: Scalar
    exog: Float[Array, "capacity+future columns"] | None = None
    gaps: Gaps | None = None
    # Within a sweep, the factors on each date's precision that make Student-t errors normal.
    scales: Float[Array, " capacity"] | None = None
    # For a model with a solver: each date as elapsed time, and the values that it sets aside.
    times: Float[Array, " capacity+future"] | None = None
    outliers: Bool[Array, " capacity"] | None = None
    # For a model that leaps: what `guide` made of some earlier draws, stacked along a last axis.
    guides: Any = None

    @property
    def capacity(self) -> int:
        return self.y.shape[0]

    @property
    def observed(self) -> Bool[Array, " capacity"]:
        return jnp.arange(self.capacity) < self.n

    @property
    def missing(self) -> Bool[Array, " capacity"]:
        return self.observed & (False if self.gaps is None else self.gaps.slots >= 0)

    @property
    def tempered(self) -> Bool[Array, " capacity"]:
        """The observations that the temperature applies to."""
        return self.observed & ~self.missing & (jnp.arange(self.capacity) >= self.settled)

    @property
    def powers(self) -> Float[Array, " capacity"]:
        """The exponent on each observation's likelihood."""
        return jnp.where(self.tempered, self.temperature, jnp.where(self.observed, 1.0, 0.0))

    @property
    def weights(self) -> Float[Array, " capacity"]:
        """The factor on each squared error."""
        return self.powers if self.scales is None else self.powers * self.scales

    def exog_from(self, first: Count | int, dates: int) -> Float[Array, "dates columns"]:
        if self.exog is None:
            return jnp.zeros((dates, 0))
        return jax.lax.dynamic_slice_in_dim(self.exog, first, dates)

    @property
    def lagged(self) -> Float[Array, "capacity lags"]:
        """Row t holds the observations before t, latest first."""
        lags = self.presample.shape[0]
        whole = jnp.concatenate([self.presample, self.y])
        columns = [whole[lags - lag : lags - lag + self.capacity] for lag in range(1, lags + 1)]
        return jnp.stack(columns, axis=1) if lags else jnp.asarray(self.y)[:, None][:, :0]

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


CONSTANT = "constant"  # the name of the group, of one state, whose parameters never switch


class Group(NamedTuple):
    """One regime chain in one draw. The labels are arbitrary."""

    path: Int[Array, " capacity"]
    active: Bool[Array, " states"]  # the states that count as regimes
    parameters: OrderedDict[str, Float[Array, " states"]]  # in the data's units
    transition: Float[Array, "states states"] | None = None
    # Where to look up each date's parameters, if they drift within a regime.
    rows: Int[Array, " capacity"] | None = None
    about_moves: OrderedDict[str, Float[Array, " states"]] | None = None  # not of the observations
    # If the states are successive segments, the time at each one's middle. Its `level` is that of
    # the middle, and moves on by any `slope`.
    middles: Float[Array, " states"] | None = None


class Description(NamedTuple):
    """One draw in the terms that results are reported in."""

    groups: OrderedDict[str, Group]
    scalars: OrderedDict[str, Scalar]  # label-free
    paths: OrderedDict[str, Float[Array, " capacity"]]  # what varies by date outside any one group


class Future(NamedTuple):
    """One simulated future, and the law of each date given enough of it to be normal, or
    Student-t if there are degrees of freedom, or else the NumPyro distribution in `law`."""

    draws: Float[Array, " horizon"]
    location: Float[Array, " horizon"]
    scale: Float[Array, " horizon"]
    degrees_of_freedom: Float[Array, " horizon"] | None = None
    law: Any = None


class Prediction(NamedTuple):
    """One draw's law of each date given those before it, with its states summed out."""

    log_density: Float[Array, " capacity"]  # of the value that came
    mean: Float[Array, " capacity"]
    below: Float[Array, " capacity"]  # the probability of less than that value
    above: Float[Array, " capacity"]  # and of more; for counts, a tie has the rest
    replicate: Float[Array, " capacity"]  # another value from that law

    def in_units(self, location: Array, scale: Scalar) -> "Prediction":
        return self._replace(
            log_density=self.log_density - jnp.log(scale),
            mean=location + scale * self.mean,
            replicate=location + scale * self.replicate,
        )


class Schedule(NamedTuple):
    """The length of one chain. Warm-up and draws are both counted in draws of `thin` sweeps."""

    warmup: int
    draws: int
    thin: int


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

    def shared_law(self, rng: np.random.Generator, state: State) -> tuple[np.ndarray, np.ndarray]:
        """The mean and precision of the shared parameters, given the rest of one state."""

    def break_probability(self) -> Values: ...

    def changed_within(self, k: int) -> float: ...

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

    def describe(self, states: State, data: Data, hyper: Hyper) -> Description: ...

    def forecast(
        self,
        rng: np.random.Generator,
        states: State,
        sources: Int[np.ndarray, " futures"],
        data: Data,
        hyper: Hyper,
        horizon: int,
    ) -> Future:
        """A future from each of the states that `sources` lists."""

    def one_step(
        self, rng: np.random.Generator, states: State, data: Data, hyper: Hyper
    ) -> Prediction:
        """Stacked over the draws, and given each one up to the date before."""

    def fill_gaps(
        self, rng: np.random.Generator, states: State, data: Data, hyper: Hyper
    ) -> Float[np.ndarray, "draws gaps"]: ...

    def bytes_needed(self, dates: int, draws: int) -> int: ...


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
    def response_group(self) -> str | None:
        """The group that drives `intercept`, `ar1`, `ma1` and so on, if one alone does."""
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
    def leaps(self) -> bool:
        """Whether it has `guide`, and its sweep makes use of `Data.guides`."""
        return False

    @property
    def solver(self) -> Solver | None:
        """For a model whose posterior needs no sampler."""
        return None

    def with_exog(self, names: tuple[str, ...]) -> "Model":
        """The model as it uses regressors of these names; unchanged if it can use none."""
        return self

    def caution(self, y: Float[np.ndarray, " dates"]) -> str | None:
        """A warning, if the series can be fitted but looks wrong for this model."""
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

    def guide(self, state: State, data: Data, hyper: Hyper) -> Any:
        """What a sweep needs to know of an earlier draw, in order to leap to its like."""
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


def program_inputs(
    model: Model, y: Float[Array, " dates"] | None, n: int, hyper: Hyper, exog: Any = None
) -> tuple[int, Hyper]:
    """How many values a program explains, and the prior's numbers."""
    if hyper is None and y is None:
        hyper = model.hyperparameters()
    elif hyper is None:
        if np.isnan(np.asarray(y, float)).any():
            raise InputError("A program needs a whole series. To sample gaps, use fit.")
        table = None if exog is None else np.asarray(exog, float).reshape(len(exog), -1)
        hyper = prior_for(model, np.asarray(y, float), table)
    return (n if y is None else len(y) - model.lags), jax.tree.map(jnp.asarray, hyper)


def prior_for(
    model: Model, y: Values, exog: Table | None = None, times: Values | None = None
) -> Hyper:
    """Units and floors come from the values that are known."""
    known = ~np.isnan(y).reshape(len(y), -1).any(axis=1)
    rows = None if exog is None else exog[: len(y)][known]
    if model.solver is None and known.all():
        return model.hyperparameters(y[known], rows)
    if model.solver is None:
        return model.hyperparameters_at(np.flatnonzero(known), y[known], rows)
    times = np.arange(float(len(y))) if times is None else times
    return model.solver.hyperparameters(y[known], rows, times[known])


def with_times(model: Model, data: Data, hyper: Hyper, times: Values, horizon: int = 0) -> Data:
    """The data as a model with a solver reads them. `times` may run on for `horizon` dates."""
    assert model.solver is not None
    padded = np.pad(times, (0, data.capacity + horizon - len(times)), mode="edge")
    return model.solver.annotate(data._replace(times=padded), hyper)  # type: ignore[arg-type]


def log_density(law: Any, value: Array) -> Array:
    """Under a NumPyro distribution; minus infinity outside its support, as at a count of 2.5."""
    typed = value.astype(int) if law.support.is_discrete else value
    return jnp.where(law.support(value), law.log_prob(typed), -jnp.inf)


def side_key(key: PRNGKeyArray) -> PRNGKeyArray:
    """A key for an optional move, apart from any that splitting or sampling from `key` uses."""
    return jax.random.fold_in(key, 2**30)


def padded_length(n: int) -> int:
    """Rounded up so that few lengths ever get compiled: three up to 1,024, then four an octave."""
    if n <= _SHORT_LENGTHS[-1]:
        return min(length for length in _SHORT_LENGTHS if length >= n)
    unit = 2 ** (n.bit_length() - 3)
    return -(-n // unit) * unit


def pad_series(
    y: Values,
    lags: int,
    capacity: int | None = None,
    exog: Table | None = None,
    gaps: int | None = None,
) -> Data:
    """The whole series at full weight.

    `exog` has a row for each value, and then for any future dates. `gaps` is how many missing
    values to leave room for, by default those that `y` has.
    """
    y, n = np.array(y, float), len(y) - lags
    capacity = capacity or padded_length(n)

    def padded(rows: np.ndarray, length: int) -> np.ndarray:
        return rows[np.minimum(np.arange(length), len(rows) - 1)]

    missing, places = np.isnan(y), None
    if gaps := int(missing.sum()) if gaps is None else gaps:
        # These values only start the chains off.
        y[missing] = np.interp(np.flatnonzero(missing), np.flatnonzero(~missing), y[~missing])
        dates, slots = np.flatnonzero(missing[lags:]), np.full(capacity, -1, np.int32)
        slots[dates] = np.arange(len(dates))
        spare = max(16, 2 ** (gaps - 1).bit_length()) - len(dates)
        places = Gaps(np.pad(dates, (0, spare)).astype(np.int32), slots)  # type: ignore[arg-type]
    fields: tuple[Any, ...] = (
        y[:lags],
        padded(y[lags:], capacity),
        np.int32(n),
        np.int32(0),
        np.float64(1),
        None if exog is None else padded(exog[lags:], capacity + len(exog) - len(y)),
        places,
    )
    return Data(*fields)
