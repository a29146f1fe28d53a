"""A table's dates, from one column of text, several columns of parts, or numbers."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from jaxregimes.data.date_texts import (
    MONTHS_IN,
    DateError,
    Written,
    compact_times,
    dates_in_numbers,
    names_dates,
    read_date,
    settle_dates,
    squeezed,
)
from jaxregimes.data.files import numbers
from jaxregimes.data.files.date_parts import dates_in_parts
from jaxregimes.data.files.headings import Headings
from jaxregimes.data.files.structure import Block

_COUNTERS = {"t", "n", "i", "id", "no", "obs", "row", "index", "unnamed0", "column1", "rownames"}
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
        elif (written := self._dates_in_parts(wanted) or self._dates_in_numbers(wanted)) is None:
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
        """Some publishers list years, then quarters, then months, in one column. Others write
        only the year for its first month."""
        kinds = {date.kind for date in written}
        if len(kinds) == 1 or "day" in kinds:
            return written
        finest = max(kinds, key=_KINDS.index)
        months = np.array([12 * date.year + date.month for date in written])
        fine = np.array([date.kind == finest for date in written])
        following = np.roll(months, -1 if months[0] < months[-1] else 1)
        in_turn = following - months == MONTHS_IN[finest]
        in_turn[months.argmax()] = np.diff(np.sort(months))[-1] == MONTHS_IN[finest]
        if len(set(months)) == len(months) and in_turn[~fine].all():
            return written
        kept, block = np.flatnonzero(fine).tolist(), self.block
        dropped = [block.rows[row] for row in np.flatnonzero(~fine)]
        if any(numbers.is_number(row[place]) for row in dropped for place in self.numeric):
            block.warnings.append(
                f"{block.source} mixes frequencies. Only its {len(kept)} rows by {finest} were "
                "read."
            )
        block.keep(kept)
        return [written[place] for place in kept]

    def _dates_in_parts(self, wanted: str | None) -> list[Written] | None:
        names = self.headings.names
        if (found := dates_in_parts(self.block, names)) is None:
            return None
        everywhere = list(range(len(names)))
        if (
            wanted is not None
            and self.headings.find(wanted, everywhere, self.block.source) not in found[0]
        ):
            return None
        self.date_columns, written = found
        # Without a heading, nothing else would say that 2001.792 is the date again.
        after, years = len(self.date_columns), np.array([date.year for date in written])
        if after in self.numeric and names[after] == f"column {after + 1}":
            values = self._values(after)
            months = np.array([date.month for date in written])
            if (np.abs(12 * (values - years) + 0.5 - months) < 0.6).all():
                self.numeric.remove(after)
        return written

    def _dates_in_numbers(self, wanted: str | None) -> list[Written] | None:
        names = self.headings.names
        if wanted is not None:
            places = [self.headings.find(wanted, list(range(len(names))), self.block.source)]
        else:
            places = [
                place
                for place in self.numeric
                if names_dates(names[place]) or place == 0 or self._has_compact_times(place)
            ]
        for place in places if len(self.numeric) > 1 else ():
            values = self._values(place)
            named = (
                wanted is not None or names_dates(names[place]) or self._has_compact_times(place)
            )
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

    def _has_compact_times(self, place: int) -> bool:
        """Under a name that would otherwise be that of a measurement."""
        named = squeezed(self.headings.names[place]) in ("hour", "minute", "second")
        return named and compact_times(self._values(place)) is not None

    def _values(self, place: int) -> np.ndarray:
        return np.array(list(map(self.to_number, self.block.column(place))), float)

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
