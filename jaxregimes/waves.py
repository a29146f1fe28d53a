"""A season as Fourier terms, which the models, the search for a period and the checks share."""

import json
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxregimes.errors import InputError, check_number

Season = str | float | tuple[float | str, ...] | None

YEAR = 365.25
_MOST_HARMONICS = 12
_DAYS = {"s": 1 / 86_400, "min": 1 / 1440, "h": 1 / 24, "D": 1.0, "W": 7.0}
_DAYS |= {"M": YEAR / 12, "Q": YEAR / 4, "Y": YEAR}
_SPELLINGS = {"H": "h", "d": "D", "w": "W", "y": "Y"}  # "m" could be minutes or months


def check_season(season: Any) -> Season:
    """In the one form that is hashed and saved."""
    if season is None or is_auto(season):
        return season
    if isinstance(season, list | tuple) and len(season) > 0:
        return tuple(map(_period, season))
    return _period(season)


def is_auto(option: object) -> bool:
    return isinstance(option, str) and option == "auto"


def is_unsettled(season: Season) -> bool:
    """Whether it takes a series to turn it into numbers of steps."""
    return any(isinstance(period, str) for period in as_tuple(season))


def as_tuple(season: Season) -> tuple[Any, ...]:
    return season if isinstance(season, tuple) else (season,) if season else ()


def periods_of(season: Season) -> tuple[float, ...]:
    """None while they are yet to be found."""
    return () if is_unsettled(season) else as_tuple(season)


def check_resolved(season: Season) -> None:
    if is_unsettled(season):
        raise InputError(
            f"season={json.dumps(season)} is settled by the series that is fitted. Here, give its "
            "period in steps, such as season=12."
        )


def days_in(span: str) -> float | None:
    """Of a span such as "1Y" or "30min", or None if it is no span."""
    if found := re.fullmatch(r"(\d+(?:\.\d+)?)? ?([a-zA-Z]+)", span):
        return float(found[1] or 1) * _DAYS.get(_SPELLINGS.get(found[2], found[2]), 0.0) or None
    return None


def tick_of(steps: np.ndarray) -> float | None:
    """The spacing of times that are regular but for some absent ones."""
    if steps.min() <= 0:  # a local clock went back
        return None
    multiples = steps / steps.min()
    regular = np.median(multiples) < 10 and np.abs(multiples - multiples.round()).max() < 1e-3
    return float(steps.sum() / multiples.round().sum()) if regular else None


def waves_of(periods: Sequence[float]) -> list[tuple[float, float]]:
    """The frequency and phase of each term: up to a period of 24, enough for any pattern. Periods
    may share a harmonic."""
    frequencies = {
        round(k / period, 12): k / period
        for period in periods
        for k in range(1, min(int(period / 2), _MOST_HARMONICS) + 1)
    }
    phases = {False: (0.0, np.pi / 2), True: (0.0,)}  # the fastest sine is zero on every date
    return [(f, phase) for f in frequencies.values() for phase in phases[f == 0.5]]


def wave_basis(waves: Sequence[tuple[float, float]], ticks: Any, xp: Any = np) -> Any:
    """A row for each tick, and a column for each wave."""
    frequencies, phases = np.reshape(waves, (-1, 2)).T
    return xp.cos(2 * np.pi * ticks[:, None] * frequencies[None] - phases[None])


def _period(period: Any) -> float | str:
    if isinstance(period, str) and days_in(period):
        return period
    what = 'A season\'s period, such as 12 for months, unless it is "auto" or a span such as "1Y",'
    number = check_number(what, period, 2, closed=True)
    return int(number) if number.is_integer() else number
