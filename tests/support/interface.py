"""The public interface as plain data. `python -m tests.support.interface` prints it."""

import dataclasses
import inspect
import json
import types

import jaxregimes as rg
from jaxregimes.cli.commands import app


def arguments(function):
    """Each one's name, kind and default."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:
        return []
    return [
        " ".join(
            [p.name, p.kind.name.lower(), *([] if p.default is p.empty else [repr(p.default)])]
        )
        for p in parameters
    ]


def is_ours(thing):
    return getattr(thing, "__module__", "").startswith("jaxregimes")


def members(name, thing):
    if isinstance(thing, types.ModuleType):
        own = [n for n, v in vars(thing).items() if getattr(v, "__module__", "") == thing.__name__]
        for inner in getattr(thing, "__all__", own):
            if not inner.startswith("_"):
                yield from members(f"{name}.{inner}", getattr(thing, inner))
        return
    yield name, arguments(thing) if callable(thing) else []
    if isinstance(thing, type):
        inner = {n for base in thing.__mro__ if is_ours(base) for n in vars(base)}
        if dataclasses.is_dataclass(thing):
            inner -= {field.name for field in dataclasses.fields(thing)}
        for member in sorted(n for n in inner if not n.startswith("_")):
            value = getattr(thing, member)
            yield f"{name}.{member}", arguments(value) if inspect.isfunction(value) else []


def interface():
    names = dict(pair for name in rg.__all__ for pair in members(name, getattr(rg, name)))
    flags = {
        command: sorted(
            name
            for argument in app[command].assemble_argument_collection()
            if getattr(argument, "parse", True) and not argument.children
            for name in argument.names
        )
        for command in app
        if not command.startswith("-")
    }
    return {"names": names, "flags": flags}


if __name__ == "__main__":
    for part, entries in interface().items():
        for name, details in entries.items():
            print(json.dumps([part, name, details]))
