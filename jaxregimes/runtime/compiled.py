"""Compilation once per model, shape and placement, safe to call from any thread."""

import functools
import threading
from collections.abc import Callable, Hashable
from concurrent.futures import wait
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray, UInt32

from jaxregimes.runtime import building, placement
from jaxregimes.runtime.building import TRACING, Built, Request
from jaxregimes.runtime.control_flow import is_traced, namespace
from jaxregimes.runtime.lanes import over_lanes
from jaxregimes.runtime.lockstep import Call, joint_caller

__all__ = [
    "TRACING",
    "Seed",
    "as_key",
    "compiled",
    "compiled_sweep",
    "forget",
    "make_seeds",
    "nth_seed",
    "output_shapes",
]

Seed = UInt32[np.ndarray, "*batch 2"]

_KEPT = 96  # executables in memory; the cache gives back any other in a moment


def make_seeds(*entropy: int, count: int) -> Seed:
    """Independent random keys as plain arrays, which cost no device call to make."""
    return np.random.SeedSequence(entropy).generate_state(2 * count).reshape(count, 2)


def nth_seed(seed: Seed, number: Any) -> Seed:
    """Another key, in a trace too. Threefry's streams are independent however near their keys."""
    xp = namespace((seed, number))
    return seed + xp.asarray([0, 1], np.uint32) * xp.asarray(number).astype(np.uint32)


def as_key(seed: Seed) -> PRNGKeyArray:
    return jax.random.wrap_key_data(seed, impl="threefry2x32")  # type: ignore[arg-type]


class compiled:
    """Like `jax.jit` with a static first argument, but NumPy arrays come out, in float64
    whatever the precision inside.

    Threads that ask for the same compilation wait for one another instead of repeating it, and
    those in `lockstep` share their calls. Within another's trace it is part of that program.
    """

    costly = False

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        functools.update_wrapper(self, function)

    def __call__(self, static: Hashable, *arguments: Any) -> Any:
        if is_traced(arguments):
            return self._function(static, *arguments)
        if (ask := joint_caller()) is None:
            return self._alone(static, arguments)
        leaves, structure = jax.tree.flatten(arguments)
        shapes = _signature([_cast(leaf, True) for leaf in leaves])
        kind = (self, static, structure, shapes, placement.current())
        stacked = functools.partial(_stacked(self._function)._alone, static)
        return ask(Call(kind, self.costly, arguments, stacked))

    def _alone(self, static: Hashable, arguments: tuple) -> Any:
        (built, leaves), where = self._for(static, arguments), placement.current()
        while not built.executable.done():  # short waits, so that Ctrl-C gets a turn
            wait([built.executable], timeout=0.2)
        with jax.enable_x64(where.double), jax.default_device(where.devices[0]):
            outputs = built.executable.result()(*leaves)
        return jax.tree.unflatten(built.structure, [_cast(leaf, True) for leaf in outputs])

    def ahead(self, static: Hashable, *arguments: Any) -> Any:
        """Start compiling in the background, and give zeros in the shape of the result."""
        built = self._for(static, arguments)[0]
        zeros = [np.zeros(leaf.shape, leaf.dtype) for leaf in built.leaves]
        return jax.tree.unflatten(built.structure, zeros)

    def _for(self, static: Hashable, arguments: tuple) -> tuple[Built, list[np.ndarray]]:
        (leaves, structure), where = jax.tree.flatten(arguments), placement.current()
        leaves = [_cast(leaf, where.double) for leaf in leaves]
        return _built(self._function, static, structure, _signature(leaves), where), leaves


class compiled_sweep(compiled):
    costly = True


@functools.cache
def _stacked(function: Callable[..., Any]) -> compiled:
    @functools.wraps(function)
    def each(static: Hashable, *arguments: Any) -> Any:
        return over_lanes(functools.partial(function, static), *arguments)

    each.__qualname__ += ".stacked"  # the cache tells programs apart by name
    return compiled(each)


def output_shapes(function: Callable[..., Any], static: Hashable, *arguments: Any) -> Any:
    """Like `jax.eval_shape` in float64, but traced only once on a machine."""
    leaves, structure = jax.tree.flatten(arguments)
    shapes = [leaf if hasattr(leaf, "shape") else np.asarray(leaf) for leaf in leaves]
    where = placement.current()._replace(double=True)
    return _shapes(function, static, structure, _signature(shapes), where)


def forget() -> None:
    """Free the executables held in memory."""
    _slot.cache_clear()
    _shapes.cache_clear()


_guard = threading.Lock()


@functools.lru_cache(maxsize=_KEPT)
def _slot(*_: Hashable) -> tuple[threading.Lock, list[Built]]:
    return threading.Lock(), []


def _built(*parts: Any) -> Built:
    with _guard:
        lock, held = _slot(*parts)
    with lock:
        if not held or (held[0].executable.done() and held[0].executable.exception()):
            held[:] = [building.build(_request(*parts))]
        return held[0]


@functools.lru_cache(maxsize=_KEPT)
def _shapes(*parts: Any) -> Any:
    return building.output_shapes(_request(*parts))


def _request(function: Any, static: Any, structure: Any, signature: tuple, where: Any) -> Request:
    leaves = tuple(jax.ShapeDtypeStruct(*leaf) for leaf in signature)
    return Request(function, static, structure, leaves, where)


def _signature(leaves: list[Any]) -> tuple:
    return tuple((leaf.shape, leaf.dtype) for leaf in leaves)


def _cast(leaf: Any, double: bool) -> np.ndarray:
    array = np.asarray(leaf)
    if array.dtype.kind == "f":
        return array.astype(np.float64 if double else np.float32, copy=False)
    return array.astype(np.int32) if array.dtype == np.int64 and not double else array
