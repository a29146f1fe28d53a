"""Stacked draws of `Segments` in the data's units: a line for each segment, and missing values."""

from collections import OrderedDict

import numpy as np
from jaxtyping import Float

from jaxregimes.kernels.segments.backends import Backend, Host, Numbers
from jaxregimes.models.segments.families.binding import family_of
from jaxregimes.models.segments.families.counts import CountSegments
from jaxregimes.models.segments.prior import SegmentHyper
from jaxregimes.models.segments.sample import Sample, gather, on_dates
from jaxregimes.models.segments.state import Design, SegmentState
from jaxregimes.protocol import Data, Description, Group

GROUP = "segment"
_MEMORIES = 6  # a segment must outlast its AR terms this many times to show their long-run line


def describe(
    design: Design, states: SegmentState, data: Data, hyper: SegmentHyper, backend: Backend
) -> Description:
    xp, coefficients = backend.xp, states.coefficients
    active = xp.arange(states.starts.shape[1])[None] < states.count[:, None]
    scalars = OrderedDict(expected_length=design.min_length + hyper.extra_lengths[states.point])
    paths: OrderedDict[str, Numbers] = OrderedDict()
    if design.counts:
        parameters, middles = OrderedDict(rate=coefficients[..., 0]), xp.zeros(active.shape)
        rate, shape = hyper.location, hyper.jumps[states.point]
        scalars["rate_spread"] = rate / xp.sqrt(shape)
        if design.binomial:
            scalars["rate_spread"] = rate * (1 - rate) / xp.sqrt(shape + rate * (1 - rate))
    else:
        sample = gather(design, data, hyper, states.season.mean(axis=0), backend)
        levels, slopes, middles = _lines(design, states, sample, backend)
        parameters = OrderedDict(level=hyper.location + hyper.scale * levels)
        if design.trend:
            parameters["slope"] = slopes * hyper.scale / hyper.step
        for lag in range(design.lags):
            parameters[f"ar{lag + 1}"] = coefficients[..., design.first_lag + lag]
        for i, name in enumerate(design.regressors):
            parameters[name] = coefficients[..., 1 + i] * hyper.scale / hyper.exog_spreads[i]
        parameters["variance"] = hyper.scale**2 * states.variances
        scalars["jump_scale"] = hyper.scale * hyper.jumps[states.point]
    if design.periods:
        every = on_dates(design, data, hyper, hyper.rough_season, xp.arange(data.capacity), xp)
        paths["season"] = (hyper.scale * states.season @ every.basis.T).astype(np.float32)
        scalars["season_size"] = hyper.scale * xp.sqrt((states.season**2).sum(axis=1) / 2)
    path = _paths(xp.where(active, states.starts, data.capacity), data.capacity, backend)
    group = Group(path, active, parameters, middles=middles * hyper.step)
    return Description(OrderedDict({GROUP: group}), scalars, paths)


def fill_gaps(
    design: Design, states: SegmentState, data: Data, hyper: SegmentHyper, host: Host
) -> Float[np.ndarray, "draws gaps"]:
    """A segment's line, plus noise that is an AR(1) bridge between the values on either side."""
    assert data.gaps is not None
    season = states.season.mean(axis=0)
    sample = gather(design, data, hyper, season, host)
    gaps = on_dates(design, data, hyper, season, np.flatnonzero(data.gaps.slots >= 0), np)
    slots = np.array(
        [
            np.searchsorted(starts[1:count], gaps.dates, side="right")
            for starts, count in zip(states.starts, states.count, strict=True)
        ]
    )
    draws = np.arange(len(slots))[:, None]
    coefficients = states.coefficients[draws, slots]
    if design.counts:
        family = family_of(design, hyper, sample, host)
        assert isinstance(family, CountSegments)
        return family.draw_values(coefficients[..., 0], gaps.exog[:, 0])
    levels, slopes, middles = (part[draws, slots] for part in _lines(design, states, sample, host))
    effects = coefficients[..., 1 : 1 + len(design.regressors)]
    memory = np.clip(coefficients[..., design.first_lag :].sum(axis=-1), 0, 0.999)

    def line(times: np.ndarray, exog: np.ndarray) -> np.ndarray:
        return levels + slopes * (times - middles) + (effects * exog).sum(axis=-1)

    def pull(places: np.ndarray, shared: np.ndarray | bool) -> tuple[np.ndarray, np.ndarray]:
        errors = sample.y[places] - line(sample.times[places], sample.exog[places])
        return shared * memory ** np.abs(sample.dates[places] - gaps.dates), errors

    after = sample.position(gaps.dates, np)
    next_starts = np.roll(states.starts, -1, axis=1)[draws, slots]
    shared = (slots + 1 == states.count[:, None]) | (next_starts > sample.dates[after])
    (a, left), (b, right) = pull(np.maximum(after - 1, 0), after > 0), pull(after, shared)
    mean = (a * (1 - b**2) * left + b * (1 - a**2) * right) / (1 - (a * b) ** 2)
    share = (1 - a**2) * (1 - b**2) / (1 - (a * b) ** 2) / (1 - memory**2)
    noise = np.sqrt(states.variances[draws, slots] * share) * host.normal(slots.shape)
    values = line(gaps.times, gaps.exog) + states.season @ gaps.basis.T + mean + noise
    return hyper.location + hyper.scale * values


def _lines(
    design: Design, states: SegmentState, sample: Sample, backend: Backend
) -> tuple[Numbers, Numbers, Numbers]:
    """The line that each segment returns to, at average regressors: its level at the segment's
    middle, its slope, and that middle.

    Near a unit root there is no such line, and this goes over to the one through the data.
    """
    xp, coefficients = backend.xp, states.coefficients
    following = xp.arange(states.starts.shape[1])[None] + 1 < states.count[:, None]
    firsts = sample.position(states.starts, xp)
    stops = xp.where(following, xp.roll(firsts, -1, axis=1), sample.size)
    halves = xp.maximum((stops - firsts) // 2, 1)

    def mean_and_rise(values: Numbers) -> tuple[Numbers, Numbers]:
        totals = xp.concatenate([xp.zeros(1), xp.cumsum(values)])
        rise = totals[stops] - totals[stops - halves] - totals[firsts + halves] + totals[firsts]
        return (totals[stops] - totals[firsts]) / (stops - firsts), rise

    (height, rise), (middles, run) = mean_and_rise(sample.y), mean_and_rise(sample.times)
    ar = [coefficients[..., design.first_lag + lag] for lag in range(design.lags)]
    reversion = 1 - sum(ar)
    damping = xp.maximum(reversion, xp.minimum(_MEMORIES / (stops - firsts), 1.0))
    effects = coefficients[..., 1 : 1 + len(design.regressors)] * sample.exog[firsts]
    pull = coefficients[..., 0] - effects.sum(axis=-1) - reversion * (height - sample.y[firsts])
    slopes = xp.zeros(firsts.shape)
    if design.trend:
        drift = coefficients[..., design.first_lag - 1]
        seen = rise / xp.where(stops - firsts > 1, run, 1.0)
        slopes = drift / damping + seen * (1 - reversion / damping)
        delay = sum((lag + 1) * coefficient for lag, coefficient in enumerate(ar))
        pull = pull + drift * (middles - sample.times[firsts]) - slopes * delay
    return height + pull / damping, slopes, middles


def _paths(starts: Numbers, dates: int, backend: Backend) -> Numbers:
    """Each date's slot, given starts that are `dates` in unused ones."""
    xp, (draws, slots) = backend.xp, starts.shape
    if xp is not np:
        return (starts[:, 1:, None] <= xp.arange(dates)[None, None]).sum(axis=1, dtype=np.int32)
    lengths = np.diff(starts[:, 1:], axis=1, prepend=0, append=dates)
    labels = np.arange(slots, dtype=np.min_scalar_type(-slots))
    return np.repeat(np.tile(labels, draws), lengths.ravel()).reshape(draws, dates)
