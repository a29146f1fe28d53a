"""Whether a program is still the one that a saved fit was made with.

A traced form differs between versions of JAX, so a file is held to the program's values instead:
the log prior at some fixed points, the chains' priors, and each draw's log-likelihood.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxregimes.errors import InputError

POINTS = 8


class PriorValues(NamedTuple):
    points: Float[Any, "points size"]  # spread as the prior is, unconstrained
    values: Float[Any, " values"]  # the log prior at each, then the chains' prior numbers


def check_same(what: str, now: np.ndarray, saved: np.ndarray, tolerance: float) -> None:
    if now.shape != saved.shape or not np.allclose(now, saved, tolerance, tolerance, True):
        raise InputError(
            f"This program's {what} is not that of the saved fit, so the draws are not of its "
            "posterior. Give the program as it was, with the values of any variables that it "
            "reads, or fit the series again."
        )
