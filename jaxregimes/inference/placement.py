"""Spreads independent work over the cores. A compiled loop uses one core and releases the GIL."""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from typing import Any, TypeVar

import jax
import numpy as np

Item = TypeVar("Item")
Result = TypeVar("Result")

_worker = threading.local()


class _AbandonedError(Exception):
    """Unwinds a worker whose caller has gone."""


def core_count() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def on_all_cores(work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """`work` on each item. Ctrl-C or an error returns at once, even during a compilation."""
    stop = threading.Event()

    def run(item: Item) -> Result:
        _worker.stop = stop
        return work(item)

    pool = ThreadPoolExecutor(max(1, min(core_count(), len(items))), "jaxregimes")
    try:
        futures = [pool.submit(run, item) for item in items]
        while True:  # short waits, since Windows delivers Ctrl-C only between them
            done, pending = wait(futures, timeout=0.2, return_when=FIRST_EXCEPTION)
            for future in done:
                future.result()
            if not pending:
                return [future.result() for future in futures]
    finally:
        stop.set()
        pool.shutdown(wait=False, cancel_futures=True)


def stop_if_abandoned() -> None:
    """Long work under `on_all_cores` calls this between its steps."""
    if hasattr(_worker, "stop") and _worker.stop.is_set():
        raise _AbandonedError


def take(tree: Any, index: Any) -> Any:
    """Index every leaf's first axis."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def stack(trees: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def concatenate(trees: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *trees)


def in_batches(work: Callable[[Any], Any], tree: Any, size: int) -> Any:
    """Apply a batched function along the first axis, always `size` rows at a time so that it
    compiles once. The last batch is filled up with repeats, whose results are dropped."""
    total = len(jax.tree.leaves(tree)[0])

    def batch(first: int) -> Any:
        rows = np.minimum(first + np.arange(size), total - 1)
        return take(work(take(tree, rows)), slice(total - first))

    return concatenate(on_all_cores(batch, range(0, total, size)))
