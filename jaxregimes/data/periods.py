"""A season's period, by a search of the values."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxregimes.runtime.lazy import lazy
from jaxregimes.waves import wave_basis, waves_of

special = lazy("scipy.special")

Values = Float[np.ndarray, " dates"]

_SEARCHED = 3000  # the latest dates
_CYCLES = 3  # that a period found by search must complete
_LONGEST_WHOLE = 400
_SMOOTHED = 10  # dates in the running mean that stands for a shifting level
_MOST_PERIODS = 3
_STRONG, _WANDERING = 0.5, 0.7  # autocorrelations


class Pattern(NamedTuple):
    period: float
    log_p_value: float  # allowing for the search
    statistic: float  # F


def find_periods(values: Values, calendar: Sequence[float], level: float) -> tuple[float, ...]:
    """Those whose patterns are significant at this level, each beside the stronger ones."""
    found: list[float] = []
    while len(found) < _MOST_PERIODS:
        pattern = strongest_pattern(values, calendar, found)
        if pattern is None or pattern.log_p_value > math.log(level):
            break
        if echoes(pattern.period, found, min(len(values), _SEARCHED)):
            break
        found.append(pattern.period)
    return fewest_periods(found)


def hides_breaks(values: Values) -> bool:
    """Whether most of what the series does in a step is a season, and the rest wanders.

    An AR term near one is then the best account of both, and its errors are so large that a plain
    turn passes among them. This is quick enough to ask of every series.
    """
    values = _filled(values[-_SEARCHED:])
    steps = np.diff(values)
    if (longest := min(len(steps) // 4, _LONGEST_WHOLE)) < 4:
        return False
    steps = np.clip(steps, *np.quantile(steps, [0.01, 0.99]))
    power = np.abs(np.fft.rfft(steps - steps.mean(), 2 * len(steps))) ** 2
    products = np.fft.irfft(power)[: longest + 1]
    # A smooth series has like steps at every short lag, and a season only once it has come round.
    peaks = np.minimum(products, products - np.minimum.accumulate(products))
    if peaks[period := int(peaks.argmax())] <= _STRONG * products[0]:
        return False
    changes = values[period:] - values[:-period]
    size, step = (np.median(np.abs(x - np.median(x))) for x in (changes, np.diff(changes)))
    return bool(step**2 < 2 * (1 - _WANDERING) * size**2)


def echoes(period: float, known: Sequence[float], dates: int) -> bool:
    """Whether all its waves are at, or just beside, known ones, as when a pattern changes size."""
    own, others = (np.reshape(waves_of(periods), (-1, 2))[:, 0] for periods in ([period], known))
    own = own if float(period).is_integer() else own[:1]  # a search fits just the first
    gaps = np.abs(own[:, None] - others[None]).min(axis=1, initial=np.inf)
    return bool((gaps * dates < 2).all())


def fewest_periods(periods: Sequence[float]) -> tuple[float, ...]:
    """Without any whose waves are all among a longer one's."""
    waves = {period: set(map(tuple, np.round(waves_of([period]), 9))) for period in periods}
    return tuple(sorted(p for p in waves if not any(waves[p] < other for other in waves.values())))


def as_season(periods: tuple[float, ...]) -> float | tuple[float, ...] | None:
    """As the models' option."""
    return periods[0] if len(periods) == 1 else periods or None


def strongest_pattern(
    values: Values, calendar: Sequence[float] = (), known: Sequence[float] = ()
) -> Pattern | None:
    """By F tests of each candidate's waves, beside the past values, a line and the `known` periods.

    Half of the test's size goes to the calendar's periods, and half to all that a search could
    find. NaN marks a gap. None if there are too few values.
    """
    values = values[-max(_SEARCHED, math.ceil(_CYCLES * max(calendar, default=0))) :]
    seen, ticks = ~np.isnan(values), np.arange(len(values))
    if seen.sum() < 16 or not np.nanstd(values) > 0:
        return None
    filled = _filled(values)
    filled = (filled - filled.mean()) / filled.std()
    plain = np.column_stack([ticks**0, ticks / len(ticks), wave_basis(waves_of(known), ticks)])
    smooth = np.convolve(filled, np.ones(_SMOOTHED) / _SMOOTHED)[: len(filled)]
    past = np.column_stack([np.roll(filled, 1), np.roll(filled, 2), np.roll(smooth, 1)])
    rows = seen & (ticks >= 2)
    controls = np.column_stack([plain, past])[rows]
    base, used = _squares(controls, filled[rows])

    def tested(period: float, waves: list[tuple[float, float]], tries: float) -> Pattern | None:
        design = np.column_stack([controls, wave_basis(waves, ticks[rows])])
        left, rank = _squares(design, filled[rows])
        added, spare = rank - used, rows.sum() - rank
        if added < 1 or spare < 4:
            return None
        statistic = max(base - left, 0.0) / added / (left / spare)
        return Pattern(period, _log_f_tail(statistic, added, spare) + math.log(tries), statistic)

    patterns = [tested(p, waves_of([p]), 2 * len(calendar)) for p in calendar]
    wholes = range(2, min(len(values) // _CYCLES, _LONGEST_WHOLE) + 1)
    rest = _residuals(plain, filled)
    for series in (rest, np.diff(rest, prepend=rest[0])):  # for short memories, and for long
        likeliest = sorted(wholes, key=lambda period: _folded(series, period))[:3]
        patterns += [tested(p, waves_of([p]), 4 * len(wholes)) for p in likeliest]
        peak = _peak(series, calendar)
        patterns.append(tested(peak, waves_of([peak])[:2], 8 * len(values)))
    return min(filter(None, patterns), key=lambda pattern: pattern.log_p_value, default=None)


def _filled(values: Values) -> Values:
    """With gaps interpolated, and any value that would drown all the others pulled in."""
    seen, ticks = ~np.isnan(values), np.arange(len(values))
    low, high = np.quantile(values[seen], [0.05, 0.95])
    room = 100 * (high - low) or np.inf
    return np.interp(ticks, ticks[seen], values[seen].clip(low - room, high + room))


def _residuals(design: np.ndarray, values: Values) -> Values:
    return values - design @ np.linalg.lstsq(design, values)[0]


def _squares(design: np.ndarray, values: Values) -> tuple[float, int]:
    """The least sum of squares, kept clear of rounding error, and the design's rank."""
    fitted, _, rank, _ = np.linalg.lstsq(design, values, rcond=1e-8)
    return float(((values - design @ fitted) ** 2).sum()) + 1e-12 * len(values), int(rank)


def _folded(values: Values, period: int) -> float:
    """Schwarz's criterion for a mean in each phase."""
    phases = np.arange(len(values)) % period
    explained = (np.bincount(phases, values) ** 2 / np.bincount(phases)).sum()
    left = max(values @ values - explained, 0.0) + 1e-12 * len(values)
    return len(values) * math.log(left) + period * math.log(len(values))


def _peak(values: Values, calendar: Sequence[float]) -> float:
    """The periodogram's, or a rounder period that drifts from it by under a fifth of a cycle."""
    length = 2 ** (32 * len(values)).bit_length()
    power, frequencies = np.abs(np.fft.rfft(values, length)), np.fft.rfftfreq(length)
    period = 1 / frequencies[np.where(frequencies * len(values) >= _CYCLES, power, -1).argmax()]
    for rounder in (*calendar, round(period), round(period, 1), round(period, 2)):
        if abs(1 / rounder - 1 / period) * len(values) < 0.2:
            return rounder if isinstance(rounder, int) else float(rounder)
    return round(float(period), 5)


def _log_f_tail(statistic: float, added: int, spare: int) -> float:
    """Where the tail underflows, by its leading term, so that strong patterns can be ranked."""
    share, a, b = spare / (spare + added * statistic), spare / 2, added / 2
    if (tail := special.betainc(a, b, share)) > 1e-280:
        return math.log(tail)
    return a * math.log(share) + (b - 1) * math.log1p(-share) - math.log(a) - special.betaln(a, b)
