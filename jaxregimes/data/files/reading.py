"""Series and tables from files, and an account of how each was read."""

import warnings
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxregimes.data.files import numbers
from jaxregimes.data.files.cells import SPACES, Grid, Source, name_of, read_grids
from jaxregimes.data.files.dating import Dating
from jaxregimes.data.files.headings import read_headings
from jaxregimes.data.files.structure import NOT_A_NUMBER, find_table
from jaxregimes.data.series import in_order
from jaxregimes.errors import InputError, check_choice, check_flag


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
        dating = Dating(block, self.headings, self.numeric, self._lenient_number)
        self.index, self.day_first = dating.read(date_column, day_first)
        self.date_columns, self.numeric = dating.date_columns, dating.numeric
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
            raise self.block.problem(values.index(None), place, NOT_A_NUMBER)
        return np.array(values, float)

    def _lenient_number(self, cell: Any) -> float | None:
        """For a column that may hold dates, before the decimal mark is settled."""
        comma = self.grid.separator != "," and "," in str(cell)
        return numbers.to_number(cell, self.decimal or ("," if comma else "."))
