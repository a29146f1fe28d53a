"""From a series to the padded data and the prior's numbers that a model is given."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxregimes.errors import InputError
from jaxregimes.protocol.model import Model
from jaxregimes.protocol.types import (
    Cells,
    Data,
    Gaps,
    Hyper,
    Table,
    Values,
)

_SHORT_LENGTHS = (96, 320, 1024)


def program_inputs(
    model: Model, y: Float[Array, " dates"] | None, n: int, hyper: Hyper, exog: Any = None
) -> tuple[int, Hyper]:
    """How many values a program explains, and the prior's numbers."""
    if hyper is None and y is None:
        hyper = model.hyperparameters()
    elif hyper is None:
        if np.isnan(np.asarray(y, float)).any():
            raise InputError("A program needs a whole series. To sample gaps, use fit.")
        table = None if exog is None else np.asarray(exog, float).reshape(len(exog), -1)
        hyper = prior_for(model, np.asarray(y, float), table)
    return (n if y is None else len(y) - model.lags), jax.tree.map(jnp.asarray, hyper)


def prior_for(
    model: Model, y: Values, exog: Table | None = None, times: Values | None = None
) -> Hyper:
    """Units and floors come from the values that are known."""
    if model.several:  # few dates may have them all, so it leaves out what is missing itself
        return model.hyperparameters(y, exog)
    known = ~np.isnan(y).reshape(len(y), -1).any(axis=1)
    rows = None if exog is None else exog[: len(y)][known]
    if model.solver is None and known.all():
        return model.hyperparameters(y[known], rows)
    if model.solver is None:
        return model.hyperparameters_at(np.flatnonzero(known), y[known], rows)
    times = np.arange(float(len(y))) if times is None else times
    return model.solver.hyperparameters(y[known], rows, times[known])


def with_times(model: Model, data: Data, hyper: Hyper, times: Values, horizon: int = 0) -> Data:
    """The data as a model with a solver reads them. `times` may run on for `horizon` dates."""
    assert model.solver is not None
    padded = np.pad(times, (0, data.capacity + horizon - len(times)), mode="edge")
    return model.solver.annotate(data._replace(times=padded), hyper)  # type: ignore[arg-type]


def padded_length(n: int) -> int:
    """Rounded up so that few lengths ever get compiled: three up to 1,024, then four an octave."""
    if n <= _SHORT_LENGTHS[-1]:
        return min(length for length in _SHORT_LENGTHS if length >= n)
    unit = 2 ** (n.bit_length() - 3)
    return -(-n // unit) * unit


def pad_series(
    y: Values,
    lags: int,
    capacity: int | None = None,
    exog: Table | None = None,
    gaps: int | None = None,
) -> Data:
    """The whole series at full weight.

    `exog` has a row for each value, and then for any future dates. `gaps` is how many missing
    values, or dates with any, to leave room for; by default those that `y` has.
    """
    y, n = np.array(y, float, order="C"), len(y) - lags
    capacity = capacity or padded_length(n)

    def padded(rows: np.ndarray, length: int) -> np.ndarray:
        return rows[np.minimum(np.arange(length), len(rows) - 1)]

    absent, places, cells = np.isnan(y).reshape(len(y), -1), None, None
    if gaps := int(absent.any(axis=1).sum()) if gaps is None else gaps:
        # These values only start the chains off.
        for column, missing in zip(y.reshape(absent.shape).T, absent.T, strict=True):
            wanted, known = np.flatnonzero(missing), np.flatnonzero(~missing)
            column[wanted] = np.interp(wanted, known, column[known])
        dates, slots = np.flatnonzero(absent[lags:].any(axis=1)), np.full(capacity, -1, np.int32)
        slots[dates] = np.arange(len(dates))
        spare = max(16, 2 ** (gaps - 1).bit_length()) - len(dates)
        found: tuple[Any, Any] = (np.pad(dates, (0, spare)).astype(np.int32), slots)
        if y.ndim == 1:
            places = Gaps(*found)
        else:
            marks: Any = np.pad(absent[lags:], ((0, capacity - n), (0, 0)))
            cells = Cells(*found, marks)
    fields: tuple[Any, ...] = (
        y[:lags],
        padded(y[lags:], capacity),
        np.int32(n),
        np.int32(0),
        np.float64(1),
        None if exog is None else padded(exog[lags:], capacity + len(exog) - len(y)),
        places,
    )
    return Data(*fields)._replace(cells=cells)
