"""Runs a study's tasks, each into a folder of its own, and resumes from what is there."""

import warnings
from pathlib import Path
from typing import Any

import pandas as pd

from jaxregimes.data.series import row_hashes
from jaxregimes.errors import ConvergenceWarning
from jaxregimes.protocol import Model
from jaxregimes.results import files
from jaxregimes.results.comparison import compare
from jaxregimes.results.display import pages
from jaxregimes.results.fit import Fit
from jaxregimes.runtime.process import release_memory
from jaxregimes.workflows import fitting
from jaxregimes.workflows.backtest.running import backtest
from jaxregimes.workflows.fingerprint import fingerprint
from jaxregimes.workflows.studies.config import PROGRESS
from jaxregimes.workflows.studies.planning import Task, blamed_on

_SCORES = ["log_score", "apd", "msfe", "crps", "energy_score"]


def claim_folder(out: Path, overwrite: bool) -> None:
    """A study rewrites its own tables freely, but not someone else's files."""
    ours = (out / PROGRESS).is_dir()
    present = [path.name for path in out.iterdir()][:3] if out.is_dir() and not ours else []
    files.check_destination(out, [] if overwrite else present, overwrite)
    files.writable_folder(out / PROGRESS)


def run_task(task: Task, out: Path, progress: bool | None) -> pd.DataFrame:
    """Write the task's tables and figures, and give its overview."""
    folder, run = files.writable_folder(out / task.name), _backtest if task.is_backtest else _fit
    with blamed_on(task.name):
        tables = run(task, folder, out / PROGRESS, progress)
    for name, table in tables.items():
        files.write(folder / f"{name}.csv", files.as_csv(table))
    release_memory()
    return tables["overview"]


def _backtest(
    task: Task, folder: Path, saved: Path, progress: bool | None
) -> dict[str, pd.DataFrame]:
    result = backtest(task.models, task.y, checkpoint=saved, progress=progress, **task.options)
    files.write(folder / "backtest.png", pages.png(result.plot))
    files.write(folder / "comparison.txt", f"{result}\n")
    scores = result.scores().reset_index()
    errors = scores["model"].map(result.monte_carlo_error()).where(scores["horizon"] == 1)
    return {
        "overview": scores.filter(["model", "horizon", *_SCORES]).assign(log_score_error=errors),
        "scores": scores,
        "risk": result.risk().reset_index(),
        "forecasts": result.forecasts,
    }


def _fit(task: Task, folder: Path, saved: Path, progress: bool | None) -> dict[str, pd.DataFrame]:
    fits = {}
    for name, model in task.models.items():
        fits[name] = fit = _saved_fit(task, model, saved, progress)
        for message in fit.diagnostics.messages:
            warnings.warn(f"{task.name}, {name}: {message}", ConvergenceWarning, stacklevel=1)
        fit.report(folder / f"{name}.html", overwrite=True)
        files.write(folder / f"{name}.png", pages.png(fit.plot))

    def stacked(tables: dict[str, Any]) -> pd.DataFrame:
        return pd.concat(tables, names=["model"]).reset_index()

    overview = pd.DataFrame([{"model": name} | _headline(fit) for name, fit in fits.items()])
    if all(fit._posterior.log_evidence is not None for fit in fits.values()):
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):  # said above
            overview = overview.join(compare(fits), on="model")
    counts = {n: f.regime_counts().rename_axis(columns="group").unstack() for n, f in fits.items()}
    return {
        "overview": overview,
        "regime_counts": stacked({n: c.rename("probability") for n, c in counts.items()}),
        "summary": stacked({n: f.summary().rename_axis("quantity") for n, f in fits.items()}),
        "breaks": stacked({n: f.breaks().set_index("date") for n, f in fits.items()}),
    }


def _saved_fit(task: Task, model: Model, saved: Path, progress: bool | None) -> Fit:
    """The file's name holds a fingerprint of data and settings, so nothing stale is reused."""
    settings = task.options if task.y.ndim == 1 else (task.options, list(task.y))
    digest = fingerprint(model, settings, row_hashes(task.y))
    path = saved / f"{task.series}-{model.name}-{digest}.nc"
    if path.exists():
        return fitting.load(path)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):  # the caller warns
        fit = fitting.fit(model, task.y, progress=progress, **task.options)
    fit.save(path)
    return fit


def _headline(fit: Fit) -> dict[str, Any]:
    counts, diagnostics = fit.regime_counts(), fit.diagnostics
    regimes = [
        f"{group} {shares.idxmax()} ({shares.max():.2f})" for group, shares in counts.items()
    ]
    return {
        "likeliest_regimes": ", ".join(regimes) if len(counts) > 1 else "",
        "converged": diagnostics.converged,
        "r_hat": diagnostics.r_hat,
        "ess": round(diagnostics.ess),
    }
