"""From command-line text to models and fits."""

import dataclasses
import json
import re
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from jaxregimes.cli.forecasts import Request
from jaxregimes.cli.options import DataOptions, ModelOptions, RunOptions
from jaxregimes.cli.sources import read_exog, read_levels, read_source
from jaxregimes.data.dates import between, label
from jaxregimes.data.exog import exog_ahead
from jaxregimes.data.files.structure import NoRowsError
from jaxregimes.data.holidays import open_dates
from jaxregimes.data.levels import Transformed
from jaxregimes.errors import ConvergenceWarning, InputError
from jaxregimes.forecasting.joint import check_weights
from jaxregimes.forecasting.scenario import given_values
from jaxregimes.models import catalogue
from jaxregimes.protocol import Model
from jaxregimes.results.display.report import FIT_FILE
from jaxregimes.results.fit import Fit
from jaxregimes.waves import is_auto
from jaxregimes.workflows import fitting
from jaxregimes.workflows.preparation import bind, share_exog
from jaxregimes.workflows.suggestion import suggest

_REMEMBERED = (
    "column",
    "transform",
    "sheet",
    "date_column",
    "day_first",
    "decimal",
    "holidays",
    "exog",
    "where",
    "missing",
    "repeats",
)


def build_model(options: ModelOptions) -> Model:
    name, _, inline = options.model.partition(":")
    chosen = {}
    for setting in [*filter(None, re.split(r",(?=\s*[\w-]+\s*=|$)", inline)), *options.settings]:
        key, equals, text = setting.partition("=")
        if not equals:
            raise InputError(f"--set takes key=value, such as p=2, not {setting!r}.")
        chosen[key.strip().replace("-", "_")] = _parse_value(text.strip())
    return catalogue.build_model(name, chosen)


def choose_model(options: ModelOptions) -> Any:
    """A model, or "auto", which waits for the series."""
    if options.model.partition(":")[0] != "auto":
        return build_model(options)
    if options != ModelOptions("auto"):
        raise InputError("--model auto chooses the options too. Leave them out, or name a model.")
    return "auto"


def _for_series(model: Any, read: Transformed) -> Model:
    return suggest(read.y, exog=read.exog) if is_auto(model) else model


def fit_source(
    source: str, data: DataOptions, model: ModelOptions, run: RunOptions, request: Request
) -> Fit:
    read = read_source(source, data, [chosen := choose_model(model)])
    built = _for_series(chosen, read)
    _check_request(request, built, read)
    return _remember(fitting.fit(built, read, exog=read.exog, **given(run)), data)


def _check_request(request: Request, model: Model, read: Transformed) -> None:
    """So that what the forecast lacks is found before sampling."""
    request.check_model(model)
    extras = (read.exog, request.calendar, request.given, request.weights)
    if not request.horizon or all(extra is None for extra in extras):
        return
    _, series, rows = bind(model, read.y, read.exog, end=read.end)
    dates = open_dates(series.index, request.horizon, request.calendar)
    exog_ahead(rows, None, series.index, dates)
    if request.given is not None:
        given_values(request.given, series.columns, dates)
    if request.weights is not None:
        check_weights(request.weights, series.columns)


def update_saved(
    saved: str, source: str, data: DataOptions, seed: int | None, progress: bool | None
) -> tuple[Fit, int]:
    """The new fit, and how many dates it adds."""
    fit = open_fit(saved)
    recorded = {key: fit.settings[key] for key in _REMEMBERED if key in fit.settings}
    if recorded.get("transform") and data.transform not in (None, recorded["transform"]):
        raise InputError(
            f"{saved} was fitted with --transform {recorded['transform']}: keep to it."
        )
    unset = {key: value for key, value in recorded.items() if getattr(data, key) in (None, ())}
    data = dataclasses.replace(data, **unset)
    name, holidays = data.transform or "none", data.holidays or "span"
    try:
        levels, exog = read_levels(source, data, [fit.model], after=fit.y.index)
    except NoRowsError:
        levels, exog = fit.y[:0], None
    else:
        earlier = len(levels) - len(between(levels, data.first, None))
        # --from is of the transformed series, whose first difference needs the row before.
        levels = between(levels.iloc[max(earlier - name.endswith("diff"), 0) :], None, data.last)
    record = fit._record.extended_by_levels(levels, exog, name, holidays)
    updated = _note_holidays(fit._updated(record, seed, progress), data)
    if added := len(record.series) - len(fit.y):
        return updated._warn(), added
    print(f"Nothing new after {label(fit.y.index[-1], fit.y.index)}.", file=sys.stderr)
    return updated, 0


def fits_to_compare(
    sources: Sequence[str], models: Sequence[str], data: DataOptions, run: RunOptions
) -> dict[str, Fit]:
    if len(sources) == 1 and len(set(models)) > 1:
        chosen = {spec: choose_model(ModelOptions(spec)) for spec in models}
        read, options = read_source(sources[0], data, chosen.values()), given(run)
        built = {spec: _for_series(model, read) for spec, model in chosen.items()}
        series, exog = read.y, read.exog
        by_smc = not options.keys() & {"method", "warmup", "draws", "thin", "budget"}
        offered = share_exog(built, exog)
        uses = {s: bind(model, series, offered[s])[2] is not None for s, model in built.items()}
        if exog is not None and not any(uses.values()):
            raise InputError("None of these models takes regressors, so leave --exog out.")
        fits = {}
        for spec, model in built.items():
            engine: dict[str, Any] = {"method": "smc"} if by_smc and model.solver is None else {}
            own = exog if uses[spec] else None
            fits[spec] = fitting.fit(model, series, exog=own, **options | engine)
        return fits
    if models or len(set(sources)) < 2 or data != DataOptions() or given(run):
        raise InputError(
            "Give several saved fits and no options, or one series and --model several times."
        )
    return {source: open_fit(source) for source in sources}


def _remember(fit: Fit, data: DataOptions) -> Fit:
    """Note how the file was read, so that `update` reads the next one the same way."""
    if chosen := {
        key: value for key in _REMEMBERED if (value := getattr(data, key)) not in (None, ())
    }:
        fit._posterior.settings.update({"transform": "none"} | chosen)
    return _note_holidays(fit, data)


def _note_holidays(fit: Fit, data: DataOptions) -> Fit:
    """Or an update from Python would take the last blank days for gaps."""
    if len(fit._blanks) and fit._levels is None:
        fit._posterior.settings.setdefault("holidays", data.holidays or "span")
    return fit


def given(run: RunOptions) -> dict[str, Any]:
    return {name: value for name, value in dataclasses.asdict(run).items() if value is not None}


def open_fit(source: str) -> Fit:
    fit = fitting.load(Path(source) / FIT_FILE if Path(source).is_dir() else source)
    for message in fit.diagnostics.messages:
        warnings.warn(message, ConvergenceWarning, stacklevel=1)
    return fit


def check_levels(levels: bool, source: str, data: DataOptions) -> None:
    """Before any sampling. A saved fit speaks for itself when it is forecast."""
    if levels and data.transform in (None, "none") and not _is_saved_fit(Path(source)):
        raise InputError("--levels undoes a transform. Add, say, --transform log-diff.")


def open_or_fit(
    source: str, data: DataOptions, model: ModelOptions, run: RunOptions, request: Request
) -> tuple[Fit, pd.DataFrame | None]:
    """The fit, and for a saved one any future regressors."""
    if not _is_saved_fit(Path(source)):
        return fit_source(source, data, model, run, request), None
    others = dataclasses.replace(data, exog=(), exog_file=None)
    if (
        others != DataOptions()
        or model != ModelOptions()
        or given(run).keys() - {"seed", "progress"}
    ):
        raise InputError(
            f"{source} is a finished fit: data, model and sampling options do not apply."
        )
    return open_fit(source), read_exog(data, None)


def _is_saved_fit(path: Path) -> bool:
    if path.suffix == ".nc" or (path / FIT_FILE).is_file():
        return True
    try:
        if not path.is_file():  # opening a pipe would take data from it
            return False
        with open(path, "rb") as file:
            return file.read(4) == b"\x89HDF"
    except OSError:
        return False


def _parse_value(text: str) -> Any:
    try:
        return json.loads(text if text.startswith(("{", "[")) else text.lower())
    except ValueError:
        if text.startswith("[") and text.endswith("]"):  # a shell takes the quotes off words
            return [_parse_value(word.strip()) for word in text[1:-1].split(",")]
        return text
