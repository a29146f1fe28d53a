"""What commands print, and what they write under `--out`."""

import json
import sys
from typing import Any

import numpy as np
import pandas as pd

from jaxregimes.cli.alerts import Watch
from jaxregimes.cli.options import OutputOptions
from jaxregimes.errors import check_integer, printable
from jaxregimes.forecasting.forecast import Forecast
from jaxregimes.results.checks.table import in_words
from jaxregimes.results.comparison import compare
from jaxregimes.results.display import report
from jaxregimes.results.files import check_destination
from jaxregimes.results.findings import MAX_HORIZON
from jaxregimes.results.fit import Fit
from jaxregimes.results.summaries.changes import check_min_change
from jaxregimes.results.summaries.diagnostics import Diagnostics


def prepare(
    options: OutputOptions, horizon: int, least_horizon: int, min_change: str | None = None
) -> None:
    """Find any problem with the output before time goes into sampling."""
    check_integer("--horizon", horizon, least_horizon, MAX_HORIZON)
    if min_change is not None:
        check_min_change(min_change)
    check_folder(options, report.FILES)


def check_folder(options: OutputOptions, files: tuple[str, ...]) -> None:
    if options.out is not None:
        check_destination(options.out, files, options.overwrite)


def deliver(
    fit: Fit,
    horizon: int,
    options: OutputOptions,
    findings: bool = True,
    seed: int | None = None,
    exog: Any = None,
    watch: Watch | None = None,
    levels: bool = False,
    min_change: str | None = None,
) -> None:
    if min_change is not None:  # saved with the fit, so that its updates keep to it
        fit._posterior.settings["min_change"] = min_change
    forecast = fit.forecast(horizon, exog, seed=seed) if horizon else None
    in_levels = forecast.levels() if levels and forecast is not None else None
    try:
        if options.out is not None:
            report.write_folder(fit, options.out, forecast, levels)
    finally:  # the findings are not lost with the files
        if options.json:
            alert = {} if watch is None else {"alert": watch._asdict()}
            print(json.dumps(_as_json(fit, forecast, in_levels) | alert, indent=2, allow_nan=False))
        else:
            parts = [str(fit)] if findings else []
            if in_levels is not None:
                parts.append(f"Forecast of the level:\n{in_levels}")
            elif forecast is not None:
                parts.append(f"Forecast:\n{forecast}")
            if not findings and not (checks := fit.check())["passed"].all():
                print("\n".join(in_words(checks)), file=sys.stderr)  # the table stays as it was
            if watch is not None:
                parts.append(str(watch))
            print("\n\n".join(parts))
    if options.out is not None and not options.json:
        print(f"\nSaved the report, the tables and the fit in {printable(options.out)}")


def deliver_comparison(fits: dict[str, Fit], as_json: bool) -> None:
    table = compare(fits)
    if as_json:
        print(json.dumps(records(table.reset_index()), indent=2))
    else:
        print(table.rename(index=printable).to_string(float_format="{:.3f}".format))


def records(table: pd.DataFrame) -> list[dict[str, Any]]:
    """Rows that JSON can hold: ISO dates, and null for what is not finite."""

    def plain(value: Any) -> Any:
        if isinstance(value, pd.Timestamp):
            return value.isoformat().removesuffix("T00:00:00")
        if value is pd.NA:
            return None
        if isinstance(value, float) and not np.isfinite(value):
            return None
        return str(value) if isinstance(value, pd.Period) else value

    return [{str(k): plain(v) for k, v in row.items()} for row in table.to_dict("records")]


def _verdict(diagnostics: Diagnostics) -> dict[str, Any]:
    structure = None if diagnostics.structure is None else _verdict(diagnostics.structure)
    return records(pd.DataFrame([vars(diagnostics)]))[0] | {"structure": structure}


def _as_json(fit: Fit, forecast: Forecast | None, levels: Forecast | None) -> dict[str, Any]:
    document = {
        "model": repr(fit.model),
        "settings": fit.settings,
        "observations": len(fit.y),
        "diagnostics": _verdict(fit.diagnostics),
        "checks": records(fit.check().reset_index()),
        "regime_counts": records(fit.regime_counts().reset_index()),
        "breaks": records(fit.breaks()),
        "summary": records(fit.summary().reset_index(names="name")),
    }
    if fit._posterior.log_evidence is not None:
        document |= {"log_evidence": fit.log_evidence, "log_evidence_se": fit.log_evidence_se}
    if fit._remarks:
        document["remarks"] = fit._remarks
    if len(outliers := fit.outliers()):
        document["outliers"] = records(outliers.to_frame("value").reset_index(names="date"))
    if forecast is not None:
        document["forecast"] = records(forecast.to_frame().reset_index(names="date"))
    if levels is not None:
        document["levels"] = records(levels.to_frame().reset_index(names="date"))
    return document
