"""Series and tables from files, and an account of how each was read."""

import warnings
from collections import Counter
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxregimes.data.date_texts import (
    DateError,
    Written,
    dates_in_numbers,
    month_number,
    read_date,
    settle_dates,
)
from jaxregimes.data.files import numbers
from jaxregimes.data.files.cells import SPACES, Grid, Source, name_of, read_grids
from jaxregimes.data.files.headings import read_headings
from jaxregimes.data.files.structure import find_table, names_dates, squeezed
from jaxregimes.data.series import in_order
from jaxregimes.errors import InputError, check_choice, check_flag

_COUNTERS = {"t", "n", "i", "id", "no", "obs", "row", "index", "unnamed0", "column1", "rownames"}
_PARTS = {"month": ("month", "monat", "mo", "period"), "quarter": ("quarter", "qtr", "q", "period")}
_KINDS = ("year", "half", "quarter", "month")  # coarsest first


def read_series(path: Source, column: str | None = None, **options: Any) -> pd.Series:
    """One column of a file as floats, oldest first, with missing values as NaN.

    `column` is needed if the file has several numeric ones, and matches whatever its case or
    spacing. The other arguments are those of `read_table`.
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
) -> pd.DataFrame:
    """A file's numeric columns as floats, oldest first, with missing values as NaN.

    Args:
        path: A CSV, TSV, text, Excel or Parquet file, an open file, or "-" for standard input.
        sheet: Of a workbook; by default the first that holds a dated table.
        date_column, day_first, decimal, encoding: For when the file itself does not settle which
            column has the dates, whether 01/02 is in February, whether the decimal mark is "." or
            ",", or its code page. An error or a warning says when.
    """
    reading = open_table(
        path,
        sheet=sheet,
        date_column=date_column,
        day_first=day_first,
        decimal=decimal,
        encoding=encoding,
    )
    return pd.concat([reading.series_at(place) for place in reading.columns], axis=1)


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
    ) -> None:
        if day_first is not None:
            check_flag("day_first", day_first)
        self.decimal = None if decimal is None else check_choice("decimal", decimal, ".,")
        self.grid, self.block = grid, (block := find_table(grid, source, date_column))
        places = [p for p in range(len(block.rows[0])) if p != block.date_column]
        self.numeric = [place for place in places if self._is_numeric(place)]
        self.headings = read_headings(block, self.numeric, grid.separator in SPACES)
        self.date_columns: list[int] = []
        self.index, self.day_first = self._read_dates(date_column, day_first)
        if not self.numeric:
            raise InputError(f"{source} has no column of numbers. Check the file and the sheet.")

    @property
    def columns(self) -> list[int]:
        """The numeric ones, and named ones that hold nothing."""
        empty = [
            place
            for place, aliases in enumerate(self.headings.aliases)
            if aliases and all(numbers.is_missing(row[place]) for row in self.block.rows)
        ]
        return sorted({*self.numeric, *empty})

    def series(self, column: str | None) -> pd.Series:
        source = self.block.source
        if column is not None:
            others = [p for p in range(len(self.headings.names)) if p not in self.date_columns]
            return self.series_at(self.headings.find(column, others, source))
        if len(self.numeric) > 1:
            raise self.headings.ask(f"{source} has several columns of numbers", self.numeric)
        return self.series_at(self.numeric[0])

    def series_at(self, place: int) -> pd.Series:
        values, name = self._values(place), self.headings.names[place]
        marked = np.isin(values, numbers.SENTINELS)
        others = values[~marked & ~np.isnan(values)]
        if (
            marked.any()
            and len(others)
            and others.min() - values[marked].max() > 0.75 * abs(values[marked].max())
        ):
            warnings.warn(
                f"{marked.sum()} value(s) of {values[marked][0]:g} in {name!r} were taken for "
                "marks of missing data.",
                stacklevel=3,
            )
            values[marked] = np.nan
        return in_order(pd.Series(values, self.index, name=name))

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

    def _values(self, place: int) -> np.ndarray:
        mark = self.decimal_mark(place)
        values = [numbers.to_number(cell, mark) for cell in self.block.column(place)]
        if None in values:
            reason = "is not a number. Correct it, or leave it blank if it is missing"
            raise self.block.problem(values.index(None), place, reason)
        return np.array(values, float)

    def _read_dates(
        self, wanted: str | None, day_first: bool | None
    ) -> tuple[pd.DatetimeIndex | None, bool | None]:
        block = self.block
        if block.date_column is not None:
            self.date_columns = [block.date_column]
            written: Any = [read_date(cell) for cell in block.column(block.date_column)]
            written = self._with_times(written)
        elif (written := self._dates_in_parts() or self._dates_in_numbers(wanted)) is None:
            self._check_undated()
            return None, None
        self.numeric = [place for place in self.numeric if place not in self.date_columns]
        try:
            index, day_first = settle_dates(self._finest(written), day_first)
        except DateError as error:
            raise block.problem(error.place, self.date_columns[0], str(error)) from None
        return index.rename("date"), day_first

    def _with_times(self, written: list[Written]) -> list[Any]:
        """A column of clock times may follow that of the dates."""
        place = self.date_columns[0] + 1
        if place < len(self.block.rows[0]) and ":" in str(self.block.rows[0][place]):
            clocks = [read_date(f"2000-01-01 {cell}") for cell in self.block.column(place)]
            if all(clocks):
                self.date_columns.append(place)
                return [
                    d._replace(seconds=c.seconds) for d, c in zip(written, clocks, strict=True) if c
                ]
        return written

    def _finest(self, written: list[Written]) -> list[Written]:
        """Some publishers list years, then quarters, then months, in one column."""
        kinds = Counter(date.kind for date in written)
        if len(kinds) == 1 or "day" in kinds or len({date[:3] for date in written}) == len(written):
            return written
        finest, block = max(kinds, key=_KINDS.index), self.block
        kept = [place for place, date in enumerate(written) if date.kind == finest]
        block.rows, block.lines = [block.rows[p] for p in kept], [block.lines[p] for p in kept]
        block.warnings.append(
            f"{block.source} mixes frequencies. Only its {len(kept)} rows by {finest} were read."
        )
        return [written[place] for place in kept]

    def _dates_in_parts(self) -> list[Written] | None:
        """From a column of years, one of months or quarters, and perhaps one of days."""
        places = {squeezed(name): place for place, name in enumerate(self.headings.names)}
        year = next((places[name] for name in ("year", "jahr", "yr") if name in places), None)
        for kind, names in _PARTS.items():
            part = next((places[name] for name in names if name in places), None)
            if year is None or part is None:
                continue
            used, written = [year, part, *([places["day"]] if "day" in places else [])], []
            for row in self.block.rows:
                y, period, *day = (str(row[place]).removesuffix(".0") for place in used)
                period = str(month_number(period) or period)
                period = "Q" * (kind == "quarter" and period.isdigit()) + period
                written.append(read_date("-".join([y, period, *day])))
            if None in written:
                raise self.block.problem(
                    written.index(None), part, "is not part of a date. Correct it"
                )
            self.date_columns = used
            return [date for date in written if date]
        return None

    def _dates_in_numbers(self, wanted: str | None) -> list[Written] | None:
        names = self.headings.names
        if wanted is not None:
            places = [self.headings.find(wanted, list(range(len(names))), self.block.source)]
        else:
            places = [place for place in self.numeric if names_dates(names[place]) or place == 0]
        for place in places if len(self.numeric) > 1 else ():
            values = np.array(
                [
                    numbers.to_number(
                        c,
                        self.decimal
                        or ("," if self.grid.separator == ";" and "," in str(c) else "."),
                    )
                    for c in self.block.column(place)
                ],
                float,
            )
            named = wanted is not None or names_dates(names[place])
            if (written := dates_in_numbers(values, named)) is not None:
                self.date_columns = [place]
                return written
            counts = np.array_equal(values - values[0], np.arange(len(values))) and values[0] in (
                0,
                1,
            )
            if counts and (named or squeezed(names[place]) in _COUNTERS):
                self.numeric.remove(place)
            elif named and wanted is None and squeezed(names[place]) in ("date", "year"):
                row = int(np.isnan(values).argmax())
                raise self.block.problem(row, place, "is not a date. Write dates as 1984-03-31")
        if wanted is not None:
            raise self.block.problem(0, places[0], "is not a date. Check date_column")
        return None

    def _check_undated(self) -> None:
        """Labels that look like dates but are not read would leave the rows' order unknown."""
        for place, name in enumerate(self.headings.names):
            labels = [str(cell) for cell in self.block.column(place)[:50]]
            varied = len(set(labels)) > len(labels) / 2
            dateish = all(sum(map(str.isdigit, label)) > 3 for label in labels) and place == 0
            if (
                place not in self.numeric
                and varied
                and not numbers.is_number(labels[0])
                and (dateish or names_dates(name))
            ):
                row = next((i for i, label in enumerate(labels) if not read_date(label)), 0)
                reason = "is not a date. Write dates as 1984-03-31, 31.03.1984, 1984M03 or 1984Q1"
                raise self.block.problem(row, place, reason)
