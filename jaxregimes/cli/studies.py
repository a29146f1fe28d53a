"""The work of `jaxregimes run`."""

import itertools
import json
import sys
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from jaxregimes.cli.options import OutputOptions
from jaxregimes.cli.outputs import records
from jaxregimes.errors import printable
from jaxregimes.results import files
from jaxregimes.workflows.studies.config import read_study
from jaxregimes.workflows.studies.planning import plan_tasks
from jaxregimes.workflows.studies.running import claim_folder, run_task


def run(
    config: Path,
    data_dir: Path,
    only: Sequence[str],
    check: bool,
    progress: bool | None,
    output: OutputOptions,
) -> None:
    study = read_study(config)
    tasks = plan_tasks(study, data_dir, only)
    if check:
        rows = [(t.step, t.y.name, len(t.y), ", ".join(t.models)) for t in tasks]
        table = pd.DataFrame(rows, columns=["step", "series", "observations", "models"])
        print(json.dumps(records(table), indent=2) if output.json else table.to_string(index=False))
        return
    claim_folder(out := output.out or Path("results") / config.stem, output.overwrite)
    overviews = {}
    for step, own in itertools.groupby(tasks, lambda task: task.step):
        parts = {}
        for task in own:
            print(f"Running {task.name}", file=sys.stderr)
            parts[task.series] = run_task(task, out, progress)
        overviews[step] = table = pd.concat(parts, names=["series"]).reset_index(level=0)
        files.write(out / step / "overview.csv", files.as_csv(table))
    if output.json:
        print(json.dumps({step: records(table) for step, table in overviews.items()}, indent=2))
        return
    print(printable(study.title))
    for step, table in overviews.items():
        print(f"\n{step}\n{table.to_string(index=False, na_rep='', float_format='{:.3f}'.format)}")
    print(f"\nSaved the tables and figures in {printable(out)}")
