"""Series and tables from files, and an account of how each was read."""

import re
import shlex
import warnings
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxregimes.data.date_texts import names_dates, squeezed
from jaxregimes.data.dates import label
from jaxregimes.data.files import numbers
from jaxregimes.data.files.cells import MAX_CELLS, Grid, Source, name_of, read_grids
from jaxregimes.data.files.dating import Dating
from jaxregimes.data.files.headings import Headings, read_headings
from jaxregimes.data.files.marks import Marks, warn_of_limits, with_exponents, with_limits
from jaxregimes.data.files.structure import NOT_A_NUMBER, find_table
from jaxregimes.data.files.text import SPACES
from jaxregimes.data.long_tables import Member, as_label, plain_spelling, respelt, spread
from jaxregimes.data.series import in_order
from jaxregimes.errors import InputError, check_choice, check_flag

_REPEATS = ("mean", "sum", "first", "last")


def read_series(path: Source, column: str | None = None, **options: Any) -> pd.Series:
    """One column of a file as floats, oldest first, with missing values as NaN.

    `column` is needed if the file has several numeric ones, and matches whatever its case or
    spacing. The other arguments are those of `read_table`.

    Examples:
        >>> file = io.StringIO("year,rate\\n2021,5.3\\n2022,NA\\n2023,3.6")
        >>> rg.read_series(file).tolist()
        [5.3, nan, 3.6]
    """
    return open_table(path, **options).series(column)


def read_table(
    path: Source,
    *,
    sheet: str | None = None,
    date_column: str | None = None,
    day_first: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    where: Mapping[str, Any] | None = None,
    missing: Sequence[str | float] | None = None,
    repeats: str | None = None,
) -> pd.DataFrame:
    """A file's numeric columns as floats, oldest first, with missing values as NaN.

    A long table, which has a row per series and date, is spread to a column per series.

    Args:
        path: A CSV, TSV, text, Excel, Parquet or Stata file, which may be in a zip or gzip archive;
            an open file; or "-" for standard input.
        sheet: Of a workbook, by default the first with a dated table; or a file of an archive.
        where: Keeps the rows with these values, or with any of a list: {"area": "North"}.
        missing: More words or numbers that mark a missing value: ["Ice", -1].
        repeats: For a time with several rows, their "mean" or "sum", or the "first" or "last" in
            the file. By default it is refused.
        date_column, day_first, decimal, encoding: For when the file itself does not settle which
            column has the dates, whether 01/02 is in February, whether the decimal mark is "." or
            ",", or its code page. An error or a warning says when.

    Examples:
        >>> file = io.StringIO("year;north;south\\n2022;1,5;2,25\\n2023;1,75;2,5")
        >>> rg.read_table(file).to_dict("list")
        {'north': [1.5, 1.75], 'south': [2.25, 2.5]}
    """
    reading = open_table(
        path,
        sheet=sheet,
        date_column=date_column,
        day_first=day_first,
        decimal=decimal,
        encoding=encoding,
        where=where,
        missing=missing,
        repeats=repeats,
    )
    return reading.table(reading.members)


def open_table(
    path: Source, sheet: str | None = None, encoding: str | None = None, **options: Any
) -> "Reading":
    readings, failures = [], []
    for grid in read_grids(path, sheet, encoding):
        try:
            readings.append(Reading(grid, name_of(path), **options))
        except InputError as error:
            failures.append((len(grid.rows), error))
    tables = [reading for reading in readings if len(reading.block.rows) > 2] or readings
    tables = [reading for reading in tables if reading.index is not None] or tables
    tables = [reading for reading in tables if not _lists_others(reading, tables)] or tables
    size, failure = max(failures, key=lambda pair: pair[0], default=(0, InputError("No sheets.")))
    if not tables or size > 3 * max(len(reading.grid.rows) for reading in tables):
        raise failure  # the sheet that failed is the data, and any others are notes
    if len(tables) > 1:
        tables[0].block.warnings.append(
            f"{name_of(path)} has tables on {len(tables)} sheets, and {tables[0].grid.form} was "
            "read. Choose another with sheet= or --sheet."
        )
    for message in tables[0].block.warnings:
        warnings.warn(message, stacklevel=3)
    return tables[0]


def _lists_others(reading: "Reading", readings: list["Reading"]) -> bool:
    """A sheet of contents has dates and numbers too, in a row for each series of another."""
    names = {name for other in readings if other is not reading for name in other.headings.names}
    names |= {
        a
        for other in readings
        if other is not reading
        for a in set().union(*other.headings.aliases)
    }
    for place in reading.words if names else ():
        labels = [as_label(cell) for cell in reading.block.column(place)]
        listed = sum(text in names or squeezed(text) in names for text in labels)
        if len(set(labels)) == len(labels) and 2 * listed >= len(labels):
            return True
    return False


class Reading:
    """A table that has been found and dated. Columns become numbers as they are asked for, so that
    a slip in one does not stop the others."""

    def __init__(
        self,
        grid: Grid,
        source: str,
        date_column: str | None = None,
        day_first: bool | None = None,
        decimal: str | None = None,
        where: Mapping[str, Any] | None = None,
        missing: Any = None,
        repeats: str | None = None,
        may_be_blank: bool = False,
    ) -> None:
        """A table that `may_be_blank` needs no values, as on a day with nothing new."""
        self._repeats = None if repeats is None else check_choice("repeats", repeats, _REPEATS)
        if day_first is not None:
            check_flag("day_first", day_first)
        self.decimal = None if decimal is None else check_choice("decimal", decimal, ".,")
        self._marks = Marks.of(missing)
        self.grid = grid = with_limits(with_exponents(self._marks.blank_words(grid)))
        self.block = block = find_table(grid, source, date_column, may_be_blank)
        self.headings = read_headings(block, self._numeric(), grid.separator in SPACES)
        chosen_by = self._keep_rows(where) if where is not None else []
        numeric = self._numeric()
        if may_be_blank and all(map(self._could_be_dates, numeric)):
            blank = [all(map(numbers.is_missing, cells)) for cells in zip(*block.rows, strict=True)]
            numeric = sorted([*numeric, *np.flatnonzero(blank).tolist()])
        dating = Dating(block, self.headings, numeric, self._lenient_number)
        self.index, self.day_first = dating.read(date_column, day_first)
        self.date_columns = dating.date_columns
        self.numeric = [place for place in dating.numeric if place not in chosen_by]
        if not self.numeric:
            raise InputError(f"{source} has no column of numbers. Check the file and the sheet.")
        self.keys: list[int] = []
        self.members = self._find_members(bool(chosen_by))

    @property
    def words(self) -> list[int]:
        """The columns that hold neither dates nor series."""
        used = {*self.numeric, *self.date_columns}
        return [place for place in range(len(self.headings.names)) if place not in used]

    def find(self, column: str) -> Member:
        """A series of a long table by its label, or else any column."""
        names, source = self.headings.names, self.block.source
        if self.keys and squeezed(column) not in map(squeezed, names):
            labels = Headings([m.name for m in self.members], [set() for _ in self.members])
            return self.members[labels.find(column, list(range(len(self.members))), source)]
        if self.keys:
            raise self._several_series()
        place = self.headings.find(column, sorted([*self.numeric, *self.words]), source)
        return Member(names[place], place)

    def series(self, column: str | None, besides: Sequence[Member] = ()) -> pd.Series:
        """Without a name, the only one there is `besides` any regressors."""
        if column is not None:
            return self.read(self.find(column))
        taken = {member.name for member in besides}
        filled = [member for member in self.members if member.place in self.numeric]
        left = [member for member in filled if member.name not in taken] or filled
        left = [member for member in left if member.place not in self.grid.scaled] or left
        if len(left) == 1:
            return self.read(left[0])
        if self.keys:
            raise self._several_series()
        problem = f"{self.block.source} has several columns of numbers"
        raise self.headings.ask(problem, [member.place for member in left])

    def table(self, members: Sequence[Member]) -> pd.DataFrame:
        if self.keys and len(members) * len(set(self.index)) > MAX_CELLS:  # type: ignore[arg-type]
            raise InputError(
                f"{self.block.source} would have over {MAX_CELLS:,} cells with a column per "
                "series, which is the limit. Choose some of them with where= or --where."
            )
        return pd.concat([self.read(member) for member in members], axis=1, sort=True)

    def read(self, member: Member) -> pd.Series:
        rows, mark = self._rows(member), self.decimal_mark(member.place)
        cells = [self.block.rows[row][member.place] for row in rows]
        values = [numbers.to_number(cell, mark) for cell in cells]
        if None in values:
            raise self.block.problem(rows[values.index(None)], member.place, NOT_A_NUMBER)
        warn_of_limits(cells, member.name)
        return self._dated(self._marks.blank_values(np.array(values, float), member.name), member)

    def read_labels(self, member: Member) -> pd.Series:
        """A column of words, as for a categorical regressor."""
        cells = (self.block.rows[row][member.place] for row in self._rows(member))
        labels = [None if cell in ("", "NA") else as_label(cell) for cell in cells]
        return self._dated(np.array(labels, object), member)

    def _rows(self, member: Member) -> list[int]:
        return list(range(len(self.block.rows))) if member.rows is None else member.rows.tolist()

    def _dated(self, values: np.ndarray, member: Member) -> pd.Series:
        rows = self._rows(member)
        index = None if self.index is None else self.index[rows]
        series = pd.Series(values, index, name=member.name)
        if index is None or not index.has_duplicates:
            return in_order(series)
        if self._repeats is None:
            date = index[index.duplicated()][0]
            first, second = (self.block.lines[rows[i]] for i in np.flatnonzero(index == date)[:2])
            raise InputError(
                f"{label(date, index.unique().sort_values())} appears more than once, on lines "
                f"{first} and {second} of {self.block.source}. Combine them with repeats= or "
                f"--repeats ({', '.join(_REPEATS)}), or if the rows hold several series, choose "
                "one with where= or --where."
            )
        by_date, words = series.groupby(level=0), values.dtype == object
        how = "first" if words and self._repeats != "last" else self._repeats
        return by_date.agg(how).where(by_date.count() > 0)

    def _keep_rows(self, where: Mapping[str, Any]) -> list[int]:
        """Gives the columns that `where` names."""
        if not isinstance(where, Mapping):
            raise InputError(
                f'where takes a dictionary such as {{"area": "North"}}, not {where!r}.'
            )
        block, places = self.block, []
        for name, wanted in where.items():
            place = self.headings.find(name, list(range(len(block.rows[0]))), block.source, "where")
            cells, chosen = respelt(block.column(place)), set()
            for value in map(
                as_label, wanted if isinstance(wanted, list | tuple | set) else [wanted]
            ):
                alike = {
                    cell for cell in set(cells) if plain_spelling(cell) == plain_spelling(value)
                }
                if not alike:
                    listed = ", ".join(map(repr, list(dict.fromkeys(cells))[:20]))
                    raise InputError(
                        f"No row of {block.source} that is left has {value!r} under "
                        f"{self.headings.names[place]!r}. Choose from {listed}."
                    )
                chosen |= {value} if value in alike else alike
            if not chosen:
                raise InputError(f"where gives no value for {name!r}. Give one, or leave it out.")
            block.keep([row for row, cell in enumerate(cells) if cell in chosen])
            places += [place] if len(chosen) == 1 else []
        return places

    def _find_members(self, chosen: bool) -> list[Member]:
        """The numeric columns and named ones that hold nothing, or the series of a long table."""
        names, block = self.headings.names, self.block
        if self.index is not None and self.index.has_duplicates:
            places = sorted([*self.numeric, *self.words])
            cells = {
                p: block.column(p) if p in self.numeric else respelt(block.column(p))
                for p in places
            }
            table = pd.DataFrame(cells, dtype=object).set_axis([names[p] for p in places], axis=1)
            if long := spread(self.index, table, [places.index(p) for p in self.numeric]):
                self.keys = [places[key] for key in long.keys]
                return [member._replace(place=places[member.place]) for member in long.members]
        if chosen:  # the series' units and codes are numbers too
            places = [p for p in self.numeric if len(set(block.column(p))) > 1] or self.numeric
        else:
            named = [place for place in self.words if self.headings.aliases[place]]
            empty = [p for p in named if all(map(numbers.is_missing, block.column(p)))]
            places = sorted([*self.numeric, *empty])
        return [Member(names[place], place) for place in places]

    def _several_series(self) -> InputError:
        names, row = self.headings.names, self.block.rows[self._rows(self.members[0])[0]]
        first = {names[key]: as_label(row[key]) for key in self.keys}
        flags = " ".join(f"--where {shlex.quote(f'{key}={value}')}" for key, value in first.items())
        listed = ", ".join(repr(member.name) for member in self.members[:10])
        return InputError(
            f"{self.block.source} holds {len(self.members)} series: {listed}"
            f"{' and more' if len(self.members) > 10 else ''}. Choose one, as with where={first} "
            f"or {flags}, or take them all with read_table or the batch command."
        )

    def _numeric(self) -> list[int]:
        places = range(len(self.block.rows[0]))
        return [p for p in places if p != self.block.date_column and self._is_numeric(p)]

    def _could_be_dates(self, place: int) -> bool:
        """Of a column of numbers, by its name or by a first cell such as 20240406."""
        compact = re.fullmatch(r"(19|20)\d\d[01]\d[0-3]\d", str(self.block.rows[0][place]))
        return names_dates(self.headings.names[place]) or compact is not None

    def decimal_mark(self, place: int) -> str:
        if self.decimal:
            return self.decimal
        own = (
            self._evidence[place]
            if place in self._evidence
            else numbers.decimal_evidence(self.block.column(place))
        )
        if "." in own and "," in own:
            reason = "has another decimal mark than the values above it. Use one throughout"
            raise self.block.problem(max(own["."], own[","]), place, reason)
        anywhere = {mark for found in self._evidence.values() for mark in found} - {"?"}
        if marks := own.keys() - {"?"} or (anywhere if len(anywhere) == 1 else set()):
            return marks.pop()
        return self._usual_mark(place, own["?"]) if own else "."

    def _usual_mark(self, place: int, row: int) -> str:
        """For a column in which every mark has three digits after it."""
        cell, separator = self.block.rows[row][place], self.grid.separator
        if "," not in cell and separator != ";":
            return "."
        advice = "Say which with decimal= or --decimal, as '.' or ','"
        if "," not in cell or separator not in (",", ";"):
            reason = f"is ambiguous: its mark may be a decimal one or group thousands. {advice}"
            raise self.block.problem(row, place, reason)
        mark = "." if separator == "," else ","
        warnings.warn(
            f"{cell!r} in {self.block.source} was read as {numbers.to_number(cell, mark):g}, but "
            f"its comma could be meant either way. {advice}.",
            stacklevel=5,
        )
        return mark

    @cached_property
    def _evidence(self) -> dict[int, dict[str, int]]:
        return {place: numbers.decimal_evidence(self.block.column(place)) for place in self.numeric}

    def _is_numeric(self, place: int) -> bool:
        cells = [cell for cell in self.block.column(place) if cell != ""]
        known = [cell for cell in cells[:: 1 + len(cells) // 200] if not numbers.is_missing(cell)]
        known = known or [cell for cell in cells if not numbers.is_missing(cell)]
        return 0 < len(known) <= 2 * sum(map(numbers.is_number, known))

    def _lenient_number(self, cell: Any) -> float | None:
        """For a column that may hold dates, before the decimal mark is settled."""
        comma = self.grid.separator != "," and "," in str(cell)
        return numbers.to_number(cell, self.decimal or ("," if comma else "."))
