"""NumPy's usual handling of floating-point errors, whatever a caller has set.

Weights underflow to zero all the time, which `np.errstate(all="raise")` would make an error.
"""

import functools
import inspect
from typing import Any, TypeVar

import numpy as np

Public = TypeVar("Public")


def usual_float_errors(public: Public) -> Public:
    """For a function, or for every method and property of a class."""
    if not isinstance(public, type):
        return _wrapped(public)
    for name, member in list(vars(public).items()):
        if name.startswith("_") and name not in ("__init__", "__repr__", "_repr_html_"):
            continue
        if inspect.isfunction(member):
            setattr(public, name, _wrapped(member))
        elif isinstance(member, property):
            setattr(public, name, member.getter(_wrapped(member.fget)))
        elif isinstance(member, functools.cached_property):
            member.func = _wrapped(member.func)
    return public


def _wrapped(function: Any) -> Any:
    return np.errstate(all="warn", under="ignore")(function)
