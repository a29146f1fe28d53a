"""A season as Fourier terms, which the models, the search for a period and the checks share."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxregimes.errors import InputError, check_number

Season = str | float | tuple[float, ...] | None

_MOST_HARMONICS = 12


def check_season(season: Any) -> Season:
    """In the one form that is hashed and saved."""
    if season is None or is_auto(season):
        return season
    if isinstance(season, list | tuple) and len(season) > 0:
        return tuple(map(_period, season))
    return _period(season)


def is_auto(option: object) -> bool:
    return isinstance(option, str) and option == "auto"


def periods_of(season: Season) -> tuple[float, ...]:
    """None while they are yet to be found."""
    return () if season is None or is_auto(season) else tuple(np.ravel(season).tolist())


def check_resolved(season: Season) -> None:
    if is_auto(season):
        raise InputError(
            'season="auto" is settled by the series that is fitted. Here, give its period, such as '
            "season=12."
        )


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


def _period(period: Any) -> float:
    what = 'A season\'s period, such as 12 for months, unless it is "auto",'
    number = check_number(what, period, 2, closed=True)
    return int(number) if number.is_integer() else number
