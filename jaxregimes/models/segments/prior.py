"""The prior of `Segments`, whose units come from the series, and its grid."""

from typing import Any, NamedTuple

import numpy as np

from jaxregimes.kernels.segments.backends import Numbers
from jaxregimes.kernels.segments.lengths import Lengths
from jaxregimes.models.parts.units import TIE, robust_fit, spreads, typical_step
from jaxregimes.models.segments.state import Design
from jaxregimes.protocol import Table, Values
from jaxregimes.waves import tick_of

JUMP_DEGREES = 3.0
_JUMPS = np.array([2.0, 5.0, 15.0])  # in units of the noise
_COUNT_SHAPES = np.array([64.0, 6.0, 0.5])
SCALES = len(_JUMPS)
_STRETCH = 20
_RATES = 6
_SHORTEST = 8.0
_STRAY = 1e5  # times the range of the other values, beyond which one has no say in the units
_ABSURD = 1e12  # times the noise, beyond which float64 cannot hold a sum of both


class SegmentHyper(NamedTuple):
    """Spreads of coefficients are in units of their segment's own noise."""

    location: Numbers  # for counts, the mean rate
    scale: Numbers  # the noise that the prior expects, and the unit of all below
    usual: Numbers  # the typical noise, which is more than one if some stretch is far quieter
    spread: Numbers  # of the whole series
    step: Numbers  # the mean time between dates
    tick: Numbers  # the time in which a season's period is counted
    shape: Numbers  # of the gamma law of a precision
    level_spread: Numbers
    slope_spread: Numbers
    slope_chance: Numbers
    ar_mean: Numbers
    ar_spread: Numbers
    ar_chance: Numbers
    exog_centres: Numbers
    exog_spreads: Numbers
    season_spread: Numbers
    rough_season: Numbers  # these two only serve to find outliers and to start chains
    rough_effects: Numbers
    # The grid, with an entry for each point.
    extra_lengths: Numbers  # the mean of a segment's length beyond the minimum
    log_weights: Numbers
    jumps: Numbers  # the scale of the jump to a new segment, or for counts a gamma law's shape
    # The screen for outliers. The defaults are for saved fits that have neither.
    screens_triples: Numbers = 0.0
    largest: Numbers = np.inf  # any value beyond this is a mark for a missing one


def length_law(design: Design, extra: Numbers, xp: Any = np) -> Lengths:
    chance = design.length_shape / (design.length_shape + extra)
    return Lengths(design.min_length, design.length_shape, chance, traced=xp is not np)


def make_hyper(
    design: Design, y: Values | None, exog: Table | None, times: Values | None
) -> SegmentHyper:
    """From the values that are known, or else for 100 dates of unit noise."""
    n, regressors = 100 if y is None else len(y), 0 if design.counts else len(design.regressors)
    times = np.arange(float(n)) if times is None else times
    lengths = np.geomspace(_SHORTEST, max(10 * n, 3000), _RATES)
    hyper = SegmentHyper(
        location=0.3 if design.binomial else 5.0 * design.counts,
        scale=1.0,
        usual=1.0,
        spread=2.0,
        step=np.diff(times).mean(),
        tick=design.season_step or tick_of(np.diff(times)) or 1.0,
        shape=1.5,
        level_spread=1.0,
        slope_spread=0.3,
        slope_chance=0.3,
        ar_mean=0.5,
        ar_spread=0.35,
        ar_chance=0.2,
        exog_centres=np.zeros(regressors),
        exog_spreads=np.ones(regressors),
        season_spread=1.0,
        rough_season=np.zeros(len(design.waves)),
        rough_effects=np.zeros(regressors),
        extra_lengths=np.repeat(lengths, SCALES),
        log_weights=np.full(_RATES * SCALES, -np.log(_RATES * SCALES)),
        jumps=np.tile(_COUNT_SHAPES if design.counts else _JUMPS, _RATES),
        screens_triples=True,
        largest=_ABSURD,
    )
    if y is not None:
        kept = _ordinary(y)
        kept |= not np.ptp(y[kept])  # the others must vary, to give any units
        exog = np.ones((n, int(design.counts))) if exog is None else exog
        learn = _with_mean_rate if design.counts else _in_units_of
        hyper = learn(hyper, design, y[kept], exog[kept], times[kept])
    return SegmentHyper(*(np.asarray(part, float) for part in hyper))


def _ordinary(y: Values) -> np.ndarray:
    """All but fill values, such as 1e20. However often one comes, it is one distinct value."""
    distinct = np.unique(y)
    if len(distinct) < 4:
        return np.abs(y) < _ABSURD * np.abs(distinct[distinct != 0]).min(initial=np.inf)
    low, high = distinct[[edge := max(1, len(distinct) // 20), -1 - edge]]
    return np.abs(y - low) <= _STRAY * (high - low)


def _with_mean_rate(
    hyper: SegmentHyper, design: Design, y: Values, exposure: Table, times: Values
) -> SegmentHyper:
    rate = (y.sum() + 0.5) / (exposure.sum() + 1) if design.binomial else y.sum() / exposure.sum()
    return hyper._replace(location=rate, largest=_ABSURD * (1 + y.mean()))


def _in_units_of(
    hyper: SegmentHyper, design: Design, y: Values, exog: Table, times: Values
) -> SegmentHyper:
    """Differences are blind to breaks but for a date or two, and second ones to slopes too."""
    location, size = np.median(y), y.std()
    centres, sizes = exog.mean(axis=0), spreads(exog)
    known = np.column_stack([design.season_basis(times / hyper.tick, np), (exog - centres) / sizes])
    elapsed = np.diff(times) / hyper.step
    values, terms = (y - location) / size, np.column_stack([elapsed, np.diff(known, axis=0)])
    drift, *rough = robust_fit(terms, np.diff(values))
    steps = np.diff(values - known @ rough)
    bends = np.diff(steps - drift * elapsed) * np.sqrt(len(y) / (len(y) - len(rough)) / 6)
    # Below this, rounding in the sums of squares about a line would pass for noise.
    least = max(1e-7 * len(y) * typical_step(steps), 10 * TIE)
    usual = max(typical_step(bends), least)
    # A gamma law of precisions allows a much larger variance, but not a much smaller one.
    noise = float(np.clip(3 * _quietest(bends), max(usual / 1000, least), usual))
    steep = np.sqrt(max((typical_step(steps) / usual) ** 2 - 3, 0))  # beyond noise or a random walk
    season, effects = np.split(np.array(rough) / noise, [len(design.waves)])
    return hyper._replace(
        location=location,
        scale=size * noise,
        usual=usual / noise,
        spread=max(1 / noise, 1),
        level_spread=np.hypot(1, steep),
        slope_spread=np.hypot(hyper.slope_spread, steep),
        exog_centres=centres,
        exog_spreads=sizes,
        season_spread=np.sqrt(0.25 + (season**2).sum() / max(len(season), 1)),
        rough_season=season,
        rough_effects=effects,
        jumps=np.tile(_JUMPS * np.geomspace(1, usual / noise, SCALES), _RATES) * np.hypot(1, steep),
    )


def _quietest(bends: Values) -> float:
    """The least root mean square of a stretch that is not mostly ties."""
    stretches = np.abs(bends[len(bends) % _STRETCH :]).reshape(-1, _STRETCH)
    varied = stretches[(stretches > TIE).mean(axis=1) > 0.5]
    return float(np.sqrt((varied**2).mean(axis=1).min(initial=np.inf)))
