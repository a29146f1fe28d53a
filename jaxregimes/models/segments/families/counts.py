"""Segments of Poisson counts. Each has its own rate per unit of exposure, which is gamma about the
series' mean rate, with a shape from the grid."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxregimes.kernels.segments.backends import Backend, Host, Numbers, Traced, special
from jaxregimes.kernels.segments.outliers import isolated
from jaxregimes.models.segments.prior import SCALES, SegmentHyper
from jaxregimes.models.segments.sample import Sample
from jaxregimes.models.segments.state import Design, SegmentState
from jaxregimes.protocol import Future


class NegativeBinomial(NamedTuple):
    mean: Numbers
    shape: Numbers

    def log_density(self, y: Numbers, xp: Any = np) -> Numbers:
        gammaln = (Host if xp is np else Traced).gammaln
        ways = gammaln(self.shape + y) - gammaln(self.shape) - gammaln(y + 1)
        odds = self.mean / self.shape
        return ways + y * xp.log(odds) - (self.shape + y) * xp.log1p(odds)

    def below(self, y: Numbers) -> Numbers:
        """Counting half of a tie."""
        at_most = special.betainc(self.shape, y + 1, self.shape / (self.shape + self.mean))
        return at_most - np.exp(self.log_density(y)) / 2

    def draw(self, rng: np.random.Generator, count: int) -> Numbers:
        return rng.negative_binomial(self.shape, self.shape / (self.shape + self.mean), count)

    def moments(self) -> tuple[Numbers, Numbers]:
        return self.mean, self.mean * (1 + self.mean / self.shape)


class Poisson(NamedTuple):
    mean: Numbers

    def log_density(self, y: Numbers) -> Numbers:
        return y * np.log(self.mean) - self.mean - special.gammaln(y + 1)

    def below(self, y: Numbers) -> Numbers:
        return special.gammaincc(y + 1, self.mean) - np.exp(self.log_density(y)) / 2

    def draw(self, rng: np.random.Generator, count: int) -> Numbers:
        return rng.poisson(self.mean, count)

    def moments(self) -> tuple[Numbers, Numbers]:
        return self.mean, self.mean


class CountSegments:
    def __init__(
        self, design: Design, hyper: SegmentHyper, sample: Sample, backend: Backend
    ) -> None:
        self.design, self.hyper, self.sample, self.backend = design, hyper, sample, backend
        self.exposure = sample.exog[:, 0]
        self._constants = self._log_ways()

    def outliers(self) -> np.ndarray:
        """Square roots of counts have a noise of about a half, whatever the rate."""
        noise, triples = 0.5 / np.sqrt(self.exposure), self.hyper.screens_triples
        return isolated(np.sqrt(self.sample.y / self.exposure), noise.min(), noise, triples)

    def outlier_law(self) -> Any:
        return NegativeBinomial(5 * self.hyper.location * self.exposure + 5, 0.5)

    def opening_law(self, dates: Numbers, jumps: Numbers) -> Any:
        return NegativeBinomial(self.hyper.location * self.exposure[dates], jumps)

    @property
    def layers(self) -> np.ndarray:
        return np.arange(len(self.hyper.jumps)) % SCALES

    def log_openings(self) -> Numbers:
        """A first count is like any other."""
        return self.backend.xp.zeros((len(self.exposure), len(self.hyper.jumps)))

    def terms(self, dates: Numbers, starts: Numbers) -> Numbers:
        power = 1.0 if self.sample.powers is None else self.sample.powers[dates]
        weight, parts = power * (dates >= starts), (self.sample.y, self.exposure, self._constants)
        return self.backend.xp.stack([weight * part[dates] for part in parts])

    def log_evidence(self, sums: Numbers) -> Numbers:
        logs = [
            self._log_integral(sums, shape) - self._log_integral((0.0, 0.0, 0.0), shape) + sums[-1]
            for shape in self.hyper.jumps[:SCALES]
        ]
        return self.backend.xp.stack(logs)

    def draw(self, sums: Numbers, points: Numbers) -> tuple[Numbers, Numbers, Numbers]:
        """As for a regression, with the rate for its one coefficient."""
        xp, rates = self.backend.xp, self._draw_rates(*self._law(sums, self.hyper.jumps[points]))
        return xp.zeros(len(rates), np.int8), rates[:, None], xp.ones(len(rates))

    def next_law(
        self, sums: Numbers, dates: Numbers, starts: Numbers, layer: int
    ) -> tuple[Numbers, Any]:
        shape, rate = self._law(sums, self.hyper.jumps[layer])
        law = NegativeBinomial(shape / rate * self.exposure[dates], shape)
        return np.ones((1, len(shape))), law

    def law_in(self, state: SegmentState, slots: Numbers, starts: Numbers, dates: Numbers) -> Any:
        return Poisson(state.coefficients[slots, 0] * self.exposure[dates])

    def draw_values(self, rates: Numbers, exposure: Numbers) -> Numbers:
        return self.backend.poisson(rates * exposure)

    def future(self, rates: Numbers, exposure: Numbers) -> Future:
        from numpyro.distributions import Poisson

        means = rates * exposure
        law = jax.tree.map(lambda _: means, Poisson(np.float64(1), validate_args=False))
        return Future(self.draw_values(rates, exposure), means, means**0.5, law=law)

    def log_density(self, state: SegmentState) -> Numbers:
        rates = state.coefficients[self.sample.segment_of(state, self.backend.xp)[0], 0]
        return self.sample.y * self.backend.xp.log(rates) - rates * self.exposure + self._constants

    def _log_ways(self) -> Numbers:
        """The part of each log density that is free of the rate."""
        y = self.sample.y
        return y * self.backend.xp.log(self.exposure) - self.backend.gammaln(y + 1)

    def _log_integral(self, sums: Numbers, shape: Numbers) -> Numbers:
        shape, rate = self._law(sums, shape)
        return self.backend.gammaln(shape) - shape * self.backend.xp.log(rate)

    def _draw_rates(self, shape: Numbers, rate: Numbers) -> Numbers:
        return self.backend.xp.maximum(self.backend.gamma(shape) / rate, 1e-30)

    def _law(self, sums: Numbers, shape: Numbers) -> tuple[Numbers, Numbers]:
        count, exposure, _ = sums
        return shape + count, shape / self.hyper.location + exposure
