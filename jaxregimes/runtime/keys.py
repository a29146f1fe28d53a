"""Names for compiled programs, which change with anything that could change the program."""

import contextlib
import dataclasses
import functools
import hashlib
import os
import platform
import sys
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax

from jaxregimes.runtime import process
from jaxregimes.runtime.placement import Placement

# Those of JAX's settings that reach a program of ours. Any set by the environment count too.
_SETTINGS = (
    "jax_default_prng_impl",
    "jax_disable_most_optimizations",
    "jax_numpy_dtype_promotion",
    "jax_optimization_level",
    "jax_random_seed_offset",
    "jax_threefry_partitionable",
)


def recipe_key(function: Any, static: Any, shapes: str, where: Placement) -> str | None:
    """Known without tracing. None if the program could hold code from outside the package."""
    if not (_is_ours(function) and _is_plain(static)):
        return None
    code = (process.SOURCE, function.__module__, function.__qualname__, _tracing_libraries())
    return _digest(*code, static, shapes, _target(where))


def program_key(text: str, options: dict[str, Any], where: Placement) -> str:
    """From the traced program itself, so that all that trace alike share one compilation."""
    return _digest(text, options, _target(where))


def _is_ours(thing: Any) -> bool:
    return thing.__module__.startswith("jaxregimes.")


def _is_plain(value: Any) -> bool:
    """Whether its `repr` and the package's source say all there is to say of it."""
    if type(value) is tuple:
        return all(map(_is_plain, value))
    if isinstance(value, type):
        return _is_ours(value)
    if dataclasses.is_dataclass(value):
        fields = (getattr(value, field.name) for field in dataclasses.fields(value))
        return _is_ours(type(value)) and all(map(_is_plain, fields))
    return value is None or type(value) in (bool, int, float, str)


def _target(where: Placement) -> tuple[Any, ...]:
    devices = [(device.id, device.device_kind) for device in where.devices]
    backend = (where.platform, where.devices[0].client.platform_version, jax.device_count())
    settings = [str(getattr(jax.config, name, None)) for name in _SETTINGS]
    names = {name for name in os.environ if name.startswith(("JAX_", "XLA"))}
    environment = [(name, os.environ[name]) for name in sorted(names - {process.PREALLOCATE})]
    flags = process.flags_in_force()
    versions = (jax.__version__, process.library_versions()["jaxlib"], sys.version)
    return versions, _processor(), backend, devices, where[1:], settings, environment, flags


@functools.cache
def _tracing_libraries() -> dict[str, str]:
    return process.library_versions() | {"optax": version("optax")}


@functools.cache
def _processor() -> str:
    """Machine code suits one set of instructions. Where that is unknown, it suits one host."""
    with contextlib.suppress(OSError):
        first = Path("/proc/cpuinfo").read_text().partition("\n\n")[0].splitlines()
        names = ("model name", "flags", "Features", "CPU part")
        if lines := [line for line in first if line.startswith(names)]:
            return "\n".join(lines)
    return f"{platform.machine()} {platform.node()}"


def _digest(*parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:40]
