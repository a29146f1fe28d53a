"""What is made when first used: libraries, since a warm fit needs few of them, and properties."""

import contextlib
import functools
import importlib
from collections.abc import Callable
from typing import Any, TypeVar

Value = TypeVar("Value")


class _Deferred:
    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, attribute: str) -> Any:
        if attribute.startswith("_"):  # pickle and inspect probe for these
            raise AttributeError(attribute)
        return getattr(importlib.import_module(self._name), attribute)


def lazy(name: str) -> Any:
    """Stands in for a module. Annotations that name it must not be evaluated."""
    return _Deferred(name)


class cached_property(functools.cached_property[Value]):
    """Without Python 3.11's one lock for all instances, which would stall threads in lockstep."""

    def __init__(self, function: Callable[[Any], Value]) -> None:
        super().__init__(function)
        self.lock = contextlib.nullcontext()
