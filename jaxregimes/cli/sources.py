"""From a file's or a bundled series' name to series, regressors and panels."""

import dataclasses
import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from jaxregimes.cli import STANDARD_INPUT
from jaxregimes.cli.options import DataOptions, FileOptions
from jaxregimes.data import datasets
from jaxregimes.data.date_texts import DateError, read_date, settle_dates
from jaxregimes.data.dates import between, is_dated
from jaxregimes.data.files.cells import read_grids
from jaxregimes.data.files.numbers import is_text
from jaxregimes.data.files.reading import Reading, open_table
from jaxregimes.data.levels import Transformed
from jaxregimes.data.long_tables import Member
from jaxregimes.data.series import as_frame
from jaxregimes.data.transforms import transform
from jaxregimes.errors import InputError, check_choice
from jaxregimes.workflows.preparation import takes_several


def open_source(source: str, options: FileOptions, may_be_blank: bool = False) -> Reading:
    if source == STANDARD_INPUT:
        source = "-"
    elif not Path(source).exists():
        bundled = ", ".join(datasets.available())
        raise InputError(f"There is no file {source}, and it is not a bundled series: {bundled}.")
    given = {field.name: getattr(options, field.name) for field in dataclasses.fields(FileOptions)}
    del given["column"]
    given["where"] = _conditions(options.where)
    return open_table(source, may_be_blank=may_be_blank, **given)


def _conditions(where: Sequence[str]) -> dict[str, list[str]] | None:
    """A column that is named twice may have either value."""
    conditions: dict[str, list[str]] = {}
    for condition in where:
        column, equals, value = condition.partition("=")
        if not equals:
            raise InputError(f"--where takes column=value, such as area=North, not {condition!r}.")
        conditions.setdefault(column, []).append(value)
    return conditions or None


def read_dates(source: str, options: FileOptions) -> list[pd.DatetimeIndex]:
    """A file's columns of dates, each below any heading. Other columns are passed over."""
    rows = [row for row in next(read_grids(source, None, options.encoding)).rows if any(row)]
    rows = list(itertools.dropwhile(lambda row: not any(map(read_date, row)), rows))
    found = []
    for cells in itertools.zip_longest(*rows, fillvalue=""):
        if not read_date(cells[0]):
            continue
        if len(written := [date for cell in cells if (date := read_date(cell))]) < len(cells):
            stray = next(cell for cell in cells if not read_date(cell))
            raise InputError(f"{source} has {stray!r} among its dates. Mend or remove that row.")
        try:
            found.append(settle_dates(written, options.day_first)[0])
        except DateError as error:
            raise InputError(f"In {source}, {cells[error.place]!r} {error}.") from None
    if not found:
        raise InputError(f"{source} has no column of dates. Write one a row, such as 2027-01-01.")
    return found


def read_shade(source: str | None, options: FileOptions) -> Any:
    """As `Fit.plot` takes it."""
    if source is None:
        return None
    if len(columns := read_dates(source, options)) > 1:
        return list(zip(*columns[:2], strict=True))
    return open_source(source, FileOptions(day_first=options.day_first)).series(None, [])


def is_bundled(source: str) -> bool:
    return source in datasets.available() and (Path(source).is_dir() or not Path(source).exists())


def read_source(source: str, options: DataOptions, models: Iterable[Any] = ()) -> Transformed:
    """The transformed series, any regressors as they stand, and the levels behind any transform."""
    return _transformed(*read_levels(source, options, models), options)


def read_levels(
    source: str, options: DataOptions, models: Iterable[Any], after: pd.Index | None = None
) -> tuple[Any, pd.DataFrame | None]:
    """The values as they stand, in a frame if any model takes several, and any regressors.
    A file that is to come `after` a fit's dates may have no values."""
    reading = None if is_bundled(source) else open_source(source, options, after is not None)
    if reading is not None and reading.index is None and is_dated(after):
        _check_bare(reading)
    if (several := next(filter(takes_several, models), None)) is None:
        return _read_series(source, reading, options)
    return _read_frame(source, reading, options, several), read_exog(options, reading)


def _check_bare(reading: Reading) -> None:
    """With no dated rows, a number among a download's notes would pass for a new value."""
    labels = [reading.block.rows[0][p] for p in reading.words if p < min(reading.numeric)]
    if any(map(is_text, labels)):
        raise InputError(
            f"{reading.block.source} has no dated rows, and its numbers stand beside words such as "
            f"{str(labels[0])[:60]!r}. Give rows with dates, or the new values alone."
        )


def _read_series(
    source: str, reading: Reading | None, options: DataOptions
) -> tuple[pd.Series, pd.DataFrame | None]:
    if reading is not None:
        series = reading.series(options.column, _own_regressors(options, reading))
        return series, read_exog(options, reading)
    if (bundled := datasets.load(source)).ndim == 2:
        return bundled[check_choice("--column", options.column, bundled)], read_exog(options, None)
    if options.column is not None or options.where:
        raise InputError(f"{source} is a single series, so leave --column and --where out.")
    return bundled, read_exog(options, None)


def _read_frame(
    source: str, reading: Reading | None, options: DataOptions, model: Any
) -> pd.DataFrame:
    names = _column_names(options, model)
    if reading is None:
        frame = as_frame(datasets.load(source))
        return frame[[check_choice("--column", name, frame) for name in names or frame]]
    members, taken = [*map(reading.find, names)], _own_regressors(options, reading)
    others = [m for m in reading.members if m.name not in {member.name for member in taken}]
    return reading.table(members or [m for m in others if m.place in reading.numeric])


def _column_names(options: DataOptions, model: Any) -> list[str]:
    given = model.columns if options.column is None else options.column.split(",")
    return [name.strip() for name in given or ()]


def read_exog(options: DataOptions, reading: Reading | None) -> pd.DataFrame | None:
    if options.exog_file is not None:
        shared = FileOptions(
            day_first=options.day_first,
            decimal=options.decimal,
            missing=options.missing,
            repeats=options.repeats,
        )
        reading = open_source(options.exog_file, shared)
    elif not options.exog:
        return None
    if reading is None:
        raise InputError("Name the file that holds the regressors with --exog-file.")
    members = [reading.find(name) for name in options.exog]
    members = members or [member for member in reading.members if member.place in reading.numeric]
    columns = [
        reading.read(member) if member.place in reading.numeric else reading.read_labels(member)
        for member in members
    ]
    return pd.concat(columns, axis=1, sort=True)


def _own_regressors(options: DataOptions, reading: Reading) -> list[Member]:
    """Those taken from the series' own file are no longer candidates for the series."""
    return [] if options.exog_file else [reading.find(name) for name in options.exog]


class Panel(Mapping[str, Transformed]):
    """Each series is read and transformed when it is asked for, so a bad one fails alone.

    For a model of several series, each label of a long table has a frame of its columns.
    """

    def __init__(self, source: str, options: DataOptions, models: Iterable[Any] = ()) -> None:
        several = next(filter(takes_several, models), None)
        if (options.column is not None and several is None) or is_bundled(source):
            raise InputError(
                "A panel is every column of a file. Name a file, and leave --column out."
            )
        self._reading, self._options = open_source(source, options), options
        self.exog = read_exog(options, self._reading)
        regressors = {member.name for member in _own_regressors(options, self._reading)}
        members = [m for m in self._reading.members if m.name not in regressors]
        self._members: dict[str, Any] = {member.name: member for member in members}
        if several is not None:
            self._members = self._by_label(members, _column_names(options, several))

    def __getitem__(self, name: str) -> Transformed:
        member = self._members[name]
        read: Any = self._reading.table if isinstance(member, list) else self._reading.read
        return _transformed(read(member), None, self._options)

    def _by_label(self, members: list[Member], columns: list[str]) -> dict[str, list[Member]]:
        headings, source = self._reading.headings, self._reading.block.source
        places = list(dict.fromkeys(member.place for member in members))
        if not self._reading.keys or len(places) < 2:
            raise InputError(
                "A panel for a model of several series is a long table: a column of dates, one of "
                f"labels such as the region, and one for each series. {source} is not. To fit its "
                "columns together, use the fit command."
            )
        places = [headings.find(name, places, source) for name in columns] or places
        rows = {member.label: member.rows for member in members}
        return {
            label: [Member(headings.names[place], place, own) for place in places]
            for label, own in rows.items()
        }

    def __iter__(self) -> Iterator[str]:
        return iter(self._members)

    def __len__(self) -> int:
        return len(self._members)


def _transformed(levels: Any, exog: pd.DataFrame | None, options: DataOptions) -> Transformed:
    name, holidays = options.transform or "none", options.holidays or "span"
    series = transform(levels, name, options.first, options.last, holidays)
    levels = between(levels, None, options.last)
    return Transformed(series, exog, None if name == "none" else levels, name, levels, False)
