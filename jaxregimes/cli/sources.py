"""From a file's or a bundled series' name to series, regressors and panels."""

import dataclasses
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from jaxregimes.cli import STANDARD_INPUT
from jaxregimes.cli.options import DataOptions, FileOptions
from jaxregimes.data import datasets
from jaxregimes.data.files.reading import Reading, open_table
from jaxregimes.data.transforms import transform
from jaxregimes.errors import InputError


def open_source(source: str, options: FileOptions) -> Reading:
    if source == STANDARD_INPUT:
        source = "-"
    elif not Path(source).exists():
        bundled = ", ".join(datasets.available())
        raise InputError(f"There is no file {source}, and it is not a bundled series: {bundled}.")
    return open_table(
        source,
        **{
            f.name: getattr(options, f.name)
            for f in dataclasses.fields(FileOptions)
            if f.name != "column"
        },
    )


def is_bundled(source: str) -> bool:
    return source in datasets.available() and (Path(source).is_dir() or not Path(source).exists())


def read_source(source: str, options: DataOptions) -> tuple[pd.Series, pd.DataFrame | None]:
    """The transformed series, and any regressors as they stand."""
    if not is_bundled(source):
        reading = open_source(source, options)
        exog = read_exog(options, reading)
        return _transformed(reading.series(options.column), options), exog
    if options.column is not None:
        raise InputError(f"{source} is a single series, so leave --column out.")
    return _transformed(datasets.load(source), options), read_exog(options, None)


def read_exog(options: DataOptions, reading: Reading | None) -> pd.DataFrame | None:
    """Regressors taken from the series' own file are no longer candidates for the series."""
    if options.exog_file is not None:
        reading = open_source(
            options.exog_file, FileOptions(day_first=options.day_first, decimal=options.decimal)
        )
    elif not options.exog:
        return None
    if reading is None:
        raise InputError("Name the file that holds the regressors with --exog-file.")
    source = reading.block.source
    places = [reading.headings.find(name, reading.columns, source) for name in options.exog]
    table = pd.concat([reading.series_at(place) for place in places or reading.numeric], axis=1)
    reading.numeric = [place for place in reading.numeric if place not in places] or reading.numeric
    return table


class Panel(Mapping[str, pd.Series]):
    """Each column is read and transformed when it is asked for, so a bad one fails alone."""

    def __init__(self, source: str, options: DataOptions) -> None:
        if options.column is not None or is_bundled(source):
            raise InputError(
                "A panel is every column of a file. Name a file, and leave --column out."
            )
        self._reading, self._options = open_source(source, options), options
        before = set(self._reading.numeric)
        self.exog = read_exog(options, self._reading)
        regressors, names = before - set(self._reading.numeric), self._reading.headings.names
        self._places = {names[p]: p for p in self._reading.columns if p not in regressors}

    def __getitem__(self, name: str) -> pd.Series:
        return _transformed(self._reading.series_at(self._places[name]), self._options)

    def __iter__(self) -> Iterator[str]:
        return iter(self._places)

    def __len__(self) -> int:
        return len(self._places)


def _transformed(series: pd.Series, options: Any) -> pd.Series:
    name, holidays = options.transform or "none", options.holidays or "span"
    return transform(series, name, options.first, options.last, holidays)
