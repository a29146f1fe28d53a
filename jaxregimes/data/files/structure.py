"""Finds the table in a grid, among titles, headings, notes and other tables."""

import itertools
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

from jaxregimes.data.date_texts import names_dates, read_date, squeezed
from jaxregimes.data.files.aligned import realign
from jaxregimes.data.files.cells import Grid
from jaxregimes.data.files.layouts import (
    HEADING_ROWS,
    cell_at,
    is_plain_date,
    problem_at,
    transposed,
    uneven_row,
    unstacked,
)
from jaxregimes.data.files.numbers import is_missing, is_number, is_text
from jaxregimes.errors import InputError

_OTHER_DATES = re.compile(r"realtime|vintage|updat|releas|publi|revis")
NOT_A_NUMBER = (
    "is not a number. Correct it, or if it marks a missing value, name it with missing= or "
    "--missing"
)
_SAMPLED_ROWS = 400


@dataclass
class Block:
    """A table's rows, all of one length, and the rows above it."""

    source: str
    rows: list[list[Any]]
    lines: list[int]
    above: list[list[Any]]
    date_column: int | None
    warnings: list[str] = field(default_factory=list)

    def column(self, place: int) -> list[Any]:
        return [row[place] for row in self.rows]

    def keep(self, rows: list[int]) -> None:
        self.rows, self.lines = [self.rows[r] for r in rows], [self.lines[r] for r in rows]

    def problem(self, row: int, column: int, reason: str) -> InputError:
        return problem_at(self.source, self.lines[row], self.rows[row][column], reason)


class NoRowsError(InputError):
    """The file has a heading and nothing under it."""


def find_table(
    grid: Grid, source: str, date_column: str | None, may_be_blank: bool = False
) -> Block:
    key = _date_column(grid, source, date_column)
    if key is None or _counts(grid, is_plain_date)[key] < 2:
        grid = unstacked(grid, source) or transposed(grid) or grid
        key = _date_column(grid, source, date_column)
    if key is not None:
        return _Rows(grid, source, key, dated=True, may_be_blank=may_be_blank).first_table()
    counts = _counts(grid, is_number)
    if not any(counts):
        rows = [row for row in grid.rows if any(cell != "" for cell in row)]
        # A heading that was not split has its separators in it.
        words = re.split(r"[,;\t|]", ",".join(map(str, rows[-1]))) if rows else []
        error = NoRowsError if len(words) > 1 and any(map(names_dates, words)) else InputError
        raise error(f"{source} has no rows of numbers. Check that it is the right file.")
    key = next(place for place, count in enumerate(counts) if count >= 0.8 * max(counts))
    return _Rows(grid, source, key, dated=False).first_table()


def _counts(grid: Grid, test: Callable[[Any], bool]) -> list[int]:
    width = max(map(len, grid.rows), default=0)
    sample = grid.rows[:: 1 + len(grid.rows) // max(40, _SAMPLED_ROWS * 20 // max(width, 20))]
    return [sum(test(cell_at(row, place)) for row in sample) for place in range(width)]


def _date_column(grid: Grid, source: str, wanted: str | None) -> int | None:
    counts, top = _counts(grid, is_plain_date), grid.rows[:HEADING_ROWS]
    least = max(max(counts, default=0) / 2, max(_counts(grid, is_number), default=0) / 5, 1)
    found = [place for place, count in enumerate(counts) if count >= least]
    if wanted is not None:
        named = [
            p for row in top for p, cell in enumerate(row) if squeezed(cell) == squeezed(wanted)
        ]
        if not named and (numbered := re.fullmatch(r"column([1-9]\d*)", squeezed(wanted))):
            named = [place for place in [int(numbered[1]) - 1] if place < len(counts)]
        if not named:
            raise InputError(f"{source} has no column {wanted!r} to take the dates from.")
        return named[0] if counts[named[0]] else None

    def merit(place: int) -> tuple[bool, int]:
        cells = [cell_at(row, place) for row in grid.rows[:_SAMPLED_ROWS]]
        other = any(_OTHER_DATES.search(squeezed(cell)) for cell in cells[:1])
        return not other, round(10 * len(set(map(str, cells))) / len(cells))

    return max(found, key=merit, default=None)


@dataclass(frozen=True)
class _Rows:
    """Sorts a grid's rows by their `key` column, which holds dates or else numbers.

    A *run* is a stretch of data rows, parted by anything but blank ones. A *slip* is a data row
    whose key cannot be read: passing over it would lose data, so it is refused.
    """

    grid: Grid
    source: str
    key: int
    dated: bool
    may_be_blank: bool = False  # whether dates with no values make a table

    def first_table(self) -> Block:
        if not (runs := self._runs()):
            raise InputError(f"{self.source} has no rows of numbers beside its dates.")
        # A short run is a stray date or number in a title, unless only a slip parts it from more.
        enough = 2 if self.dated else 3
        first = runs.index(next((run for run in runs if len(run) >= enough), max(runs, key=len)))
        while first and self._parted_by_slip(runs[first - 1], runs[first]):
            first -= 1
        places, warnings, rows = runs[first], [], self.grid.rows
        above = rows[max(0, places[0] - HEADING_ROWS) : places[0]]
        for later in runs[first + 1 :]:
            if not self._continues(places, later, above):
                warnings.append(
                    f"{self.source} has more rows of data from line {self.grid.lines[later[0]]} "
                    "on, which were taken for another table and not read."
                )
                break
            self._refuse(p for p in range(places[-1] + 1, later[0]) if self._is_slip_inside(p))
            places += later
        self._refuse(p for p in (places[0] - 1, places[-1] + 1) if self._is_slip_beside(p, places))
        places = places if self.dated else self._with_blank_values(places)
        cells, lines = [rows[p] for p in places], [self.grid.lines[p] for p in places]
        if self.grid.texts is not None:
            cells, above = self._aligned(places, above, self.grid.texts)
        width, key = max(map(len, cells)), self.key if self.dated else None
        padded = [row + [""] * (width - len(row)) for row in cells]
        block = Block(self.source, padded, lines, above, key, warnings)
        if self.grid.separator == ",":
            _check_commas(block, min(map(len, cells)))
        return block

    def _aligned(
        self, places: list[int], above: list[list[Any]], texts: list[str]
    ) -> tuple[list[list[Any]], list[list[Any]]]:
        """The table's rows and those above it. A blank among spaces must not shift any value."""
        grid = self.grid
        rows, lines = [grid.rows[p] for p in places], [grid.lines[p] for p in places]
        near = [p for p in range(places[0] - len(above), places[0]) if grid.rows[p]][:-4:-1]
        top = next((p for p in near if names_dates(grid.rows[p][0])), None)
        if top is None and near and all(map(is_text, grid.rows[near[0]])):
            top = near[0] if len(grid.rows[near[0]]) > 1 else None
        heading = None if top is None else texts[grid.lines[top] - 1]
        cells = realign(rows, [texts[line - 1] for line in lines], heading, str(grid.separator))
        widths = [len(row) for row in cells]
        width, keys = max(widths), [cell_at(row, 0) for row in cells]
        counted = all(key.isdecimal() for key in keys) and _is_steady(list(map(int, keys)))
        keyless = self.dated and not all(read_date(cell_at(row, self.key)) for row in cells)
        only_blanks = width == 1 or (width == 2 and (self.dated or counted))
        if keyless or (width != 1 and not min(widths)) or (min(widths) < width and not only_blanks):
            raise uneven_row(self.source, lines, widths)
        nearest = grid.rows[near[0]] if near else []
        words = " ".join(nearest).split()
        if len(nearest) < width == len(words) and names_dates(words[0]):
            return cells, [*above, words]  # long names leave just one space between them
        if cells == rows or top is None:
            return cells, above
        names = grid.rows[top]
        if len(names) < width:  # a value beyond the headings
            raise uneven_row(self.source, lines, [len(row) for row in rows])
        if len(names) == width + 1 and max(map(len, rows)) > width:  # the remarks have a heading
            above = [row[:width] if row is names else row for row in above]
        return cells, above

    def _label(self, place: int) -> Any:
        return cell_at(self.grid.rows[place], self.key)

    def _others(self, place: int) -> list[Any]:
        return self.grid.rows[place][: self.key] + self.grid.rows[place][self.key + 1 :]

    def _is_blank(self, place: int) -> bool:
        return all(cell == "" for cell in self.grid.rows[place])

    def _has_numbers(self, place: int) -> bool:
        return any(map(is_number, self._others(place)))

    def _is_data(self, place: int) -> bool:
        label = self._label(place)
        if self.dated:
            return read_date(label) is not None
        return is_number(label) or (is_missing(label) and (label != "" or self._has_numbers(place)))

    def _runs(self) -> list[list[int]]:
        filled = (place for place in range(len(self.grid.rows)) if not self._is_blank(place))
        runs = [list(run) for is_data, run in itertools.groupby(filled, self._is_data) if is_data]
        if self.dated:
            filled_runs = [run for run in runs if any(map(self._has_numbers, run))]
            return filled_runs or (runs[-1:] if self.may_be_blank else [])
        return [run for run in runs if any(is_number(self._label(place)) for place in run)]

    def _is_slip_inside(self, place: int) -> bool:
        single = all(len(row) <= 1 for row in self.grid.rows[place - 1 : place + 2])
        return self._has_numbers(place) or (single and not self._is_blank(place))

    def _is_slip_beside(self, place: int, places: list[int]) -> bool:
        """Headings and totals hold numbers too, so the key must look like a botched one."""
        if not 0 <= place < len(self.grid.rows) or self._is_blank(place):
            return False
        label, after = str(self._label(place)), place > places[-1]
        if not self.dated and not self._has_numbers(place):
            return after and re.fullmatch(r"[-+\d]\S*", label) is not None
        dateish = sum(map(str.isdigit, label)) > 3 and len(label) < 14
        botched = (after and not label) or (dateish and not any(map(is_text, self._others(place))))
        return botched and self._has_numbers(place)

    def _parted_by_slip(self, earlier: list[int], later: list[int]) -> bool:
        return later[0] - earlier[-1] == 2 and self._is_slip_inside(later[0] - 1)

    def _continues(self, places: list[int], later: list[int], above: list[list[Any]]) -> bool:
        """Whether a later run is the same table, after a slip, a note or its heading again."""
        if self._parted_by_slip(places, later):
            return True
        between = range(places[-1] + 1, later[0])
        new = [p for p in between if not self._is_blank(p) and self.grid.rows[p] not in above]
        headed = any(any(map(is_text, self._others(p))) and not self._has_numbers(p) for p in new)
        if headed or (any(map(self._is_blank, between)) and (new or not self.dated)):
            return False
        dates = [[read_date(self._label(place)) for place in run] for run in (places, later)]
        if not all(dates[0]) or not all(dates[1]):
            return True
        kinds = [{date.kind for date in run if date} for run in dates]
        return kinds[0] >= kinds[1] and set(dates[0]).isdisjoint(dates[1])

    def _with_blank_values(self, places: list[int]) -> list[int]:
        """In a lone column a blank row is a missing value, unless every other row is blank."""
        if any(cell != "" for place in places for cell in self._others(place)):
            return places
        if len(places) > 2 and all(b - a > 1 for a, b in itertools.pairwise(places)):
            return places
        return sorted({*places, *filter(self._is_blank, range(places[0], places[-1]))})

    def _refuse(self, slips: Iterable[int]) -> None:
        for place in slips:
            date = "is not a date. Write it as the other dates are, or remove the row"
            reason = date if self.dated else NOT_A_NUMBER
            raise problem_at(self.source, self.grid.lines[place], self._label(place), reason)


def _is_steady(counts: list[int]) -> bool:
    return len({b - a for a, b in itertools.pairwise(counts)}) == 1


def _check_commas(block: Block, shortest: int) -> None:
    """A comma inside a value would shift the next ones to other columns."""
    headings = [row for row in block.above if len(row) > 1]
    usual = max(map(len, headings), default=max(2, shortest))
    # R gives its row names no heading, and writes decimal points.
    unheaded = bool(headings) and all(row[0] and not names_dates(row[0]) for row in headings)
    for line, row in zip(block.lines, block.rows, strict=True):
        named = unheaded and len(row) == usual + 1 and "." in "".join(row[1:])
        if any(map(is_number, row[usual:])) and not named:
            raise InputError(
                f"Line {line} of {block.source} has more values than the table has columns. If "
                "numbers hold commas, put them in quotes or separate the columns with semicolons."
            )
