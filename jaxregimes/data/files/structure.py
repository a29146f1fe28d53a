"""Finds the table in a grid, among titles, headings, notes and other tables."""

import itertools
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

from jaxregimes.data.date_texts import month_number, read_date
from jaxregimes.data.files.cells import SPACES, Grid
from jaxregimes.data.files.numbers import is_missing, is_number
from jaxregimes.errors import InputError

_DATE_WORDS = re.compile(
    r"(obs(ervation)?|ref|sas|trade|trading|as ?of)?(date|time|period)(time|period|stamp)?s?"
    r"|year|yr|month|quarter|week|day|datum|jahr|monat|zeit(raum)?|fecha|annee|ann\u00e9e|ds|yyyy\w*"
)
_OTHER_DATES = re.compile(r"realtime|vintage|updat|releas|publi|revis")
NOT_A_NUMBER = "is not a number. Correct it, or leave it blank if it is missing"
_SAMPLED_ROWS = 400
_HEADING_ROWS = 40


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

    def problem(self, row: int, column: int, reason: str) -> InputError:
        return _problem(self.source, self.lines[row], self.rows[row][column], reason)


def squeezed(name: object) -> str:
    """A name without its case, spacing and punctuation."""
    return re.sub(r"[\W_]", "", str(name).casefold())


def names_dates(name: object) -> bool:
    return _DATE_WORDS.fullmatch(squeezed(name)) is not None


def find_table(grid: Grid, source: str, date_column: str | None) -> Block:
    key = _date_column(grid, source, date_column)
    if key is None or _counts(grid, _is_plain_date)[key] < 2:
        grid = _unstacked(grid) or _transposed(grid) or grid
        key = _date_column(grid, source, date_column)
    if key is not None:
        return _Rows(grid, source, key, dated=True).first_table()
    counts = _counts(grid, is_number)
    if not any(counts):
        raise InputError(f"{source} has no rows of numbers. Check that it is the right file.")
    key = next(place for place, count in enumerate(counts) if count >= 0.8 * max(counts))
    return _Rows(grid, source, key, dated=False).first_table()


def _cell(row: list[Any], place: int) -> Any:
    return row[place] if place < len(row) else ""


def _is_text(cell: Any) -> bool:
    return not is_number(cell) and not is_missing(cell)


def _is_plain_date(cell: Any) -> bool:
    """One that could not be a number."""
    return not is_number(cell) and read_date(cell) is not None


def _counts(grid: Grid, test: Callable[[Any], bool]) -> list[int]:
    width = max(map(len, grid.rows), default=0)
    sample = grid.rows[:: 1 + len(grid.rows) // max(40, _SAMPLED_ROWS * 20 // max(width, 20))]
    return [sum(test(_cell(row, place)) for row in sample) for place in range(width)]


def _date_column(grid: Grid, source: str, wanted: str | None) -> int | None:
    counts, top = _counts(grid, _is_plain_date), grid.rows[:_HEADING_ROWS]
    least = max(max(counts, default=0) / 2, max(_counts(grid, is_number), default=0) / 5, 1)
    found = [place for place, count in enumerate(counts) if count >= least]
    if wanted is not None:
        named = [
            p for row in top for p, cell in enumerate(row) if squeezed(cell) == squeezed(wanted)
        ]
        if not named:
            raise InputError(f"{source} has no column {wanted!r} to take the dates from.")
        return named[0] if counts[named[0]] else None

    def merit(place: int) -> tuple[bool, int]:
        cells = [_cell(row, place) for row in grid.rows[:_SAMPLED_ROWS]]
        other = any(_OTHER_DATES.search(squeezed(cell)) for cell in cells[:1])
        return not other, round(10 * len(set(map(str, cells))) / len(cells))

    return max(found, key=merit, default=None)


def _unstacked(grid: Grid) -> Grid | None:
    """From a row per year with a column per month or quarter."""
    for top, heading in enumerate(grid.rows[:_HEADING_ROWS]):
        periods = {place: name for place, cell in enumerate(heading) if (name := _period(cell))}
        if len(periods) in (4, 12) and 0 not in periods:
            rows, lines = [["date", "value"]], [grid.lines[top]]
            for row, line in zip(grid.rows[top + 1 :], grid.lines[top + 1 :], strict=True):
                if (date := read_date(_cell(row, 0))) and date.kind == "year":
                    rows += [[f"{date.year}{name}", _cell(row, p)] for p, name in periods.items()]
                    lines += [line] * len(periods)
            return grid._replace(rows=rows, lines=lines) if len(rows) > 1 else None
    return None


def _period(heading: Any) -> str | None:
    if quarter := re.fullmatch(r"q(?:tr)?([1-4])", squeezed(heading)):
        return f"Q{quarter[1]}"
    return f"M{month}" if (month := month_number(heading)) else None


def _transposed(grid: Grid) -> Grid | None:
    """From a row per series with a column per date. Lines then count columns."""
    for top, heading in enumerate(grid.rows[:_HEADING_ROWS]):
        dates = [date for cell in heading if (date := read_date(cell)) is not None]
        years = [date.year for date in dates]
        steady = any(map(_is_plain_date, heading)) or (
            len(dates) > 3 and {b - a for a, b in itertools.pairwise(years)} in ({1}, {-1})
        )
        if len(dates) > 2 and 2 * len(dates) > sum(cell != "" for cell in heading) and steady:
            kept = [heading, *(row for row in grid.rows[top + 1 :] if any(map(is_number, row[1:])))]
            rows = [[_cell(row, place) for row in kept] for place in range(len(heading))]
            for row in rows:
                row[0] = f"FY{str(row[0])[:4]}" if is_number(row[0]) else row[0]
            return Grid(rows, list(range(1, len(rows) + 1)), grid.form, grid.separator)
    return None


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

    def first_table(self) -> Block:
        if not (runs := self._runs()):
            raise InputError(f"{self.source} has no rows of numbers beside its dates.")
        # A short run is a stray date or number in a title, unless only a slip parts it from more.
        enough = 2 if self.dated else 3
        first = runs.index(next((run for run in runs if len(run) >= enough), max(runs, key=len)))
        while first and self._parted_by_slip(runs[first - 1], runs[first]):
            first -= 1
        places, warnings, rows = runs[first], [], self.grid.rows
        above = rows[max(0, places[0] - _HEADING_ROWS) : places[0]]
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
        widths, lines = [len(rows[p]) for p in places], [self.grid.lines[p] for p in places]
        width, key = max(widths), self.key if self.dated else None
        padded = [rows[p] + [""] * (width - len(rows[p])) for p in places]
        block = Block(self.source, padded, lines, above, key, warnings)
        _check_widths(self.grid, block, widths)
        return block

    def _label(self, place: int) -> Any:
        return _cell(self.grid.rows[place], self.key)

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
            return [run for run in runs if any(map(self._has_numbers, run))]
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
        botched = (after and not label) or (dateish and not any(map(_is_text, self._others(place))))
        return botched and self._has_numbers(place)

    def _parted_by_slip(self, earlier: list[int], later: list[int]) -> bool:
        return later[0] - earlier[-1] == 2 and self._is_slip_inside(later[0] - 1)

    def _continues(self, places: list[int], later: list[int], above: list[list[Any]]) -> bool:
        """Whether a later run is the same table, after a slip, a note or its heading again."""
        if self._parted_by_slip(places, later):
            return True
        between = range(places[-1] + 1, later[0])
        new = [p for p in between if not self._is_blank(p) and self.grid.rows[p] not in above]
        headed = any(any(map(_is_text, self._others(p))) and not self._has_numbers(p) for p in new)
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
            raise _problem(self.source, self.grid.lines[place], self._label(place), reason)


def _check_widths(grid: Grid, block: Block, widths: list[int]) -> None:
    """A separator inside a value, or a blank among spaces, would shift values to other columns."""
    if grid.separator in SPACES and min(widths) < max(widths) > 2:
        raise InputError(
            f"Line {block.lines[widths.index(min(widths))]} of {block.source} has fewer values "
            "than others, and spaces do not show which are missing. Write NA for them."
        )
    if grid.separator != ",":
        return
    headings = [row for row in block.above if len(row) > 1]
    usual = max(map(len, headings), default=max(2, min(widths)))
    # R gives its row names no heading, and writes decimal points.
    unheaded = bool(headings) and all(row[0] and not names_dates(row[0]) for row in headings)
    for line, row in zip(block.lines, block.rows, strict=True):
        named = unheaded and len(row) == usual + 1 and "." in "".join(row[1:])
        if any(map(is_number, row[usual:])) and not named:
            raise InputError(
                f"Line {line} of {block.source} has more values than the table has columns. If "
                "numbers hold commas, put them in quotes or separate the columns with semicolons."
            )


def _problem(source: str, line: int, cell: Any, reason: str) -> InputError:
    return InputError(f"Line {line} of {source} holds {str(cell)[:60]!r}, which {reason}.")
