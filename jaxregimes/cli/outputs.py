"""What commands print, and what they write under `--out`."""

import json
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxregimes.cli.forecasts import Answer, Request
from jaxregimes.cli.options import OutputOptions
from jaxregimes.errors import printable
from jaxregimes.results.checks.table import in_words
from jaxregimes.results.comparison import compare
from jaxregimes.results.display import report
from jaxregimes.results.display.shading import known_periods
from jaxregimes.results.files import check_destination, write
from jaxregimes.results.fit import Fit
from jaxregimes.results.summaries.changes import check_min_change
from jaxregimes.results.summaries.diagnostics import Diagnostics


def prepare(options: OutputOptions, min_change: str | None = None) -> None:
    """Find any problem with the output before time goes into sampling."""
    if min_change is not None:
        check_min_change(min_change)
    check_folder(options, report.FILES)


def keep_min_change(fit: Fit, min_change: str | None) -> None:
    """It is saved with the fit, so that its updates keep to it."""
    if min_change is not None:
        fit._posterior.settings["min_change"] = min_change


def check_folder(options: OutputOptions, files: tuple[str, ...]) -> None:
    if options.out is not None:
        check_destination(options.out, files, options.overwrite)


def deliver(
    fit: Fit,
    request: Request,
    options: OutputOptions,
    findings: bool = True,
    seed: int | None = None,
    exog: Any = None,
    watches: Sequence[Any] = (),
    shade: Any = None,
    table: str | None = None,
) -> None:
    """Each of the `watches` has a text, a `document` for JSON, and `files` by their names."""
    answer = Answer(fit, request, exog, seed) if request.horizon else None
    try:
        if options.out is not None:
            forecast, rows = (None, None) if answer is None else (answer.forecast, answer.table)
            report.write_folder(fit, options.out, forecast, rows, known_periods(shade, fit.y.index))
            for name, content in (pair for watch in watches for pair in watch.files.items()):
                write(options.out / name, content)
    finally:  # the findings are not lost with the files
        if options.json:
            document = _as_json(fit, answer) | ({"table": fit.table(table)} if table else {})
            for watch in watches:
                document |= watch.document
            print(json.dumps(document, indent=2, allow_nan=False))
        else:
            parts: list[Any] = [fit.table(table)] if table else [fit] if findings else []
            if (table or not findings) and not (checks := fit.check())["passed"].all():
                print("\n".join(in_words(checks)), file=sys.stderr)  # the table stays as it was
            print(*parts, *([] if answer is None else [answer]), *watches, sep="\n\n")
    if options.out is not None and not options.json:
        saved = f"\nSaved the report, the tables and the fit in {printable(options.out)}"
        print(saved, file=sys.stderr if table else sys.stdout)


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


def _as_json(fit: Fit, answer: Answer | None) -> dict[str, Any]:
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
    for name, table in () if answer is None else answer.documents.items():
        document[name] = records(table.reset_index(names="date"))
    return document
