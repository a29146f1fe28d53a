"""NumPy or JAX behind one face, so that a segment's algebra is written once.

The exact engine runs on NumPy, which has nothing to compile. The general engines trace it in JAX.
"""

from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxregimes.kernels.numerics.variates import log_gamma
from jaxregimes.runtime.lazy import lazy

special = lazy("scipy.special")

Numbers = Any  # an array of either library
NEVER = -1e30  # the log of zero, finite so that differences of two stay numbers


class Host:
    xp: Any = np

    def __init__(self, rng: np.random.Generator | None = None) -> None:
        self._rng: Any = rng

    @staticmethod
    def gammaln(x: Numbers) -> Numbers:
        return special.gammaln(x)

    def uniform(self, shape: tuple[int, ...]) -> Numbers:
        return self._rng.random(shape)

    def normal(self, shape: tuple[int, ...]) -> Numbers:
        return self._rng.standard_normal(shape)

    def gamma(self, concentration: Numbers) -> Numbers:
        return self._rng.standard_gamma(concentration)

    def poisson(self, rate: Numbers) -> Numbers:
        return self._rng.poisson(rate).astype(float)

    def binomial(self, trials: Numbers, chance: Numbers) -> Numbers:
        return self._rng.binomial(trials.astype(int), chance).astype(float)

    @staticmethod
    def run_totals(values: Numbers, runs: Numbers) -> Numbers:
        """The sum of the rows in each run. `runs` numbers them, counting up from zero."""
        return np.add.reduceat(values, runs.searchsorted(np.arange(runs[-1] + 1)))


class Traced:
    xp: Any = jax.numpy
    gammaln: Any = staticmethod(jax.lax.lgamma)

    def __init__(self, key: PRNGKeyArray | None = None) -> None:
        self._key: Any = key

    def uniform(self, shape: tuple[int, ...]) -> Numbers:
        return jax.random.uniform(self._fresh_key(), shape)

    def normal(self, shape: tuple[int, ...]) -> Numbers:
        return jax.random.normal(self._fresh_key(), shape)

    def gamma(self, concentration: Numbers) -> Numbers:
        return self.xp.exp(log_gamma(self._fresh_key(), concentration))

    def poisson(self, rate: Numbers) -> Numbers:
        return jax.random.poisson(self._fresh_key(), rate).astype(float)

    def binomial(self, trials: Numbers, chance: Numbers) -> Numbers:
        return jax.random.binomial(self._fresh_key(), trials, chance)

    @staticmethod
    def run_totals(values: Numbers, runs: Numbers) -> Numbers:
        """With zeros after the last run, up to as many runs as rows."""
        return jax.ops.segment_sum(values, runs, len(runs))

    def _fresh_key(self) -> PRNGKeyArray:
        self._key, key = jax.random.split(self._key)
        return key


Backend = Host | Traced


def shares(logs: Numbers, xp: Any = np) -> Numbers:
    """Exponentials of logs that are at most about zero. The floor keeps them, and products of two,
    clear of subnormal numbers, which are many times slower."""
    return xp.exp(xp.maximum(logs, -300.0))


def log_total(logs: Numbers, xp: Any = np) -> Numbers:
    """The log of the sum of exponentials over the first axis."""
    top = logs.max(axis=0)
    return top + xp.log(shares(logs - top, xp).sum(axis=0))


def choose(logs: Numbers, uniform: Numbers, xp: Any = np) -> Numbers:
    """An index along the first axis, in proportion to the exponentials."""
    cumulative = xp.cumsum(shares(logs - logs.max(axis=0), xp), axis=0)
    return (cumulative[:-1] < uniform * cumulative[-1]).sum(axis=0)
