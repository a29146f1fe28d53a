"""Dates that are spread over columns: a year, and a month, quarter, season, week or day."""

import calendar
import datetime
from typing import Any

import numpy as np

from jaxregimes.data.date_texts import Written, month_number, read_date, squeezed
from jaxregimes.data.files.structure import Block

_YEARS = ("year", "jahr", "yr", "yyyy", "annee", "ann\u00e9e", "ano", "a\u00f1o", "anno", "jaar")
_SURE = {"month": ("month", "monat", "mo", "period"), "quarter": ("quarter", "qtr", "q")}
# In a table with a row a year these name what was measured: mm of rain, or the day of a harvest.
_IF_YEARS_REPEAT = {
    "month": ("mm", "mon", "mnth", "mes", "mese", "mois", "maand"),
    "week": ("week", "wk", "woche"),
    "day of the year": ("day", "doy", "dayofyear", "yday", "jday"),
}
# Three months' initials, dated by the middle one.
_SEASONS = {"djfmamjjasondj"[month - 1 : month + 2]: month for month in range(1, 13)}

Parts = tuple[list[int], list[Written]]  # the columns used, and the dates


def dates_in_parts(block: Block, names: list[str]) -> Parts | None:
    places = {squeezed(name): place for place, name in enumerate(names)}

    def first_of(words: tuple[str, ...]) -> int | None:
        return next((places[word] for word in words if word in places), None)

    if (year := first_of(_YEARS)) is None:
        return _unnamed(block) if names[:2] == ["column 1", "column 2"] else None
    repeats = len(set(block.column(year))) < len(block.rows)
    for place in range(len(names)) if repeats else ():
        if all(str(cell).lower() in _SEASONS for cell in block.column(place)):
            return _read(block, "season", [year, place])
    for kind, words in [*_SURE.items(), *(_IF_YEARS_REPEAT.items() if repeats else ())]:
        if (part := first_of(words)) is not None:
            day = first_of(("day", "dd")) if kind == "month" else None
            return _read(block, kind, [year, part] if day is None else [year, part, day])
    return None


def _unnamed(block: Block) -> Parts | None:
    """Without names, the first columns are dates if they count through a calendar."""
    try:
        parts = np.array([row[:3] for row in block.rows], float)
    except (TypeError, ValueError):
        try:
            parts = np.array([row[:2] for row in block.rows], float)
        except (TypeError, ValueError):
            return None
    years, width = parts[:, 0], len(block.rows[0])
    if width < 3 or len(set(years)) == len(years) or not ((years >= 1000) & (years <= 2500)).all():
        return None
    readings = {
        ("month", 3): (1, 1),
        ("month", 2): (28, 31),
        ("quarter", 2): (90, 92),
        ("day of the year", 2): (1, 1),
    }
    for (kind, count), (shortest, longest) in readings.items():
        if count >= width or count > parts.shape[1]:
            continue
        written = [_date(kind, row[:count]) for row in block.rows]
        try:
            days = [datetime.date(*date[:3]).toordinal() for date in written if date]
        except ValueError:
            continue
        if len(days) < len(written):
            continue
        steps = np.diff(days) * np.sign(days[-1] - days[0])
        # Trading days skip weekends, but a year's last month must lead to the next one's first.
        regular = np.mean((steps >= shortest) & (steps <= longest + 3 * (longest == 1)))
        if (steps > 0).all() and regular >= 0.9:
            return list(range(count)), [date for date in written if date]
    return None


def _read(block: Block, kind: str, used: list[int]) -> Parts:
    written = [_date(kind, [row[place] for place in used]) for row in block.rows]
    if None in written:
        row = written.index(None)
        culprit = used[0] if read_date(block.rows[row][used[0]]) is None else used[1]
        raise block.problem(row, culprit, "is not part of a date. Correct it")
    return used, [date for date in written if date]


def _date(kind: str, cells: list[Any]) -> Written | None:
    year, part, *day = (str(cell).removesuffix(".0") for cell in cells)
    if kind == "day of the year":
        start = read_date(year)
        if (
            not start
            or not part.isdecimal()
            or not 1 <= int(part) <= 365 + calendar.isleap(start.year)
        ):
            return None
        return read_date(datetime.date(start.year, 1, 1) + datetime.timedelta(int(part) - 1))
    if kind == "season":
        part = str(_SEASONS[part.lower()])
    elif kind != "month" and part.isdigit():
        part = f"{kind[0]}{part}"
    return read_date("-".join([year, str(month_number(part) or part), *day]))
