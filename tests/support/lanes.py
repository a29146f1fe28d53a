"""The accelerators' ways of running a loop over dates, for tests that call kernels directly."""

import contextlib

import pytest

from jaxregimes.kernels.numerics import recursions
from jaxregimes.runtime import lanes

WAYS = ("few", "many")


@contextlib.contextmanager
def wide(way, block=recursions.BLOCK):
    """As with "few" or "many" lanes, or as on a CPU for "loop". JAX remembers a function's trace,
    so give it a new function in each."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAXREGIMES_LANES", "" if way == "loop" else "vmap")
        patch.setattr(lanes, "FILLING_LANES", 0 if way == "many" else 2**31)
        patch.setattr(recursions, "BLOCK", block)
        yield
