"""Runs independent tasks here or through an executor, handing over each result as it comes."""

import itertools
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Any

from jaxregimes.errors import InputError
from jaxregimes.runtime.placement import on_all_cores
from jaxregimes.runtime.process import jax_has_started, share_device_memory

_QUEUED = 256  # tasks with an executor at a time, which bounds the results that can pile up


def as_executor(executor: Any) -> Any:
    if executor is None:
        return None
    if hasattr(executor, "get_executor"):  # a Dask client, which reruns a lost worker's tasks
        return executor.get_executor(pure=False)
    if not hasattr(executor, "submit"):
        raise InputError(
            f"executor must be a Dask client or a concurrent.futures executor, not {executor!r}."
        )
    context = getattr(executor, "_mp_context", None)
    if context is not None and context.get_start_method() == "fork" and jax_has_started():
        raise InputError(
            "JAX hangs in a forked process. Make the pool with "
            'ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")).'
        )
    return executor


def spread(
    work: Callable[[Any], Any],
    tasks: Sequence[Any],
    executor: Any,
    deliver: Callable[[Any, Any], None],
) -> None:
    """`deliver` gets each task with its result or its exception, one call at a time."""
    if executor is None:
        turn = threading.Lock()

        def here(task: Any) -> None:
            try:
                result = work(task)
            except Exception as error:
                result = error
            with turn:
                deliver(task, result)

        on_all_cores(here, tasks)
        return

    waiting = iter(tasks)
    running: dict[Future, Any] = {}
    try:
        while True:
            for task in itertools.islice(waiting, _QUEUED - len(running)):
                running[executor.submit(_in_worker, work, task)] = task
            if not running:
                return
            for future in wait(running, timeout=0.5, return_when=FIRST_COMPLETED).done:
                deliver(running.pop(future), future.exception() or future.result())
    finally:
        for future in running:
            future.cancel()


def _in_worker(work: Callable[[Any], Any], task: Any) -> Any:
    share_device_memory()
    return work(task)
