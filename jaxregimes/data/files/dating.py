"""A table's dates, from one column of text, several columns of parts, or numbers."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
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
from jaxregimes.data.files.headings import Headings
from jaxregimes.data.files.structure import Block, names_dates, squeezed

_COUNTERS = {"t", "n", "i", "id", "no", "obs", "row", "index", "unnamed0", "column1", "rownames"}
_PARTS = {"month": ("month", "monat", "mo", "period"), "quarter": ("quarter", "qtr", "q", "period")}
_KINDS = ("year", "half", "quarter", "month")  # coarsest first


@dataclass
class Dating:
    """`read` moves the columns that it uses, or finds to count rows, out of `numeric`."""

    block: Block
    headings: Headings
    numeric: list[int]
    to_number: Callable[[Any], float | None]
    date_columns: list[int] = field(default_factory=list)

    def read(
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
                period = f"Q{period}" if kind == "quarter" and period.isdigit() else period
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
            values = np.array(list(map(self.to_number, self.block.column(place))), float)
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
                row = int(np.nan_to_num(np.abs(values - np.nanmedian(values)), nan=np.inf).argmax())
                raise self.block.problem(row, place, "is not a date. Write dates as 1984-03-31")
        if wanted is not None:
            raise self.block.problem(0, places[0], "is not a date. Check date_column")
        return None

    def _check_undated(self) -> None:
        """Labels that look like dates but are not read would leave the rows' order unknown."""
        for place, name in enumerate(self.headings.names):
            labels = [str(cell) for cell in self.block.column(place)[:50]]
            varied = len(set(labels)) > len(labels) / 2
            dateish = all(sum(map(str.isdigit, label)) > 2 for label in labels) and place == 0
            if (
                place not in self.numeric
                and varied
                and not numbers.is_number(labels[0])
                and (dateish or names_dates(name))
            ):
                row = next((i for i, label in enumerate(labels) if not read_date(label)), 0)
                reason = "is not a date. Write dates as 1984-03-31, 31.03.1984, 1984M03 or 1984Q1"
                raise self.block.problem(row, place, reason)
