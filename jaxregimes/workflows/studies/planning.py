"""From a study to its tasks, checked as far as they can be before any time goes into sampling."""

import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from jaxregimes.data.series import check_fittable
from jaxregimes.errors import InputError, SamplingError, check_choice
from jaxregimes.protocol import Model
from jaxregimes.workflows.backtest.running import check_backtest
from jaxregimes.workflows.preparation import make_plan, observed
from jaxregimes.workflows.studies.config import BacktestStep, Study
from jaxregimes.workflows.studies.inputs import load_series


class Task(NamedTuple):
    """One step on one series."""

    step: str
    is_backtest: bool
    series: str
    y: Any  # a Series, or a frame of several
    models: dict[str, Model]
    options: dict[str, Any]

    @property
    def name(self) -> str:
        return f"{self.step}/{self.series}"


def plan_tasks(study: Study, data_dir: Path, only: Sequence[str] = ()) -> list[Task]:
    """`only` narrows the steps, the series and the models to any of each that it names."""
    for name in only:
        check_choice("--only", name, [*study.steps, *study.series, *study.models])

    def chosen(kind: dict[str, Any], listed: list[str] | None) -> list[str]:
        wanted = [name for name in only if name in kind] or kind
        return [name for name in listed or kind if name in wanted]

    loaded: dict[str, Any] = {}
    tasks = []
    for step_name in chosen(study.steps, None):
        step = study.steps[step_name]
        models: dict[str, Any] = {m: study.models[m] for m in chosen(study.models, step.models)}
        for name in chosen(study.series, step.series) if models else ():
            if name not in loaded:
                with blamed_on(f"series.{name}"):
                    y = load_series(study.series[name], data_dir)
                loaded[name] = y.rename(name) if y.ndim == 1 else y
            options = step.options | {"seed": study.seed}
            task = Task(
                step_name, isinstance(step, BacktestStep), name, loaded[name], models, options
            )
            with blamed_on(task.name):
                _check(task, step.options)
            tasks.append(task)
    if not tasks:
        raise InputError("No step has all that --only names. Leave some of it out.")
    return tasks


@contextlib.contextmanager
def blamed_on(place: str) -> Iterator[None]:
    try:
        yield
    except (InputError, SamplingError) as error:
        raise type(error)(f"{place}: {error}") from None


def _check(task: Task, options: dict[str, Any]) -> None:
    if task.is_backtest:
        check_backtest(task.models, task.y, **options)
        return
    for model in task.models.values():
        make_plan(model, **options)
        check_fittable(observed(model, task.y), model.min_observations, model.lags)
