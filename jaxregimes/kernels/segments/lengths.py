"""How long a segment lasts: a minimum, plus a negative binomial number of observations."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxregimes.kernels.segments.backends import NEVER, Numbers


class Lengths(NamedTuple):
    """Beyond `minimum`, the failures before `shape` successes of this `chance`. A shape of one is
    the geometric law. Lengths broadcast against `chance`."""

    minimum: int
    shape: int
    chance: Numbers
    traced: bool = False

    @property
    def xp(self) -> Any:
        return jnp if self.traced else np

    def log_ways(self, length: Numbers) -> Numbers:
        """The factor of the law that is free of `chance`. The rest is a power of the length, so
        sums over starts are one matrix product for all chances."""
        extra = self.xp.maximum(length - self.minimum, 0)
        ways = sum(self.xp.log1p(extra / i) for i in range(1, self.shape))
        return self.xp.where(length < self.minimum, NEVER, ways)

    def log_powers(self, length: Numbers) -> Numbers:
        failure = self.xp.log1p(-self.chance)
        return self.shape * self.xp.log(self.chance) + (length - self.minimum) * failure

    def log_exactly(self, length: Numbers) -> Numbers:
        return self.log_ways(length) + self.log_powers(length)

    def log_at_least(self, length: Numbers) -> Numbers:
        """That many failures come after fewer than `shape` successes."""
        extra = self.xp.maximum(length - self.minimum, 0)
        term = total = 1.0
        for successes in range(1, self.shape):
            term = term * self.chance * (extra + successes - 1) / successes
            total = total + term
        return extra * self.xp.log1p(-self.chance) + self.xp.log(total)

    def hazard(self, length: Numbers) -> Numbers:
        """The probability that a segment which has reached this length ends there."""
        return self.xp.exp(self.log_exactly(length) - self.log_at_least(length))
