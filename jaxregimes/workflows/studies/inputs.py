"""A study's series: read from a file, bundled or simulated, and then transformed."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxregimes.data import datasets
from jaxregimes.data.dates import between
from jaxregimes.data.files.reading import open_table, read_series
from jaxregimes.data.transforms import transform
from jaxregimes.errors import InputError, check_choice
from jaxregimes.models.arma.finite import ARMA
from jaxregimes.workflows.simulation import simulate
from jaxregimes.workflows.studies.config import Series, Simulated


def load_series(spec: Series, data_dir: Path) -> Any:
    """One series, or a frame of several."""
    series = _as_published(spec, data_dir)
    for date in spec.omit:
        if (omitted := between(series, date, date)).empty:
            raise InputError(f"There is no observation at {date} to omit. Check the date.")
        series = series.drop(omitted.index)
    holidays = "span" if spec.holidays == "span" else "gaps"
    series = spec.scale * transform(series, spec.transform, spec.first, spec.last, holidays)
    return series.dropna() if spec.holidays == "drop" else series


def _as_published(spec: Series, data_dir: Path) -> Any:
    if spec.simulate is not None:
        return _simulated(spec.simulate)
    if spec.file is None:
        bundled = datasets.load(str(spec.bundled))
        names = list(bundled) if bundled.ndim == 2 else []
        chosen = [check_choice("A column", name, names) for name in spec.columns or ()]
        return bundled[chosen] if chosen else bundled
    if not (data_dir / spec.file).is_file():
        origin = "" if spec.source is None else f" Its source is {spec.source}."
        raise InputError(
            f"There is no {spec.file} in {data_dir}. Save it there, or name its folder with "
            f"--data-dir.{origin}"
        )
    options = spec.model_dump(include={"where", "missing", "repeats"})
    if spec.columns is None:
        return read_series(data_dir / spec.file, spec.column, **options)
    reading = open_table(data_dir / spec.file, **options)
    return reading.table([*map(reading.find, spec.columns)])


def _simulated(spec: Simulated) -> pd.Series:
    lengths = np.diff([0, *spec.breaks, spec.length])
    by_date = {
        name: np.repeat(np.broadcast_to(values, lengths.shape), lengths)
        for name, values in spec.parameters.items()
    }
    return simulate(ARMA(), spec.length, spec.seed, None, **by_date).y
