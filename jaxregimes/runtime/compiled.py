"""Compilation once per model, shape and placement, safe to call from any thread."""

import functools
import threading
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray, UInt32

from jaxregimes.runtime import placement
from jaxregimes.runtime.process import enable_compilation_cache

Seed = UInt32[np.ndarray, "*batch 2"]

# NumPyro keeps one stack of handlers for all threads, so only one at a time may trace a model.
TRACING = threading.RLock()

_CPU_OPTIONS: dict[str, Any] = {
    # XLA would hand some reductions to a library, which stops it from fusing the sweep around them.
    "xla_cpu_experimental_ynn_fusion_type": "",
    # Sweeps run as fast at this level as at the default, and compile a third sooner.
    "xla_backend_optimization_level": 1,
    # The older code generator is as fast on these small arrays, and compiles sooner.
    "xla_cpu_use_fusion_emitters": False,
}


def make_seeds(*entropy: int, count: int) -> Seed:
    """Independent random keys as plain arrays, which cost no device call to make."""
    return np.random.SeedSequence(entropy).generate_state(2 * count).reshape(count, 2)


def as_key(seed: Seed) -> PRNGKeyArray:
    return jax.random.wrap_key_data(seed, impl="threefry2x32")  # type: ignore[arg-type]


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Like `jax.jit` with a static first argument, but NumPy arrays come out, in float64
    whatever the precision inside.

    Threads that ask for the same compilation wait for one another instead of repeating it.
    """
    guard = threading.Lock()

    @functools.lru_cache(maxsize=64)
    def slot(*_: Hashable) -> tuple[threading.Lock, list[Any]]:
        return threading.Lock(), []

    @functools.wraps(function)
    def call(static: Hashable, *arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        where = placement.current()
        leaves = [_cast(leaf, where.double) for leaf in leaves]
        arguments = jax.tree.unflatten(structure, leaves)
        with guard:
            enable_compilation_cache()
            lock, held = slot(
                static, structure, where, *((leaf.shape, leaf.dtype) for leaf in leaves)
            )
        with jax.enable_x64(where.double), jax.default_device(where.devices[0]):
            with lock:
                if not held:
                    held.append(_compile(jax.jit(function, static_argnums=0), static, arguments))
            return jax.tree.map(lambda leaf: _cast(leaf, True), held[0](*arguments))

    return call


def _cast(leaf: Any, double: bool) -> np.ndarray:
    array = np.asarray(leaf)
    if array.dtype.kind == "f":
        return array.astype(np.float64 if double else np.float32, copy=False)
    return array.astype(np.int32) if array.dtype == np.int64 and not double else array


def _compile(function: Any, static: Hashable, arguments: tuple) -> Any:
    # Accelerators would otherwise multiply float32 matrices with half their digits.
    with TRACING, jax.default_matmul_precision("highest"):
        lowered = function.lower(static, *arguments)
    return lowered.compile(compiler_options=_options(placement.current().platform))


@functools.cache
def _options(platform: str) -> dict[str, Any]:
    if platform != "cpu":
        return {}
    return {name: value for name, value in _CPU_OPTIONS.items() if _is_known(name, value)}


def _is_known(option: str, value: Any) -> bool:
    """The options are experimental, and any may be withdrawn."""
    try:
        jax.jit(lambda: 0).lower().compile(compiler_options={option: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True
