"""The progress bar, on standard error."""

import contextlib
import importlib.util
import sys
from collections.abc import Callable, Iterator

from jaxregimes.runtime import building, cache

Advance = Callable[[float], None]


def silent(amount: float) -> None:
    """Stands in for a bar's `advance` where none is shown."""


class _Label:
    """Read at each refresh, so that it follows compilations in any thread."""

    def __init__(self, text: str) -> None:
        self._text = text

    def __str__(self) -> str:
        if not building.is_compiling():
            return self._text
        if cache.folder() is None:
            return "Compiling (the cache is off)"
        return "Compiling (once for this model and size)"


@contextlib.contextmanager
def progress_bar(show: bool | None, label: str, total: float) -> Iterator[Advance]:
    """Yields a thread-safe `advance`. With `show=None`, only terminals get a bar, and notebooks
    that have ipywidgets to draw it."""
    if not (_is_watched() if show is None else show):
        yield silent
        return
    from rich import console, progress

    with progress.Progress(
        progress.TextColumn("{task.fields[label]}"),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeRemainingColumn(),
        console=console.Console(stderr=True),
        transient=show is None,
        redirect_stdout=False,
        refresh_per_second=5,
    ) as bar:
        task = bar.add_task(label, total=total, label=_Label(label))
        yield lambda amount: bar.update(task, advance=amount)


def _is_watched() -> bool:
    if "IPython" not in sys.modules and not getattr(sys.stderr, "isatty", bool)():
        return False  # without the time that importing rich takes
    from rich.console import Console

    console = Console(stderr=True)
    if console.is_jupyter:
        return bool(importlib.util.find_spec("ipywidgets"))
    return console.is_terminal
