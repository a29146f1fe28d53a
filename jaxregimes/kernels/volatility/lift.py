"""A *lift* is a change in the latent log variance that goes along with a move of the states.

Given the log variance, a state that lasts is held in place: it cannot fade into the others unless
the log variance takes over its part.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jaxregimes.distributions.vector_log import vector_log
from jaxregimes.kernels.paths.stretches import Laid, decay_around
from jaxregimes.kernels.volatility.emissions import Scalar
from jaxregimes.kernels.volatility.log_volatility import AR1

_CURVATURE = 0.35  # of a date's log-likelihood; it would be a half if the state were known


class KeptDates(NamedTuple):
    """Those whose states stay as they are. The others have a power of zero."""

    squares: Laid
    variances: Laid
    powers: Laid
    floor: Scalar


class Lagged(NamedTuple):
    """With the lag at hand, the prior needs no shifts, which a CPU would not vectorise."""

    own: Laid
    before: Laid


class Lifts(NamedTuple):
    process: AR1
    path: Lagged
    first: Laid  # these two are ones and zeros
    observed: Laid
    kept: KeptDates

    def colour(self, white: Laid) -> Lagged:
        """A lift, from coordinates in which its posterior is nearly standard normal."""
        rate, scale = self._smoother()
        before = scale * decay_around(white, rate)
        return Lagged(self.observed * (scale * white + rate * before), before)

    def pull_back(self, slopes: Lagged) -> Laid:
        """The transpose of `colour`."""
        (rate, scale), own = self._smoother(), self.observed * slopes.own
        later = decay_around((rate * own + slopes.before)[::-1, ::-1], rate)[::-1, ::-1]
        return scale * (own + later)

    def log_density(self, lift: Lagged) -> Scalar:
        """Of the lifted path and of the kept dates, up to a constant."""
        (level, persistence, scale), kept = self.process, self.kept
        own, before = (path - level + more for path, more in zip(self.path, lift, strict=True))
        shocks = (own - persistence * (1 - self.first) * before) / scale
        costs = self.observed * (1 - self.first * persistence**2) * shocks**2
        variances = kept.variances * jnp.exp(lift.own) + kept.floor
        return -(costs + kept.powers * (kept.squares / variances + vector_log(variances))).sum() / 2

    def _smoother(self) -> tuple[Scalar, Scalar]:
        """The persistence and scale of the AR(1) whose precision is the prior's plus the curvature.
        It runs in a ring, so the first date's stationary law is spread over all the dates."""
        _, persistence, scale = self.process
        ends = (1 - persistence**2) / self.observed.sum()
        added = _CURVATURE * scale**2 + ends
        root = jnp.sqrt(((1 - persistence) ** 2 + added) * ((1 + persistence) ** 2 + added))
        pivot = (1 + persistence**2 + added + root) / 2
        return persistence / pivot, scale / jnp.sqrt(pivot)
