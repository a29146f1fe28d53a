"""A study's series: read from a file, bundled or simulated, and then transformed."""

from pathlib import Path

import numpy as np
import pandas as pd

from jaxregimes.data import datasets
from jaxregimes.data.dates import between
from jaxregimes.data.files.reading import read_series
from jaxregimes.data.transforms import transform
from jaxregimes.errors import InputError
from jaxregimes.models.arma.finite import ARMA
from jaxregimes.workflows.simulation import simulate
from jaxregimes.workflows.studies.config import Series, Simulated


def load_series(spec: Series, data_dir: Path) -> pd.Series:
    series = _as_published(spec, data_dir)
    for date in spec.omit:
        if (omitted := between(series, date, date)).empty:
            raise InputError(f"There is no observation at {date} to omit. Check the date.")
        series = series.drop(omitted.index)
    holidays = "span" if spec.holidays == "span" else "gaps"
    series = spec.scale * transform(series, spec.transform, spec.first, spec.last, holidays)
    return series.dropna() if spec.holidays == "drop" else series


def _as_published(spec: Series, data_dir: Path) -> pd.Series:
    if spec.simulate is not None:
        return _simulated(spec.simulate)
    if spec.file is None:
        return datasets.load(str(spec.bundled))
    if not (data_dir / spec.file).is_file():
        origin = "" if spec.source is None else f" Its source is {spec.source}."
        raise InputError(
            f"There is no {spec.file} in {data_dir}. Save it there, or name its folder with "
            f"--data-dir.{origin}"
        )
    options = spec.model_dump(include={"where", "missing", "repeats"})
    return read_series(data_dir / spec.file, spec.column, **options)


def _simulated(spec: Simulated) -> pd.Series:
    lengths = np.diff([0, *spec.breaks, spec.length])
    by_date = {
        name: np.repeat(np.broadcast_to(values, lengths.shape), lengths)
        for name, values in spec.parameters.items()
    }
    return simulate(ARMA(), spec.length, spec.seed, None, **by_date).y
