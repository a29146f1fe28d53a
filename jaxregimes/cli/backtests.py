"""The work of `jaxregimes backtest`."""

import dataclasses
import json
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jaxregimes.backtesting import backtest
from jaxregimes.cli.inputs import build_model, read_source
from jaxregimes.cli.options import BacktestOptions, DataOptions, ModelOptions, OutputOptions
from jaxregimes.cli.outputs import check_folder, records, unwritable
from jaxregimes.errors import InputError
from jaxregimes.forecasting.backtest import Backtest

_FILES = ("forecasts.csv", "scores.csv", "risk.csv", "backtest.png")


def run(
    source: str,
    specs: Sequence[str],
    format: str,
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
    models = {spec: build_model(ModelOptions(spec)) for spec in specs}
    result = backtest(models, read_source(source, data), **options)
    if output.json:
        tables = {"scores": result.scores(), "risk": result.risk()}
        print(
            json.dumps(
                {name: records(table.reset_index()) for name, table in tables.items()}, indent=2
            )
        )
    else:
        print(result if format == "text" else result.table(format))
    if output.out is not None:
        try:
            _write(result, output.out)
        except OSError as error:
            raise unwritable(output.out, error) from None


def _write(result: Backtest, folder: Path) -> None:
    """Model names here always start with a built-in name, so no cell can be taken for a formula."""
    import matplotlib

    matplotlib.use("agg")
    result.forecasts.to_csv(folder / "forecasts.csv", index=False)
    result.scores().to_csv(folder / "scores.csv")
    result.risk().to_csv(folder / "risk.csv")
    result.plot().savefig(folder / "backtest.png", dpi=110)
