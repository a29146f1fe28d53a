"""Independent work that fills a device together.

Particle groups, series and batches of draws are each written as if alone, and run in threads. On a
wide placement a thread waits at each compiled call until all the others wait too, and then the
calls that are alike are made as one.
"""

import contextvars
import threading
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import Future
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jaxregimes.runtime.placement import (
    concatenate,
    current,
    on_all_cores,
    stack,
    stop_if_abandoned,
    take,
)

Item = TypeVar("Item")
Result = TypeVar("Result")

MOST_THREADS = 512
_MOST_PADDING = 8  # a call is made up to this many times too wide, rather than compiled again


class Call(NamedTuple):
    kind: Hashable  # equal for calls that can be stacked
    costly: bool  # such a call waits until no cheap one is left, so that all sweep together
    arguments: Any
    stacked: Callable[[Any], Any]  # makes the call on a stack of arguments


class _Waiting(NamedTuple):
    call: Call
    context: contextvars.Context
    answer: Future


class _Meeting:
    """The last thread to stop being busy makes the calls that the others wait for."""

    def __init__(self) -> None:
        self._lock, self._busy = threading.Lock(), 1
        self._waiting: dict[tuple[bool, Hashable], list[_Waiting]] = {}
        self._widths: dict[Hashable, set[int]] = {}

    def add_threads(self, count: int) -> None:
        with self._lock:
            self._busy += count

    def ask(self, call: Call) -> Any:
        mine = _Waiting(call, contextvars.copy_context(), Future())
        with self._lock:
            self._waiting.setdefault((call.costly, call.kind), []).append(mine)
        self.pause()
        return mine.answer.result()

    def pause(self) -> None:
        with self._lock:
            self._busy -= 1
            if self._busy:
                return
            cheap = [key for key in self._waiting if not key[0]]
            due = [self._waiting.pop(key) for key in cheap or list(self._waiting)]
            self._busy = sum(map(len, due))
        for alike in due:
            try:
                results = alike[0].context.run(self._make, [one.call for one in alike])
            except BaseException as error:
                for one in alike:
                    one.answer.set_exception(error)
            else:
                for place, one in enumerate(alike):
                    one.answer.set_result(take(results, (place, ...)))

    def _make(self, calls: list[Call]) -> Any:
        stop_if_abandoned()
        count, used = len(calls), self._widths.setdefault(calls[0].kind, set())
        fitting = (width for width in used if count <= width <= _MOST_PADDING * count)
        used.add(width := min(fitting, default=1 << (count - 1).bit_length()))
        return calls[0].stacked(stack([calls[i % count].arguments for i in range(width)]))


class _Seat(NamedTuple):
    meeting: _Meeting
    threads: int  # that this one may turn into
    owner: int  # threads that others start inherit the context, but have no seat


_seat: contextvars.ContextVar[_Seat | None] = contextvars.ContextVar("seat", default=None)


def _own_seat() -> _Seat | None:
    seat = _seat.get()
    return seat if seat and seat.owner == threading.get_ident() else None


def joint_caller() -> Callable[[Call], Any] | None:
    """What makes a call together with other threads', if this one is in step with any."""
    return None if (seat := _own_seat()) is None else seat.meeting.ask


def side_by_side(work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """`work` on each item: on all cores, or in lockstep on a wide placement.

    `work` must hold no lock across a compiled call that other items need.
    """
    if len(items) <= 1:
        return [work(item) for item in items]
    if not current().wide:
        return on_all_cores(work, items)
    meeting, allowed, _ = _own_seat() or _Seat(_Meeting(), MOST_THREADS, 0)
    if (threads := min(len(items), allowed)) == 1:
        return [work(item) for item in items]
    results: list[Any] = [None] * len(items)
    errors: dict[int, Exception] = {}
    others = threading.Semaphore(threads - 1)

    def run(first: int) -> None:
        _seat.set(_Seat(meeting, allowed // threads, threading.get_ident()))
        try:
            for place in range(first, len(items), threads):
                results[place] = work(items[place])
        except Exception as error:  # raised once all have left the meeting
            errors[first] = error
        finally:
            if others.acquire(blocking=False):  # the last to end hands its turn to the caller
                meeting.pause()

    meeting.add_threads(threads - 1)
    on_all_cores(run, range(threads), threads)
    if errors:
        raise errors[min(errors)]
    return results


def in_batches(work: Callable[[Any], Any], tree: Any, size: int) -> Any:
    """Apply a batched function along the first axis, always `size` rows at a time so that it
    compiles once. The last batch is filled up with repeats, whose results are dropped."""
    total = len(jax.tree.leaves(tree)[0])

    def batch(first: int) -> Any:
        rows = np.minimum(first + np.arange(size), total - 1)
        return take(work(take(tree, rows)), slice(total - first))

    return concatenate(side_by_side(batch, range(0, total, size)))
