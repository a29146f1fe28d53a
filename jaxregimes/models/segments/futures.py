"""Simulated futures of stacked draws of `Segments`, with new segments from the prior."""

from typing import Any, NamedTuple

import numpy as np

from jaxregimes.kernels.segments.backends import Backend, Numbers
from jaxregimes.models.segments.families.binding import bind
from jaxregimes.models.segments.families.counts import CountSegments
from jaxregimes.models.segments.prior import JUMP_DEGREES, SegmentHyper, length_law
from jaxregimes.models.segments.sample import on_dates
from jaxregimes.models.segments.state import Design, SegmentState
from jaxregimes.protocol import Data, Future


class _Line(NamedTuple):
    """A segment under way. Its next mean is `offset` plus the coefficients times the regressors,
    time and lags, which are here measured from zero and not from its start."""

    offset: Numbers
    coefficients: Numbers
    variances: Numbers
    lags: Numbers  # latest first

    def mean(self, known: Numbers, xp: Any) -> Numbers:
        return self.offset + (self.coefficients * xp.column_stack([known, self.lags])).sum(axis=1)

    def after(self, value: Numbers, xp: Any) -> "_Line":
        return self._replace(lags=xp.column_stack([value, self.lags])[:, : self.lags.shape[1]])


def simulate(
    design: Design,
    states: SegmentState,
    data: Data,
    hyper: SegmentHyper,
    horizon: int,
    backend: Backend,
) -> Future:
    xp, count = backend.xp, len(states.count)
    no_season = xp.zeros(len(design.waves))
    family = bind(design, data, hyper, no_season, backend)
    sample = family.sample
    ahead = on_dates(design, data, hyper, no_season, data.n + xp.arange(horizon), xp)
    last = (xp.arange(count), states.count - 1)
    firsts = sample.position(states.starts[last], xp)
    lengths = length_law(design, hyper.extra_lengths[states.point], xp)

    ages, breaks = sample.size - firsts, []
    for uniform in backend.uniform((horizon, count)):
        breaks.append(uniform < lengths.hazard(ages))
        ages = xp.where(breaks[-1], 1, ages + 1)

    def from_prior() -> tuple[Numbers, Numbers]:
        _, coefficients, variances = family.draw(xp.zeros((design.terms, count)), states.point)
        return coefficients, variances

    if isinstance(family, CountSegments):
        rates = [states.coefficients[last][:, 0]]
        for opens in breaks:
            rates.append(xp.where(opens, from_prior()[0][:, 0], rates[-1]))
        return family.future(xp.stack(rates[1:], axis=1), ahead.exog.T)

    def value_at(places: Numbers) -> Numbers:
        return sample.y[places] - (sample.basis[places] * states.season).sum(axis=1)

    def known_columns(rows: Any, places: Numbers) -> Numbers:
        time = [rows.times[places]] if design.trend else []
        return xp.column_stack([rows.exog[places], *time])

    latest = value_at(xp.full(count, sample.size - 1))
    lags = [value_at(xp.maximum(sample.size - 1 - lag, firsts)) for lag in range(design.lags)]
    line = _line(
        states.coefficients[last],
        states.variances[last],
        value_at(firsts),
        known_columns(sample, firsts),
        xp.column_stack([xp.zeros((count, 0)), *lags]),
        xp,
    )
    # A new segment is as likely to go up as down, so the expected value stops at the first break.
    steps, noiseless, expected, broken = [], line, latest, False
    for step, opens in enumerate(breaks):
        known, broken = known_columns(ahead, xp.full(count, step)), broken | opens
        expected = xp.where(broken, expected, noiseless.mean(known, xp))
        noiseless = noiseless.after(expected, xp)
        mixing = backend.gamma(xp.full(count, JUMP_DEGREES / 2)) / (JUMP_DEGREES / 2)
        location = xp.where(opens, latest, line.mean(known, xp))
        scale = xp.where(opens, hyper.jumps[states.point] / xp.sqrt(mixing), line.variances**0.5)
        latest = location + scale * backend.normal((count,))
        steps.append((latest, location, scale, expected))
        going = line = line.after(latest, xp)
        if xp is np and not opens.any():
            continue
        fresh = _line(*from_prior(), latest, known, xp.tile(latest[:, None], design.lags), xp)
        line = _Line(*(_either(opens, new, old, xp) for new, old in zip(fresh, going, strict=True)))
    parts = (hyper.scale * xp.stack(part, axis=1) for part in zip(*steps, strict=True))
    draws, location, scale, expected = parts
    centre = hyper.location + hyper.scale * states.season @ ahead.basis.T
    return Future(centre + draws, centre + location, scale, expected=centre + expected)


def _either(opens: Numbers, new: Numbers, old: Numbers, xp: Any) -> Numbers:
    return xp.where(opens if new.ndim == 1 else opens[:, None], new, old)


def _line(
    coefficients: Numbers,
    variances: Numbers,
    first: Numbers,
    known: Numbers,
    lags: Numbers,
    xp: Any,
) -> _Line:
    """From a segment's first value and columns. A conjugate prior cannot rule out explosive AR
    terms, so after the next date they are held to a unit root."""
    constant, effects, ar = xp.split(coefficients, [1, 1 + known.shape[1]], axis=1)
    held = _not_explosive(ar, xp)
    moves = (ar * (lags - first[:, None]) - held * lags).sum(axis=1)
    offset = first + constant[:, 0] - (effects * known).sum(axis=1) + moves
    return _Line(offset, xp.column_stack([effects, held]), variances, lags)


def _not_explosive(ar: Numbers, xp: Any) -> Numbers:
    """With all roots shrunk by the same factor, found by bisection, until none is above one."""
    if ar.shape[1] < 2:
        return xp.clip(ar, -1.0, 1.0)
    powers, factor = xp.arange(1, ar.shape[1] + 1)[None], xp.zeros((len(ar), 1))
    for halvings in range(1, 11):
        trial = factor + 0.5**halvings
        factor = xp.where(_stationary(ar * trial**powers, xp), trial, factor)
    return xp.where(_stationary(ar, xp), ar, ar * factor**powers)


def _stationary(ar: Numbers, xp: Any) -> Numbers:
    """Whether every partial autocorrelation, by the Durbin-Levinson recursion, is below one."""
    inside = True
    while ar.shape[1]:
        inside = inside & (xp.abs(ar[:, -1:]) < 1)
        partial = inside * ar[:, -1:]
        ar = (ar[:, :-1] + partial * ar[:, :-1][:, ::-1]) / (1 - partial**2)
    return inside
