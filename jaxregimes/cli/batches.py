"""The work of `jaxregimes batch`."""

import contextlib
import json
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jaxregimes.cli.inputs import choose_model, given
from jaxregimes.cli.options import DataOptions, ModelOptions, RunOptions
from jaxregimes.cli.outputs import records
from jaxregimes.cli.sources import Panel
from jaxregimes.errors import InputError
from jaxregimes.workflows.batch.fits import fit_many
from jaxregimes.workflows.batch.panel import Results


def run(
    source: str,
    horizon: int,
    out: Path | None,
    as_json: bool,
    scheduler: str | None,
    data: DataOptions,
    model: ModelOptions,
    sampling: RunOptions,
) -> None:
    panel = Panel(source, data, [built := choose_model(model)])
    with cluster(scheduler) as client:
        fits = fit_many(
            built,
            panel,
            out=out,
            executor=client,
            horizon=horizon,
            exog=panel.exog,
            **given(sampling),
        )
    print(json.dumps(records(fits.summary().reset_index()), indent=2) if as_json else fits)
    report_errors(fits)


def report_errors(results: Results) -> None:
    for name, reason in list(results.errors.items())[1:]:  # the first has been warned of
        warnings.warn(f"{name}: {reason}", stacklevel=1)
    if not results:
        raise InputError("Every series failed, for the reasons above.")


@contextlib.contextmanager
def cluster(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask. Install the package's `cluster` extra.") from None
    try:
        client = Client(address, timeout=10)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {address} ({error}). Check it.") from None
    with client:
        yield client
