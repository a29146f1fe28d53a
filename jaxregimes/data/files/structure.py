"""Finds the table in a grid, among titles, headings, notes and other tables."""

import itertools
import re
from collections.abc import Callable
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
        return _extract(grid, source, key, lambda cell: read_date(cell) is not None, dated=True)
    counts = _counts(grid, is_number)
    if not any(counts):
        raise InputError(f"{source} has no rows of numbers. Check that it is the right file.")
    key = next(place for place, count in enumerate(counts) if count >= 0.8 * max(counts))
    return _extract(grid, source, key, is_number, dated=False)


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


def _extract(grid: Grid, source: str, key: int, fits: Callable[[Any], bool], dated: bool) -> Block:
    runs = _runs(grid, key, fits, dated)
    if not runs:
        raise InputError(f"{source} has no rows of numbers beside its dates.")
    places = next((run for run in runs if len(run) > 2), max(runs, key=len))
    # A short run is a title's stray date or number, unless only a slip parts it from the table.
    first = runs.index(places)
    while (
        first and places[0] - runs[first - 1][-1] == 2 and _is_slip(grid, key, places[0] - 1, True)
    ):
        places = runs[first := first - 1]
    above, warnings = grid.rows[max(0, places[0] - _HEADING_ROWS) : places[0]], []
    for later in runs[first + 1 :]:
        between = range(places[-1] + 1, later[0])
        if _continues(grid, key, places, later, above, dated):
            if slips := [place for place in between if _is_slip(grid, key, place, True)]:
                raise _slip(grid, source, key, slips[0], dated)
            places += later
        else:
            if len(later) > 1:
                warnings.append(
                    f"{source} has more rows of data from line {grid.lines[later[0]]} on, which "
                    "were taken for another table and not read."
                )
            break
    for place in (places[0] - 1, places[-1] + 1):
        if 0 <= place < len(grid.rows) and _is_slip(grid, key, place, False, place < places[0]):
            raise _slip(grid, source, key, place, dated)
    if not dated:  # with no dates to show a gap, a blank row may be one
        single = all(len([c for c in grid.rows[place] if c != ""]) <= 1 for place in places)
        blank = [p for p in range(places[0], places[-1]) if single and not any(grid.rows[p])]
        spaced_out = len(blank) >= len(places) - 1 > 1 and places[1] - places[0] > 1
        places = places if spaced_out else sorted({*places, *blank})
    width = max(len(grid.rows[place]) for place in places)
    rows = [grid.rows[place] + [""] * (width - len(grid.rows[place])) for place in places]
    block = Block(
        source, rows, [grid.lines[p] for p in places], above, key if dated else None, warnings
    )
    _check_widths(grid, block, [len(grid.rows[place]) for place in places])
    return block


def _runs(grid: Grid, key: int, fits: Callable[[Any], bool], dated: bool) -> list[list[int]]:
    """Stretches of data rows, parted by anything but blank rows."""
    runs: list[list[int]] = [[]]
    for place, row in enumerate(grid.rows):
        cell = _cell(row, key)
        unknown = not dated and is_missing(cell) and (runs[-1] or any(map(is_number, row)) or cell)
        if all(other == "" for other in row):
            continue
        if fits(cell) or (unknown and (cell != "" or any(map(is_number, row)))):
            runs[-1].append(place)
        elif runs[-1]:
            runs.append([])
    return [
        run
        for run in runs
        if any(
            is_number(c) for p in run for i, c in enumerate(grid.rows[p]) if i != key or not dated
        )
    ]


def _is_slip(grid: Grid, key: int, place: int, inside: bool, before: bool = False) -> bool:
    """Whether a row beside the data is data too, with a date or number that cannot be read."""
    row = grid.rows[place]
    label, others = str(_cell(row, key)), row[:key] + row[key + 1 :]
    if not any(map(is_number, others)):  # in a single column, only its own text can tell
        alone = all(
            len(grid.rows[p]) == 1 for p in (place - 1, place + 1) if 0 <= p < len(grid.rows)
        )
        return alone and (
            (inside and label != "") or (not before and bool(re.fullmatch(r"[-+\d]\S*", label)))
        )
    if inside:
        return True
    return (label == "" and not before) or (
        len(re.findall(r"\d", label)) > 3 and len(label) < 14 and not any(map(_is_text, others))
    )


def _slip(grid: Grid, source: str, key: int, place: int, dated: bool) -> InputError:
    reason = (
        "is not a date. Write it as the other dates are, or remove the row"
        if dated
        else "is not a number. Correct it, or leave it blank if it is missing"
    )
    return _problem(source, grid.lines[place], _cell(grid.rows[place], key), reason)


def _continues(
    grid: Grid, key: int, places: list[int], later: list[int], above: list[list[Any]], dated: bool
) -> bool:
    """Whether a later run is the same table, after a note, a slip or its heading printed again."""
    between = grid.rows[places[-1] + 1 : later[0]]
    if len(between) == 1 and _is_slip(grid, key, later[0] - 1, True):
        return True
    headings = [row for row in between if any(map(_is_text, row[:key] + row[key + 1 :]))]
    headings = [row for row in headings if not any(map(is_number, row))]
    if any(row not in above for row in headings):
        return False
    seen = {str(grid.rows[place][key]) for place in places if key < len(grid.rows[place])}
    if dated or all(read_date(cell) for cell in seen):
        return not any(str(_cell(grid.rows[place], key)) in seen for place in later)
    return all(any(row) for row in between)


def _check_widths(grid: Grid, block: Block, widths: list[int]) -> None:
    """A separator inside a value, or a blank among spaces, would shift values to other columns."""
    if grid.separator in SPACES and min(widths) < max(widths) > 2:
        raise InputError(
            f"Line {block.lines[widths.index(min(widths))]} of {block.source} has fewer values "
            "than others, and spaces do not show which are missing. Write NA for them."
        )
    if grid.separator != ",":
        return
    headings = [len(row) for row in block.above if len(row) > 1]
    usual = max(headings) if headings else min(max(2, width) for width in widths)
    named_rows = headings and not any(
        names_dates(_cell(row, 0)) or not _cell(row, 0) for row in block.above if len(row) > 1
    )
    for line, row in zip(block.lines, block.rows, strict=True):
        extra = [cell for cell in row[usual:] if is_number(cell)]
        if extra and not (named_rows and len(row) == usual + 1 and "." in "".join(row[1:])):
            raise InputError(
                f"Line {line} of {block.source} has more values than the table has columns. If "
                "numbers hold commas, put them in quotes or separate the columns with semicolons."
            )


def _problem(source: str, line: int, cell: Any, reason: str) -> InputError:
    return InputError(f"Line {line} of {source} holds {str(cell)[:60]!r}, which {reason}.")
