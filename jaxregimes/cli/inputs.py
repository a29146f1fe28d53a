"""From command-line text to series, models and fits."""

import dataclasses
import json
import warnings
from pathlib import Path
from typing import Any

import pandas as pd

from jaxregimes import api
from jaxregimes.cli.options import DataOptions, ModelOptions, RunOptions
from jaxregimes.data import datasets
from jaxregimes.data.reading import read_series
from jaxregimes.data.transforms import transform
from jaxregimes.errors import ConvergenceWarning, InputError, check_choice
from jaxregimes.models.catalogue import MODELS
from jaxregimes.protocol import Model
from jaxregimes.results.fit import Fit

FIT_FILE = "fit.nc"


def read_source(source: str, options: DataOptions) -> pd.Series:
    if Path(source).exists() and not (Path(source).is_dir() and source in datasets.available()):
        series = read_series(source, options.column)
    elif source not in datasets.available():
        bundled = ", ".join(datasets.available())
        raise InputError(f"There is no file {source}, and it is not a bundled series: {bundled}.")
    elif options.column is not None:
        raise InputError(f"{source} is a single series, so leave --column out.")
    else:
        series = datasets.load(source)
    return transform(series, options.transform, options.first, options.last)


def build_model(options: ModelOptions) -> Model:
    kind = MODELS[check_choice("--model", options.model, MODELS)]
    known = [field.name for field in dataclasses.fields(kind)]  # type: ignore[arg-type]
    chosen = {}
    for setting in options.settings:
        key, equals, text = setting.partition("=")
        if not equals:
            raise InputError(f"--set takes key=value, such as p=2, not {setting!r}.")
        name = check_choice(f"An option of {options.model}", key.strip().replace("-", "_"), known)
        chosen[name] = _parse_value(text.strip())
    return kind(**chosen)


def fit_source(source: str, data: DataOptions, model: ModelOptions, run: RunOptions) -> Fit:
    return api.fit(build_model(model), read_source(source, data), **given(run))


def given(run: RunOptions) -> dict[str, Any]:
    return {name: value for name, value in dataclasses.asdict(run).items() if value is not None}


def open_fit(source: str) -> Fit:
    fit = api.load(Path(source) / FIT_FILE if Path(source).is_dir() else source)
    for message in fit.diagnostics.messages:
        warnings.warn(message, ConvergenceWarning, stacklevel=1)
    return fit


def open_or_fit(source: str, data: DataOptions, model: ModelOptions, run: RunOptions) -> Fit:
    if not _is_saved_fit(Path(source)):
        return fit_source(source, data, model, run)
    if data != DataOptions() or model != ModelOptions() or given(run).keys() - {"seed", "progress"}:
        raise InputError(
            f"{source} is a finished fit: data, model and sampling options do not apply."
        )
    return open_fit(source)


def _is_saved_fit(path: Path) -> bool:
    if path.suffix == ".nc" or (path / FIT_FILE).is_file():
        return True
    try:
        with open(path, "rb") as file:
            return path.is_file() and file.read(4) == b"\x89HDF"
    except OSError:
        return False


def _parse_value(text: str) -> Any:
    try:
        return json.loads(text.lower())
    except ValueError:
        return text
