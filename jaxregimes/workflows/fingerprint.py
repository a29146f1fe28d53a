"""A short name for a run, which changes with its model, settings or data."""

import functools
import hashlib
import re
import types
from typing import Any

import numpy as np


def fingerprint(model: Any, settings: Any, *arrays: np.ndarray | None) -> str:
    """A user's program counts by its code and all that the code refers to."""
    digest = hashlib.sha256(repr((model, settings)).encode())
    if callable(function := getattr(model, "function", model)):
        digest.update(_meaning(function).encode())
    for array in arrays:
        digest.update(b"" if array is None else np.ascontiguousarray(array).tobytes())
    return digest.hexdigest()[:16]


def _meaning(thing: Any, depth: int = 6) -> str:
    if isinstance(thing, functools.partial):
        parts: list[Any] = [thing.func, *thing.args, *thing.keywords.values()]
    elif isinstance(thing, types.FunctionType) and depth:
        cells = [cell.cell_contents for cell in thing.__closure__ or ()]
        used = [thing.__globals__.get(name) for name in _names(thing.__code__)]
        parts = [thing.__code__, *(thing.__defaults__ or ()), *cells, *used]
    elif isinstance(thing, types.CodeType):
        parts = [thing.co_code, thing.co_names, *thing.co_consts]
    elif hasattr(thing, "__array__") and not isinstance(thing, type | types.ModuleType):
        return hashlib.sha256(np.asarray(thing).tobytes()).hexdigest()
    else:
        return re.sub(r" at 0x\w+", "", repr(thing))
    return ",".join(_meaning(part, max(depth - 2, 0)) for part in parts)


def _names(code: types.CodeType) -> list[str]:
    inner = [part for part in code.co_consts if isinstance(part, types.CodeType)]
    return [*code.co_names, *(name for part in inner for name in _names(part))]
