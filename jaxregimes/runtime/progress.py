"""The progress bar, on standard error."""

import contextlib
import importlib.util
from collections.abc import Callable, Iterator

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

Advance = Callable[[float], None]


def silent(amount: float) -> None:
    """Stands in for a bar's `advance` where none is shown."""


@contextlib.contextmanager
def progress_bar(show: bool | None, label: str, total: float) -> Iterator[Advance]:
    """Yields a thread-safe `advance`. With `show=None`, only terminals get a bar, and notebooks
    that have ipywidgets to draw it."""
    console = Console(stderr=True)
    live = (
        bool(importlib.util.find_spec("ipywidgets")) if console.is_jupyter else console.is_terminal
    )
    if not (live if show is None else show):
        yield silent
        return
    columns = (TextColumn("{task.description}"), BarColumn(), TaskProgressColumn())
    with Progress(
        *columns,
        TimeRemainingColumn(),
        console=console,
        transient=show is None,
        redirect_stdout=False,
        refresh_per_second=5,
    ) as bar:
        task = bar.add_task("Compiling", total=total)
        yield lambda amount: bar.update(task, advance=amount, description=label)
