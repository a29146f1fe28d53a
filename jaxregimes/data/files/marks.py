"""One file's marks: for missing values, for thousands or millions, and for values below a limit."""

import re
import warnings
from collections.abc import Iterable
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from jaxregimes.data.date_texts import names_dates, read_date
from jaxregimes.data.files import numbers
from jaxregimes.data.files.cells import Grid
from jaxregimes.errors import InputError

_EXPONENTS = {"k": 3, "K": 3, "M": 6, "mn": 6, "B": 9, "bn": 9, "T": 12}
_SCALED = re.compile(rf"(.*\d) ?({'|'.join(_EXPONENTS)})")
# A return or a growth rate can be one of these, so they are marks only if they come again.
_DOUBTFUL = (-99.9, -99.0, -9.99, -9.9)
_HIGH = (999.0, 999.9, 999.99, 9999.0, 9999.9, 99999.0)


class Marks(NamedTuple):
    """The user's own. Numbers match by value, and only among a series' values."""

    words: frozenset[str]
    values: tuple[float, ...]

    @classmethod
    def of(cls, missing: Any) -> "Marks":
        if missing is None:
            missing = ()
        given = (
            list(missing)
            if isinstance(missing, Iterable) and not isinstance(missing, str)
            else [missing]
        )
        if not all(isinstance(mark, str | Real) for mark in given):
            raise InputError(
                f'missing takes words or numbers, such as ["n.b.", -1], not {missing!r}.'
            )
        texts = [str(mark).strip() for mark in given]
        values = {text: numbers.to_number(text, "," if "," in text else ".") for text in texts}
        return cls(
            frozenset(text.casefold() for text in texts if values[text] is None),
            tuple(value for value in values.values() if value is not None),
        )

    def blank_words(self, grid: Grid) -> Grid:
        if not self.words:
            return grid
        rows = [["NA" if str(c).casefold() in self.words else c for c in row] for row in grid.rows]
        return grid._replace(rows=rows)

    def blank_values(self, values: np.ndarray, name: str) -> np.ndarray:
        """Also those that are all nines, and far below the rest."""
        values = np.where(np.isin(values, self.values), np.nan, values)
        usual = values[~np.isin(values, numbers.SENTINELS + _HIGH) & ~np.isnan(values)]
        for mark in (*numbers.SENTINELS, *_HIGH) if len(usual) else ():
            count = int((values == mark).sum())
            if not count or (usual / mark).max() >= 0.25:
                continue
            if mark in _HIGH or (mark in _DOUBTFUL and count == 1):
                outcome = (
                    "are far from the rest, and were kept. If they mark missing data, say so "
                    "with missing= or --missing"
                )
            else:
                outcome = "were taken for marks of missing data"
                values = np.where(values == mark, np.nan, values)
            warnings.warn(f"{count} value(s) of {mark:g} in {name!r} {outcome}.", stacklevel=4)
        return values


def with_exponents(grid: Grid) -> Grid:
    """1.2M as 1.2e6, in columns that are written so. Alone, a letter may be a flag, and whole
    numbers such as 3M may be maturities."""
    found: dict[int, dict[int, re.Match[str]]] = {}
    endings = tuple(_EXPONENTS)
    for number, row in enumerate(grid.rows):
        for place, cell in enumerate(row):
            scaled = isinstance(cell, str) and cell.endswith(endings) and _SCALED.fullmatch(cell)
            if scaled and numbers.is_number(scaled[1]):
                found.setdefault(place, {})[number] = scaled
    rows, places = list(grid.rows), set()
    for place, matches in found.items():
        letters = {match[2] for match in matches.values()}
        plain = sum(numbers.is_number(row[place]) for row in rows if place < len(row))
        maturities = letters == {"M"} and all(match[1].isdigit() for match in matches.values())
        if not maturities and len(matches) > 1 and (len(letters) > 1 or len(matches) >= plain):
            places.add(place)
            for number, match in matches.items():
                rows[number] = list(rows[number])
                rows[number][place] = f"{match[1]}e{_EXPONENTS[match[2]]}"
    return grid._replace(rows=rows, scaled=frozenset(places))


def with_limits(grid: Grid) -> Grid:
    """With <1 marked as a value wherever it stands among values. In a heading it is a name."""
    rows, started = list(grid.rows), False
    for number, row in enumerate(rows):
        started = started or any(numbers.is_number(cell) or read_date(cell) for cell in row)
        if any(map(_is_below_limit, row)):
            named = not (started or len(row) == 1) or names_dates(row[0])
            if not named:
                rows[number] = [numbers.BelowLimit(c) if _is_below_limit(c) else c for c in row]
    return grid._replace(rows=rows)


def warn_of_limits(cells: list[Any], name: str) -> None:
    if below := [cell for cell in cells if isinstance(cell, numbers.BelowLimit)]:
        warnings.warn(
            f"{len(below)} value(s) in {name!r} are below a limit, such as {str(below[0])!r}, and "
            "were taken as half of it. To leave them out, name them with missing= or --missing.",
            stacklevel=4,
        )


def _is_below_limit(cell: Any) -> bool:
    if not isinstance(cell, str) or not cell.startswith(("<", "\u2264")):
        return False
    limit = numbers.BelowLimit(cell).limit
    return any((numbers.to_number(limit, mark) or 0) > 0 for mark in ".,")
