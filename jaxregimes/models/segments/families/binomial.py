"""Segments of counts out of known trials. Each has its own rate of success, which is beta about the
series' mean rate. Where successes are rare, that is the gamma law that Poisson segments have."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxregimes.kernels.segments.backends import Host, Numbers, Traced, special
from jaxregimes.kernels.segments.outliers import isolated
from jaxregimes.models.segments.families.counts import CountSegments
from jaxregimes.models.segments.state import SegmentState
from jaxregimes.protocol import Future

_SUMMED = 32  # terms of a tail, beyond which a beta law of the same mean and variance serves
_EDGE = 1e-7  # keeps a rate off zero and one, in float32 too


class BetaBinomial(NamedTuple):
    trials: Numbers
    successes: Numbers  # the beta law's two shapes
    failures: Numbers

    def log_density(self, y: Numbers, xp: Any = np) -> Numbers:
        gammaln, (n, a, b) = (Host if xp is np else Traced).gammaln, self
        y = xp.clip(y, 0, n)  # the stand-in for a missing value may be too large
        posterior = _log_beta(a + y, b + n - y, gammaln)
        return _log_choices(n, y, gammaln) + posterior - _log_beta(a, b, gammaln)

    def below(self, y: Numbers) -> Numbers:
        """Counting half of a tie."""
        y, n, a, b = np.broadcast_arrays(np.minimum(y, self.trials), *self)
        flipped = y > n / 2
        y = np.where(flipped, n - y, y)
        law = BetaBinomial(n, np.where(flipped, b, a), np.where(flipped, a, b))
        tail = np.exp(law.log_density(y)) / 2
        for fewer in range(int(min(y.max(initial=0), _SUMMED))):
            tail += (fewer < y) * np.exp(law.log_density(fewer))
        long = y > _SUMMED
        n, (mean, variance) = n[long], (part[long] for part in law.moments())
        share = (mean + 0.5) / (n + 1)
        size = share * (1 - share) * (n + 1) ** 2 / variance - 1
        tail[long] = special.betainc(size * share, size * (1 - share), (y[long] + 0.5) / (n + 1))
        return np.where(flipped, 1 - tail, tail)

    def draw(self, rng: np.random.Generator, count: int) -> Numbers:
        return rng.binomial(self.trials.astype(int), rng.beta(self.successes, self.failures, count))

    def moments(self) -> tuple[Numbers, Numbers]:
        n, size = self.trials, self.successes + self.failures
        rate = self.successes / size
        return n * rate, n * rate * (1 - rate) * (size + n) / (size + 1)


class Binomial(NamedTuple):
    trials: Numbers
    rate: Numbers

    def log_density(self, y: Numbers) -> Numbers:
        n, y = self.trials, np.minimum(y, self.trials)
        logs = y * np.log(self.rate) + (n - y) * np.log1p(-self.rate)
        return _log_choices(n, y, special.gammaln) + logs

    def below(self, y: Numbers) -> Numbers:
        y = np.minimum(y, self.trials)
        return special.bdtr(y, self.trials.astype(int), self.rate) - np.exp(self.log_density(y)) / 2

    def draw(self, rng: np.random.Generator, count: int) -> Numbers:
        return rng.binomial(self.trials.astype(int), self.rate, count)

    def moments(self) -> tuple[Numbers, Numbers]:
        return self.trials * self.rate, self.trials * self.rate * (1 - self.rate)


def prior_shapes(mean_rate: Numbers, shape: Numbers) -> tuple[Numbers, Numbers]:
    return shape / (1 - mean_rate), shape / mean_rate


class BinomialSegments(CountSegments):
    """The `exposure` is the number of trials."""

    def outliers(self) -> np.ndarray:
        """Anscombe's (1948) angle has about the same noise whatever the rate."""
        shares = np.minimum((self.sample.y + 3 / 8) / (self.exposure + 3 / 4), 1)
        noise = 0.5 / np.sqrt(self.exposure + 0.5)
        return isolated(np.arcsin(np.sqrt(shares)), noise.min(), noise, self.hyper.screens_triples)

    def outlier_law(self) -> BetaBinomial:
        return BetaBinomial(self.exposure, 1.0, 1.0)

    def opening_law(self, dates: Numbers, jumps: Numbers) -> BetaBinomial:
        return BetaBinomial(self.exposure[dates], *prior_shapes(self.hyper.location, jumps))

    def next_law(
        self, sums: Numbers, dates: Numbers, starts: Numbers, layer: int
    ) -> tuple[Numbers, BetaBinomial]:
        law = BetaBinomial(self.exposure[dates], *self._law(sums, self.hyper.jumps[layer]))
        return np.ones((1, len(dates))), law

    def law_in(
        self, state: SegmentState, slots: Numbers, starts: Numbers, dates: Numbers
    ) -> Binomial:
        return Binomial(self.exposure[dates], state.coefficients[slots, 0])

    def draw_values(self, rates: Numbers, exposure: Numbers) -> Numbers:
        return self.backend.binomial(exposure, rates)

    def future(self, rates: Numbers, exposure: Numbers) -> Future:
        from numpyro.distributions import BinomialProbs

        trials = self.backend.xp.broadcast_to(exposure, rates.shape)
        blank = BinomialProbs(np.float64(0.5), np.float64(1), validate_args=False)
        law = jax.tree.map(lambda _: rates, blank)
        law.total_count = trials
        mean, variance = Binomial(trials, rates).moments()
        return Future(self.draw_values(rates, trials), mean, variance**0.5, law=law)

    def log_density(self, state: SegmentState) -> Numbers:
        xp, y = self.backend.xp, self.sample.y
        rates = state.coefficients[self.sample.segment_of(state, xp)[0], 0]
        return y * xp.log(rates) + (self.exposure - y) * xp.log1p(-rates) + self._constants

    def _log_ways(self) -> Numbers:
        y = self.backend.xp.minimum(self.sample.y, self.exposure)
        return _log_choices(self.exposure, y, self.backend.gammaln)

    def _log_integral(self, sums: Numbers, shape: Numbers) -> Numbers:
        return _log_beta(*self._law(sums, shape), self.backend.gammaln)

    def _draw_rates(self, shape: Numbers, rate: Numbers) -> Numbers:
        successes, failures = self.backend.gamma(shape), self.backend.gamma(rate)
        return self.backend.xp.clip(successes / (successes + failures), _EDGE**4, 1 - _EDGE)

    def _law(self, sums: Numbers, shape: Numbers) -> tuple[Numbers, Numbers]:
        (count, trials, _), (successes, failures) = sums, prior_shapes(self.hyper.location, shape)
        return successes + count, failures + trials - count


def _log_beta(a: Numbers, b: Numbers, gammaln: Any) -> Numbers:
    return gammaln(a) + gammaln(b) - gammaln(a + b)


def _log_choices(n: Numbers, y: Numbers, gammaln: Any) -> Numbers:
    return gammaln(n + 1.0) - gammaln(y + 1.0) - gammaln(n - y + 1.0)
