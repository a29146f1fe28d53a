"""Tables that do not have a row per date, turned into ones that do."""

import itertools
import re
import warnings
from collections import Counter
from typing import Any

from jaxregimes.data.date_texts import month_number, read_date, squeezed
from jaxregimes.data.files.aligned import realign
from jaxregimes.data.files.cells import Grid
from jaxregimes.data.files.numbers import is_number, is_text
from jaxregimes.errors import InputError

HEADING_ROWS = 40
_MONTHS = {month: f"M{month}" for month in range(1, 13)}
_RUN_IN = re.compile(r"\d{4}(\*{4}|-\d+\.\d|-\d{3}(?!\d))")  # a year that its first value touches


def cell_at(row: list[Any], place: int) -> Any:
    return row[place] if place < len(row) else ""


def is_plain_date(cell: Any) -> bool:
    """One that could not be a number."""
    return not is_number(cell) and read_date(cell) is not None


def problem_at(source: str, line: int, cell: Any, reason: str) -> InputError:
    return InputError(f"Line {line} of {source} holds {str(cell)[:60]!r}, which {reason}.")


def uneven_row(source: str, lines: list[int], widths: list[int]) -> InputError:
    usual = max(Counter(widths).items(), key=lambda pair: pair[::-1])[0]
    row = next((row for row, width in enumerate(widths) if width != usual), 0)
    return InputError(
        f"Line {lines[row]} of {source} has {'more' if widths[row] > usual else 'fewer'} values "
        "than others, and spaces do not show which are missing. Write NA for them."
    )


def unstacked(grid: Grid, source: str) -> Grid | None:
    """From a row per year with a column per month or quarter."""
    for top, heading in enumerate(grid.rows[:HEADING_ROWS]):
        periods = {place: name for place, cell in enumerate(heading) if (name := _period(cell))}
        if len(periods) in (4, 12) and 0 not in periods:
            places = _year_rows(grid, top + 1, source)
            return _by_period(grid, source, places, periods, top) if places else None
    return _without_heading(grid, source)


def _without_heading(grid: Grid, source: str) -> Grid | None:
    """Aligned text in which each year in turn has twelve values, and nothing names them."""
    if grid.texts is None or sum(len(row) == 13 for row in grid.rows) < 2:
        return None
    places = [place for place in range(len(grid.rows)) if _is_year_row(grid, place)]
    years = [_year([grid.rows[place][0][:4]]) or 0 for place in places]
    if {b - a for a, b in itertools.pairwise(years)} not in ({1}, {-1}):
        return None
    named = any(len(row) in (12, 13) for row in grid.rows[: places[0]][-3:])
    if named or max(len(grid.rows[place]) for place in places) != 13:
        return None
    warnings.warn(
        f"{source} has twelve values a year and no heading, so they were taken for months. If "
        "they are separate series, add a heading.",
        stacklevel=7,
    )
    months = _by_period(grid, source, _year_rows(grid, places[0], source), _MONTHS, None)
    # A lone value under such a table is its mark for missing ones.
    below = [row for row in grid.rows[places[-1] + 1 :] if row][:1]
    if below and len(below[0]) == 1 and re.fullmatch(r"-9+(\.9*0*)?", mark := below[0][0]):
        blank = re.compile(re.escape(f"{float(mark):f}".rstrip("0")) + "?0*")
        return months._replace(rows=[[d, "" if blank.fullmatch(v) else v] for d, v in months.rows])
    return months


def _year(row: list[Any]) -> int | None:
    date = read_date(cell_at(row, 0))
    return date.year if date and date.kind == "year" else None


def _is_year_row(grid: Grid, place: int) -> bool:
    """A note may begin with a year, and a title may give the first year and the last."""
    row = grid.rows[place]
    if grid.texts is None:
        return _year(row) is not None
    if _year(row) is None:
        return _RUN_IN.match(cell_at(row, 0)) is not None
    if re.match(r"\s*\S+\s{24}", grid.texts[grid.lines[place] - 1]):  # blanks, then anything
        return True
    words = [is_text(cell) and re.search(r"[^\W\d_]", cell) is not None for cell in row[1:]]
    span = _year(row[1:]) is not None and all(words[1:])
    return not span and not (words and words[0] and 2 * sum(words) >= len(row))


def _year_rows(grid: Grid, first: int, source: str) -> list[int]:
    places = [p for p in range(first, len(grid.rows)) if _is_year_row(grid, p)]
    for place in sorted(set(range(places[0], places[-1])) - set(places)) if places else ():
        label, *values = grid.rows[place] or [""]
        if re.fullmatch(r"\d\w{2,4}", str(label)) and values and all(map(is_number, values[:4])):
            raise problem_at(source, grid.lines[place], label, "is not a year. Correct it")
    return places


def _by_period(
    grid: Grid, source: str, places: list[int], periods: dict[int, str], top: int | None
) -> Grid:
    rows, lines = [grid.rows[p] for p in places], [grid.lines[p] for p in places]
    if grid.texts is not None:
        heading = None if top is None else grid.texts[grid.lines[top] - 1]
        rows = realign(rows, [grid.texts[n - 1] for n in lines], heading, str(grid.separator))
        _check_years(rows, lines, source, periods, 13 if top is None else len(grid.rows[top]))
    cells, numbers = [["date", "value"]], [lines[0] if top is None else grid.lines[top]]
    for row, line in zip(rows, lines, strict=True):
        cells += [[f"{_year(row)}{name}", cell_at(row, place)] for place, name in periods.items()]
        numbers += [line] * len(periods)
    return Grid(cells, numbers, grid.form, grid.separator)


def _check_years(
    rows: list[list[str]], lines: list[int], source: str, periods: dict[int, str], headings: int
) -> None:
    """Only the latest year may stop short, and only if no total could be taken for a month."""
    widths, latest = [len(row) for row in rows], max(_year(row) or 0 for row in rows)
    width = max(*widths, max(periods) + 1)
    open_ended = width == headings == max(periods) + 1
    for row, line in zip(rows, lines, strict=True):
        short = len(row) < width and not (open_ended and _year(row) == latest)
        if short or _year(row) is None or (min(periods) > 1 and headings != width):
            raise uneven_row(source, lines if len(set(widths)) > 1 else [line], widths)


def _period(heading: Any) -> str | None:
    if quarter := re.fullmatch(r"q(?:tr)?([1-4])", squeezed(heading)):
        return f"Q{quarter[1]}"
    return f"M{month}" if (month := month_number(heading)) else None


def transposed(grid: Grid) -> Grid | None:
    """From a row per series with a column per date. Lines then count columns."""
    for top, heading in enumerate(grid.rows[:HEADING_ROWS]):
        dates = [date for cell in heading if (date := read_date(cell)) is not None]
        years = [date.year for date in dates]
        steady = any(map(is_plain_date, heading)) or (
            len(dates) > 3 and {b - a for a, b in itertools.pairwise(years)} in ({1}, {-1})
        )
        if len(dates) > 2 and 2 * len(dates) > sum(cell != "" for cell in heading) and steady:
            kept = [heading, *(row for row in grid.rows[top + 1 :] if any(map(is_number, row[1:])))]
            rows = [[cell_at(row, place) for row in kept] for place in range(len(heading))]
            for row in rows:
                row[0] = f"FY{str(row[0])[:4]}" if is_number(row[0]) else row[0]
            return Grid(rows, list(range(1, len(rows) + 1)), grid.form, grid.separator)
    return None
