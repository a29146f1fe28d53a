"""The work of `jaxregimes backtest`."""

import dataclasses
import json
import re
from collections.abc import Sequence
from typing import Any

from jaxregimes.cli.batches import cluster, report_errors
from jaxregimes.cli.inputs import choose_model
from jaxregimes.cli.options import BacktestOptions, DataOptions, ModelOptions, OutputOptions
from jaxregimes.cli.outputs import check_folder, records
from jaxregimes.cli.sources import Panel, read_source
from jaxregimes.errors import InputError
from jaxregimes.results import files
from jaxregimes.results.display import pages
from jaxregimes.results.display.formats import render
from jaxregimes.workflows.backtest.many import backtest_many
from jaxregimes.workflows.backtest.running import backtest

_FILES = ("forecasts.csv", "scores.csv", "risk.csv", "wins.csv", "backtest.png")


def run(
    source: str,
    specs: Sequence[str],
    format: str,
    panel: bool,
    scheduler: str | None,
    plan: BacktestOptions,
    data: DataOptions,
    output: OutputOptions,
) -> None:
    if not re.fullmatch(r"\s*\d+\s*(,\s*\d+\s*)*", plan.horizons):
        raise InputError(f"--horizons takes whole numbers such as 1,4,8, not {plan.horizons!r}.")
    check_folder(output, _FILES)
    options: dict[str, Any] = dataclasses.asdict(plan) | {
        "horizons": [int(step) for step in plan.horizons.split(",")],
        "start": float(plan.start) if re.fullmatch(r"0?\.\d+", plan.start) else plan.start,
        "checkpoint": None if output.out is None else output.out / "checkpoints",
    }
    models = {spec: choose_model(ModelOptions(spec)) for spec in specs}
    if panel:
        columns = Panel(source, data, models.values())
        with cluster(scheduler) as client:
            results = backtest_many(models, columns, executor=client, exog=columns.exog, **options)
        report_errors(results)
        tables = {"scores": results.scores().reset_index(), "wins": results.wins().reset_index()}
        text = str(results) if format == "text" else render(tables["wins"], format)
    else:
        if scheduler is not None:
            raise InputError("--scheduler shares out the series of a --panel, so give that too.")
        series, exog, *_ = read_source(source, data, models.values())
        result = backtest(models, series, exog=exog, **options)
        tables = {"scores": result.scores().reset_index(), "risk": result.risk().reset_index()}
        text = str(result) if format == "text" else result.table(format)
    print(
        json.dumps({name: records(t) for name, t in tables.items()}, indent=2)
        if output.json
        else text
    )
    if output.out is None:
        return
    if not panel:
        tables["forecasts"] = result.forecasts
        files.write(output.out / "backtest.png", pages.png(result.plot))
    for name, table in tables.items():
        files.write(output.out / f"{name}.csv", files.as_csv(table))
