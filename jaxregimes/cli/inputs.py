"""From command-line text to series, models and fits."""

import dataclasses
import json
import warnings
from collections.abc import Sequence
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
    return transform(series, options.transform or "none", options.first, options.last)


def build_model(options: ModelOptions) -> Model:
    name, _, inline = options.model.partition(":")
    kind = MODELS[check_choice("--model", name, MODELS)]
    known = [field.name for field in dataclasses.fields(kind)]  # type: ignore[arg-type]
    chosen = {}
    for setting in [*filter(None, inline.split(",")), *options.settings]:
        key, equals, text = setting.partition("=")
        if not equals:
            raise InputError(f"--set takes key=value, such as p=2, not {setting!r}.")
        key = check_choice(f"An option of {name}", key.strip().replace("-", "_"), known)
        chosen[key] = _parse_value(text.strip())
    return kind(**chosen)


def fit_source(source: str, data: DataOptions, model: ModelOptions, run: RunOptions) -> Fit:
    return _remember(api.fit(build_model(model), read_source(source, data), **given(run)), data)


def update_saved(
    saved: str, source: str, data: DataOptions, seed: int | None, progress: bool | None
) -> Fit:
    fit = open_fit(saved)
    recorded = {key: fit.settings.get(key) for key in ("column", "transform")}
    if recorded["transform"] and data.transform not in (None, recorded["transform"]):
        raise InputError(
            f"{saved} was fitted with --transform {recorded['transform']}: keep to it."
        )
    data = dataclasses.replace(data, **{k: getattr(data, k) or v for k, v in recorded.items()})
    return fit.update(read_source(source, data), seed=seed, progress=progress)


def fits_to_compare(
    sources: Sequence[str], models: Sequence[str], data: DataOptions, run: RunOptions
) -> dict[str, Fit]:
    if len(sources) == 1 and len(set(models)) > 1:
        built = {spec: build_model(ModelOptions(spec)) for spec in models}
        series, options = read_source(sources[0], data), given(run)
        if not options.keys() & {"warmup", "draws", "thin"}:
            options.setdefault("method", "smc")
        return {spec: api.fit(model, series, **options) for spec, model in built.items()}
    if models or len(set(sources)) < 2 or data != DataOptions() or given(run):
        raise InputError(
            "Give several saved fits and no options, or one series and --model several times."
        )
    return {source: open_fit(source) for source in sources}


def _remember(fit: Fit, data: DataOptions) -> Fit:
    """Note how the file was read, so that `update` reads the next one the same way."""
    if data.transform or data.column:
        fit._posterior.settings.update(column=data.column, transform=data.transform or "none")
    return fit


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
