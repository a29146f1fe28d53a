"""Refuses a run that would not fit in memory, before it starts."""

import math
import os

import jax

from jaxregimes.errors import InputError
from jaxregimes.inference.gaps import sampled_model
from jaxregimes.inference.posterior import state_template
from jaxregimes.protocol import Data, Description, Hyper, Model, Sampled, State
from jaxregimes.runtime import limits
from jaxregimes.runtime.compiled import output_shapes

_SURELY_SMALL = 200_000_000  # bytes; below this, tracing the model for an estimate is not worth it


def check_memory(model: Model, data: Data, hyper: Hyper, draws: int) -> None:
    if model.solver is None and draws * (100 * data.capacity + 2000) < _SURELY_SMALL:
        return
    if (needed := estimate_bytes(model, data, hyper, draws)) > (limit := memory_limit()):
        cause = f"{draws:,} draws"
        remedy = "Keep fewer draws or particles, raising thin to run as long"
        without_draws = 0 if model.solver is None else estimate_bytes(model, data, hyper, 0)
        if without_draws > min(limit, needed / 2):
            cause, remedy = "The exact recursion", "Lower max_starts, or fit fewer dates"
        raise InputError(
            f"{cause} for {int(data.n):,} dates would need about {needed / 1e9:,.1f} gigabytes, "
            f"and the limit here is {limit / 1e9:,.1f}. {remedy}, or set JAXREGIMES_MEMORY_GB."
        )


def estimate_bytes(model: Model, data: Data, hyper: Hyper, draws: int) -> int:
    """States and their descriptions are each held about three times over while they are gathered,
    and every core has a few tables of dates by states."""
    if model.solver is not None:
        return model.solver.bytes_needed(int(data.n), draws)
    sampled = sampled_model(model, data)
    state = state_template(sampled, data, hyper)
    described = output_shapes(_described, sampled, state, data, hyper)
    size = sum(x.size * x.dtype.itemsize for x in jax.tree.leaves((state, described)))
    states = max(len(group.active) for group in described.groups.values())
    return 3 * draws * size + 80 * data.capacity * (states + model.lags**2) * limits.core_count()


def _described(model: Sampled, state: State, data: Data, hyper: Hyper) -> Description:
    return model.describe(state, data, hyper)


def memory_limit() -> float:
    """In bytes: the memory of the machine or container, unless the environment says otherwise."""
    if given := os.environ.get("JAXREGIMES_MEMORY_GB"):
        try:
            return 1e9 * math.fabs(float(given))
        except ValueError:
            raise InputError(f"JAXREGIMES_MEMORY_GB must be a number, not {given!r}.") from None
    return limits.memory_bytes()
