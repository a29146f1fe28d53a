"""Which folders of jaxregimes/models a test concerns, for `make verify FAMILY=...`."""

import inspect
import re
from pathlib import Path
from types import SimpleNamespace

from jaxregimes.models.catalogue import MODELS

HOMES = {kind: kind.__module__.split(".")[2] for kind in MODELS.values()}
FAMILIES = {*HOMES.values(), "programs"}


def families(item):
    """By its folder, or else by the models in its parameters, its code or its file. One that names
    no model concerns all."""
    if item.path.parent.name in FAMILIES:
        return {item.path.parent.name}
    given = getattr(item, "callspec", SimpleNamespace(params={})).params.values()
    return (
        {HOMES[kind] for kind in map(_kind, given) if kind in HOMES}
        or _named(item.function)
        or _named(item.module)
        or FAMILIES
    )


def _kind(value):
    """Of a model, its name with any options, or a saved fit."""
    name = value.name if isinstance(value, Path) else value
    return MODELS.get(re.split("[.:]", name)[0]) if isinstance(name, str) else type(value)


def _named(code):
    text = inspect.getsource(code)
    return {home for kind, home in HOMES.items() if f"rg.{kind.__name__}(" in text}
