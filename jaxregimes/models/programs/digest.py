"""A digest of what a program computes, which is the same in any process.

Its source would not do: what it computes also depends on defaults, attributes, other modules and
files. Its traced form, with every constant in it, holds all of those and nothing else.
"""

import functools
import hashlib
import re
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxregimes.models.programs.outline import Outline
from jaxregimes.protocol import Table, Values
from jaxregimes.runtime.compiled import TRACING

OPAQUE = "?"  # ends the digest of a program that calls back into Python, where it cannot see
_NAMED = (
    "observed",
    "chains",
    "lags",
    "continuous",
    "deterministic",
    "spiked",
    "evidence_obstacle",
)


def called_with(function: Callable[..., Any], y: Any, exog: Any) -> Callable[[], Any]:
    """The program on these data. With no `y`, it has its arguments already."""
    if y is None:
        return function
    given = {} if exog is None else {"exog": jnp.asarray(exog)}
    return functools.partial(function, jnp.asarray(y), **given)


def traced_digest(
    function: Callable[..., Any], outline: Outline, y: Values, exog: Table | None
) -> str:
    """For data of these shapes. Nothing is compiled."""

    def computed(free: Any, paths: Any, y: Any, exog: Any) -> Any:
        trace, log_prior = outline.run(called_with(function, y, exog), free)
        site = outline.series(trace)
        observation = site["fn"].observation
        return (
            log_prior,
            observation.log_densities(paths, site["fn"].data(site["value"])),
            [trace[own.name]["value"] for own in outline.continuous + outline.deterministic],
            [chain.hyper for chain in observation.chains],
        )

    with TRACING, jax.enable_x64(True), jax.default_matmul_precision(None):
        paths = jax.ShapeDtypeStruct((len(outline.chains), len(y) - outline.lags), jnp.int8)
        free = jax.ShapeDtypeStruct((outline.size,), jnp.float64)
        traced = jax.make_jaxpr(computed)(free, paths, y, exog)
        digest = hashlib.sha256(_names(outline).encode())
        for part in (parts := list(_parts(traced))):
            digest.update(part.encode() + b"\0")
    return digest.hexdigest() + OPAQUE * any(
        part in ("pure_callback", "io_callback") for part in parts
    )


def _names(outline: Outline) -> str:
    """As releases wrote them, since finished batches are found by the digest."""
    fields = outline._asdict() | {"chains": tuple((c.name, c.law) for c in outline.chains)}
    fields["observed"] = ", ".join(outline.observed)
    return f"Outline({', '.join(f'{name}={fields[name]!r}' for name in _NAMED)})"


def _parts(thing: Any) -> Iterator[str]:
    """A printed jaxpr leaves out its constants, and shows the addresses of functions."""
    if hasattr(thing, "eqns"):
        yield from map(_array, getattr(thing, "consts", ()))
        yield from _equations(getattr(thing, "jaxpr", thing))
    elif isinstance(thing, tuple | list):
        yield f"{len(thing)} parts"
        for part in thing:
            yield from _parts(part)
    elif isinstance(thing, np.ndarray | jax.Array):
        yield _array(thing)
    elif isinstance(thing, set | frozenset):
        yield repr(sorted(map(str, thing)))
    elif hasattr(thing, "call_wrapped") or (callable(thing) and not isinstance(thing, type)):
        yield type(thing).__name__  # a rule for derivatives, of a function that is traced
    else:
        yield re.sub(r"0x[0-9a-f]+", "", repr(thing))


def _equations(jaxpr: Any) -> Iterator[str]:
    numbers: dict[Any, int] = {}

    def name(variable: Any) -> str:
        if hasattr(variable, "val"):  # a literal
            return _array(variable.val)
        return f"{numbers.setdefault(variable, len(numbers))}:{variable.aval}"

    yield from map(name, (*jaxpr.constvars, *jaxpr.invars))
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        yield from map(name, (*equation.invars, *equation.outvars))
        for key, value in sorted(equation.params.items()):
            yield key
            yield from _parts(value)
    yield from map(name, jaxpr.outvars)


def _array(value: Any) -> str:
    if jax.dtypes.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    return f"{array.dtype}{array.shape}{hashlib.sha256(array.tobytes()).hexdigest()}"
