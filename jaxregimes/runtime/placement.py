"""Where work runs: on which devices, in which precision, and over how many cores.

On one CPU, a compiled loop uses one core and releases the GIL, so independent work goes to threads.
Elsewhere it is *wide*: one call takes all of it, vmapped, or sharded over a mesh of devices.
"""

import contextlib
import contextvars
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jaxregimes.errors import InputError, check_choice
from jaxregimes.runtime.control_flow import is_traced, namespace
from jaxregimes.runtime.limits import core_count
from jaxregimes.runtime.process import check_not_forked

Item = TypeVar("Item")
Result = TypeVar("Result")
Address = tuple[str, tuple[int, ...]]  # a platform and devices' numbers, which can be pickled

SMALL_JOB = 1_000_000  # lanes times dates; docs/batches.md has the estimate behind it
_USUAL_MEMORY = 8_000_000_000  # of a device that does not tell


class Placement(NamedTuple):
    devices: tuple[Any, ...]
    double: bool
    vmapped: bool

    @property
    def platform(self) -> str:
        return self.devices[0].platform

    @property
    def settings(self) -> dict[str, str]:
        """What a fit records, where it is not the usual."""
        device = {"device": f"{len(self.devices)} {self.platform}"} if self.wide else {}
        return device | ({} if self.double else {"dtype": "float32"})

    @property
    def wide(self) -> bool:
        return len(self.devices) > 1 or self.vmapped

    @property
    def memory(self) -> int:
        """Of each device, in bytes."""
        return (self.devices[0].memory_stats() or {}).get("bytes_limit", _USUAL_MEMORY)


_placement: contextvars.ContextVar[Placement | None] = contextvars.ContextVar(
    "placement", default=None
)
_cores: contextvars.ContextVar[int | None] = contextvars.ContextVar("cores", default=None)
_stops: contextvars.ContextVar[tuple[threading.Event, ...]] = contextvars.ContextVar(
    "stops", default=()
)


class _AbandonedError(BaseException):
    """Unwinds a worker whose caller has gone."""


def current() -> Placement:
    return _placement.get() or resolve(None, None)


def resolve(device: Any, dtype: Any, size: float = np.inf) -> Placement:
    """By default JAX's first device, or its CPU for a job whose `size`, in lanes times dates, is
    too small to gain. In float64, except on a TPU."""
    check_not_forked()
    if device is None and size < SMALL_JOB:
        with contextlib.suppress(RuntimeError):  # JAX can be told to leave the CPU out
            device = jax.local_devices(backend="cpu")[:1]
    if device is None or isinstance(device, str):
        kind = None if device is None else check_choice("device", device, ("cpu", "gpu", "tpu"))
        try:
            devices = jax.local_devices(backend=kind)[: 1 if kind is None else None]
        except RuntimeError:
            extra = "`cuda12` or `cuda13`" if device == "gpu" else f"`{device}`"
            raise InputError(
                f"JAX finds no {device} here. Install the package's {extra} extra on a machine "
                'that has one, or use device="cpu".'
            ) from None
    else:
        devices = list(np.ravel(np.array(getattr(device, "devices", device), object)))
    if not devices or not all(isinstance(one, jax.Device) for one in devices):
        raise InputError(
            f'device must be "cpu", "gpu", "tpu", JAX devices or a mesh, not {device!r}.'
        )
    if len(set(devices)) < len(devices) or len({one.platform for one in devices}) > 1:
        raise InputError("The devices must be different ones of the same kind.")
    return Placement(
        tuple(devices),
        (dtype_name(dtype) or ("float32" if devices[0].platform == "tpu" else "float64"))
        == "float64",
        _told_to_vmap() or devices[0].platform != "cpu",
    )


def _told_to_vmap() -> bool:
    if (lanes := os.environ.get("JAXREGIMES_LANES", "")) not in ("", "vmap"):
        raise InputError(f'JAXREGIMES_LANES must be "vmap" or not set, not {lanes!r}.')
    return bool(lanes)


def address() -> Address | None:
    """Of the devices that the work under way was placed on."""
    where = _placement.get()
    return where and (where.platform, tuple(device.id for device in where.devices))


def devices_at(address: Address | None) -> list[Any] | None:
    """None if they are not all here, as for a fit that came from another machine."""
    with contextlib.suppress(RuntimeError, KeyError):
        if address is not None:
            here = {device.id: device for device in jax.local_devices(backend=address[0])}
            return [here[number] for number in address[1]]
    return None


def dtype_name(dtype: Any) -> str | None:
    with contextlib.suppress(TypeError):
        dtype = None if dtype is None else np.dtype(dtype).name
    return None if dtype is None else check_choice("dtype", dtype, ("float32", "float64"))


@contextlib.contextmanager
def placed(
    device: Any, dtype: Any, cores: int | None = None, size: float = np.inf
) -> Iterator[Placement]:
    placement = resolve(device, dtype, size)
    tokens = _placement.set(placement), _cores.set(cores or _cores.get())
    try:
        yield placement
    finally:
        for token in tokens:
            token.var.reset(token)  # type: ignore[arg-type]


def on_all_cores(
    work: Callable[[Item], Result], items: Sequence[Item], threads: int | None = None
) -> list[Result]:
    """`work` on each item. Ctrl-C or an error returns at once, even during a compilation."""
    stop, cores = threading.Event(), _cores.get() or core_count()
    # Sharded calls from several threads could wait on one another's collectives for ever.
    workers = threads or (1 if len(current().devices) > 1 else max(1, min(cores, len(items))))

    def run(context: contextvars.Context, item: Item) -> Result:
        context.run(_stops.set, (*context.run(_stops.get), stop))
        context.run(_cores.set, -(-cores // workers))
        return context.run(work, item)

    pool = ThreadPoolExecutor(workers, "jaxregimes")
    try:
        futures = [pool.submit(run, contextvars.copy_context(), item) for item in items]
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
    if any(stop.is_set() for stop in _stops.get()):
        raise _AbandonedError


def take(tree: Any, index: Any) -> Any:
    """Index every leaf's first axis."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def stack(trees: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def concatenate(trees: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *leaves: namespace(leaves).concatenate(leaves), *trees)


def in_round_number(work: Callable[[Any], Any], tree: Any) -> Any:
    """Apply a batched function to rows filled up to a power of two, so that few sizes compile."""
    total = len(jax.tree.leaves(tree)[0])
    size = 1 << (total - 1).bit_length()
    if size == total or is_traced(tree):
        return work(tree)
    return take(work(take(tree, np.arange(size) % total)), slice(total))
