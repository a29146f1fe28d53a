"""Segments that are regressions with normal errors.

A segment's first value is a Student-t jump from the value before. The rest are regressed on a
constant, regressors, time and lags, all measured from that first date. The constant then has the
spread of one error, which for a plain level is the posterior of a flat prior. So the size of jumps
is not tied to the size of the noise, and no lag reaches into another segment.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxregimes.kernels.segments import regression
from jaxregimes.kernels.segments.backends import Backend, Numbers, choose, shares, special
from jaxregimes.kernels.segments.outliers import isolated
from jaxregimes.kernels.segments.regression import Column
from jaxregimes.models.segments.prior import JUMP_DEGREES, SegmentHyper
from jaxregimes.models.segments.sample import Sample
from jaxregimes.models.segments.state import Design, SegmentState


class Student(NamedTuple):
    location: Numbers
    scale: Numbers
    degrees: Numbers

    def log_density(self, y: Numbers, xp: Any = np) -> Numbers:
        constant = special.betaln(0.5, self.degrees / 2) + np.log(self.degrees) / 2
        squares = ((y - self.location) / self.scale) ** 2
        decay = (self.degrees + 1) / 2 * xp.log1p(squares / self.degrees)
        return -decay - constant - xp.log(self.scale)

    def below(self, y: Numbers) -> Numbers:
        return special.stdtr(self.degrees, (y - self.location) / self.scale)

    def draw(self, rng: np.random.Generator, count: int) -> Numbers:
        return self.location + self.scale * rng.standard_t(self.degrees, count)

    def moments(self) -> tuple[Numbers, Numbers]:
        return self.location, self.scale**2 * self.degrees / (self.degrees - 2)


class Normal(NamedTuple):
    location: Numbers
    scale: Numbers

    def log_density(self, y: Numbers) -> Numbers:
        return -(((y - self.location) / self.scale) ** 2 + np.log(2 * np.pi * self.scale**2)) / 2

    def below(self, y: Numbers) -> Numbers:
        return special.ndtr((y - self.location) / self.scale)

    def draw(self, rng: np.random.Generator, count: int) -> Numbers:
        return rng.normal(self.location, self.scale, count)

    def moments(self) -> tuple[Numbers, Numbers]:
        return self.location, self.scale**2


def column_priors(design: Design, hyper: SegmentHyper) -> list[Column]:
    columns = [Column(hyper.level_spread**-2), *[Column(hyper.spread**-2)] * len(design.regressors)]
    if design.trend:
        chance = hyper.slope_chance if design.trend == "auto" else None
        columns.append(Column(hyper.slope_spread**-2, chance=chance))
    if design.lags:
        chance = hyper.ar_chance if design.optional_lag else None
        columns.append(Column(hyper.ar_spread**-2, hyper.ar_mean, chance))
    return columns + [Column(hyper.ar_spread**-2)] * (design.lags - 1)


class NormalSegments:
    def __init__(
        self, design: Design, hyper: SegmentHyper, sample: Sample, backend: Backend
    ) -> None:
        self.design, self.hyper, self.sample, self.backend = design, hyper, sample, backend
        self.priors = column_priors(design, hyper)
        self.kinds = regression.kinds([column.chance is not None for column in self.priors])

    def outliers(self) -> np.ndarray:
        values = self.sample.y - self.sample.exog @ self.hyper.rough_effects
        return isolated(values, self.hyper.usual, 0.1, self.hyper.screens_triples)

    def outlier_law(self) -> Student:
        return Student(0.0, self.hyper.spread + 5 * self.hyper.usual, JUMP_DEGREES)

    def opening_law(self, dates: Numbers, jumps: Numbers) -> Student:
        """The first value of all has the spread of the series."""
        where = self.backend.xp.where
        centre = where(dates > 0, self.sample.y[dates - 1], 0.0)
        return Student(centre, where(dates > 0, jumps, self.hyper.spread), JUMP_DEGREES)

    @property
    def layers(self) -> np.ndarray:
        return np.zeros(len(self.hyper.jumps), int)

    def log_openings(self) -> Numbers:
        xp, y = self.backend.xp, self.sample.y
        law = self.opening_law(xp.arange(len(y))[:, None], self.hyper.jumps[None])
        logs = law.log_density(y[:, None], xp)
        return logs if self.sample.powers is None else logs * self.sample.powers[:, None]

    def columns(self, dates: Numbers, starts: Numbers) -> list[Numbers]:
        """Those after the constant, and then the response."""
        y, times, exog = self.sample.y, self.sample.times, self.sample.exog
        columns = [column[dates] - column[starts] for column in exog.T]
        if self.design.trend:
            columns.append(times[dates] - times[starts])
        for lag in range(1, self.design.lags + 1):
            moved = y[self.backend.xp.maximum(dates - lag, 0)] - y[starts]
            columns.append(moved if lag == 1 else moved * (dates - lag > starts))
        return [*columns, y[dates] - y[starts]]

    def terms(self, dates: Numbers, starts: Numbers) -> Numbers:
        power = 1.0 if self.sample.powers is None else self.sample.powers[dates]
        weight = power * (dates > starts)
        return regression.products(self.columns(dates, starts), weight, self.backend.xp)

    def log_evidence(self, sums: Numbers) -> Numbers:
        xp, logs = self.backend.xp, self._log_kinds(sums)
        top = logs[0]
        for log in logs[1:]:
            top = xp.maximum(top, log)
        if len(logs) > 1:
            top = top + xp.log(sum(shares(log - top, xp) for log in logs))
        if xp is np:  # counts are whole here, and a table is ten times quicker
            return (top + self._constants[sums[0].astype(np.intp)])[None]
        return (top + self._constant(sums[0]))[None]

    def draw(self, sums: Numbers, points: Numbers) -> tuple[Numbers, Numbers, Numbers]:
        """Kinds, coefficients and variances. From sums of zero, these are draws of the prior."""
        backend, xp, shape = self.backend, self.backend.xp, self.hyper.shape
        kinds = choose(xp.stack(self._log_kinds(sums)), backend.uniform(sums[0].shape), xp)
        steps, squares = regression.fit(sums, self.priors, xp.asarray(self.kinds)[kinds], xp)
        variances = (shape + squares / 2) / backend.gamma(shape + sums[0] / 2)
        noise = xp.sqrt(variances)[:, None] * backend.normal((len(kinds), len(steps)))
        return kinds.astype(np.int8), regression.coefficients(steps, noise, xp), variances

    def next_law(
        self, sums: Numbers, dates: Numbers, starts: Numbers, layer: int
    ) -> tuple[Numbers, Student]:
        """Of a segment's next value given its sums so far: each kind's probability and law."""
        logs, shape = np.stack(self._log_kinds(sums)), self.hyper.shape
        weights = shares(logs - logs.max(axis=0))
        steps, squares = regression.fit(sums, self.priors, self.kinds[:, None], np)
        mean, variance = regression.predict(steps, [1.0, *self.columns(dates, starts)[:-1]])
        degrees = 2 * shape + sums[0]
        scale = np.sqrt(variance * (2 * shape + squares) / degrees)
        return weights / weights.sum(axis=0), Student(self.sample.y[starts] + mean, scale, degrees)

    def law_in(
        self, state: SegmentState, slots: Numbers, starts: Numbers, dates: Numbers
    ) -> Normal:
        """Of these dates, were they in these segments of one draw."""
        terms = np.column_stack([np.ones(len(dates)), *self.columns(dates, starts)[:-1]])
        mean = self.sample.y[starts] + (terms * state.coefficients[slots]).sum(axis=1)
        return Normal(mean, np.sqrt(state.variances[slots]))

    def errors(self, starts: Numbers, coefficients: Numbers) -> Numbers:
        """At each date, given its segment's start and coefficients."""
        *columns, response = self.columns(self.backend.xp.arange(len(starts)), starts)
        fitted = sum(coefficients[:, 1 + i] * column for i, column in enumerate(columns))
        return response - coefficients[:, 0] - fitted

    def log_density(self, state: SegmentState) -> Numbers:
        xp, dates = self.backend.xp, self.backend.xp.arange(len(self.sample.y))
        slots, starts = self.sample.segment_of(state, xp)
        variances = state.variances[slots]
        squares = self.errors(starts, state.coefficients[slots]) ** 2 / variances
        jump = self.opening_law(dates, self.hyper.jumps[state.point]).log_density(self.sample.y, xp)
        return xp.where(starts == dates, jump, -(squares + xp.log(2 * np.pi * variances)) / 2)

    def _log_kinds(self, sums: Numbers) -> list[Numbers]:
        xp, twice = self.backend.xp, 2 * self.hyper.shape
        exponent = -0.5 * (twice + sums[0])
        return [
            exponent * xp.log(twice + squares) - 0.5 * xp.log(ratio)
            for squares, ratio in regression.fit_every_kind(sums, self.priors, xp)
        ]

    def _constant(self, count: Numbers) -> Numbers:
        gammaln, shape = self.backend.gammaln, self.hyper.shape
        prior = shape * self.backend.xp.log(2 * shape) - gammaln(shape)
        return prior + gammaln(shape + count / 2) - count * (np.log(np.pi) / 2)

    @cached_property
    def _constants(self) -> np.ndarray:
        return self._constant(np.arange(self.sample.size + 1))
