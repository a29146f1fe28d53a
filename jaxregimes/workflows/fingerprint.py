"""A short name for a run, which changes with its model, settings or data."""

import hashlib
import uuid
from typing import Any

import numpy as np

from jaxregimes.protocol import Model, Table, Values


def fingerprint(model: Model | str, settings: Any, *arrays: np.ndarray | None) -> str:
    """A built-in model counts by its options. For any model, pass its `identity`."""
    digest = hashlib.sha256(repr((model, settings)).encode())
    for array in arrays:
        digest.update(b"" if array is None else np.ascontiguousarray(array).tobytes())
    return digest.hexdigest()[:16]


def is_program(model: Any) -> bool:
    return not isinstance(model, Model) or hasattr(model, "function")


def identity(model: Any, y: Values, exog: Table | None) -> Model | str:
    """A user's program, once bound to its data, counts by what it computes."""
    if not is_program(model):
        return model
    from jaxregimes.models.programs.digest import OPAQUE, traced_digest

    digest = traced_digest(model.function, model.outline, y, exog)
    return uuid.uuid4().hex if digest.endswith(OPAQUE) else digest  # then nothing is reused
