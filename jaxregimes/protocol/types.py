"""What passes between a model and the rest of the package."""

from collections import OrderedDict
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

State = Any
Hyper = Any
Scalar = Float[Array, ""]
Count = Int[Array, ""]
Rates = dict[str, Scalar]
Values = Float[np.ndarray, " dates"]
Table = Float[np.ndarray, "dates columns"]


class Gaps(NamedTuple):
    """Where values are missing. Each has a slot, of which there may be spare ones."""

    dates: Int[Array, " slots"]
    slots: Int[Array, " capacity"]  # -1 where the value is known


class Cells(NamedTuple):
    """Where some of several series are missing. Each such date has a slot, and there may be spare
    ones. The model samples these values itself, and `Data.y` holds stand-ins for them."""

    dates: Int[Array, " slots"]
    slots: Int[Array, " capacity"]  # -1 where all are known
    absent: Bool[Array, "capacity columns"]
    offsets: Float[Array, "slots columns"] | None = None  # if any were taken off `Data.y`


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
    cells: Cells | None = None  # in place of `gaps`, if `y` has a column for each of several series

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

    @property
    def ranks(self) -> Int[Array, " states"]:
        """Among the regimes, by the last parameter, which is the variance or the long-run mean."""
        values = list(self.parameters.values())[-1]
        return (self.active[None, :] & (values[None, :] < values[:, None])).sum(axis=1)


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
    law: Any = None  # or a tuple, with one or None for each of several independent series
    # Several series have a column each above, and this Cholesky factor of their scale matrix.
    root: Float[Array, "horizon columns columns"] | None = None
    # Where it is known, the mean given less of the future, which is less noisy than `location`.
    expected: Float[Array, " horizon"] | None = None

    @classmethod
    def sampled(cls, draws: Any, expected: Any) -> "Future":
        """With no law but its draws."""
        return cls(draws, expected, None, expected=expected)  # type: ignore[arg-type]


class Prediction(NamedTuple):
    """One draw's law of each date given those before it, with its states summed out."""

    log_density: Float[Array, " capacity"]  # of the value that came
    mean: Float[Array, " capacity"]
    below: Float[Array, " capacity"]  # the probability of less than that value
    above: Float[Array, " capacity"]  # and of more; for counts, a tie has the rest
    replicate: Float[Array, " capacity"]  # another value from that law
    # For each chain, its states' probabilities given that value too; None if it is not summed out.
    filtered: tuple[Float[Array, "capacity states"] | None, ...] = ()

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
