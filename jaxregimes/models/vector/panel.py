"""What the models of several series share: columns, units, lags and missing values."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxregimes.errors import InputError, parameter_name
from jaxregimes.models.parts.priors import settle
from jaxregimes.protocol import Count, Data, Future, Prediction

MAX_COLUMNS = 24
Table = Float[Array, "dates columns"]
Filled = Float[Array, "slots columns"]  # in the data's units; only the absent cells count


class ColumnUnits(NamedTuple):
    """Models work on (y - locations) / scales."""

    locations: Float[Array, " columns"]
    scales: Float[Array, " columns"]

    def standard(self, y: Table) -> Table:
        return (y - self.locations[None]) / self.scales[None]

    def raw(self, z: Table) -> Table:
        return self.locations[None] + self.scales[None] * z

    def log_volume(self, data: Data) -> Float[Array, " capacity"]:
        """Of each date's known values."""
        return jnp.where(absent(data), 0.0, jnp.log(self.scales)[None]).sum(axis=1)

    def future(self, draws: Table, means: Table, factors: Array) -> Future:
        """`factors` are the Cholesky factors of the standardised covariances."""
        factors *= self.scales[None, :, None]
        spreads = jnp.sqrt((factors**2).sum(axis=2))
        return Future(self.raw(draws), self.raw(means), spreads, root=factors)

    def prediction(self, found: Prediction, data: Data) -> Prediction:
        return found._replace(
            log_density=found.log_density - self.log_volume(data),
            mean=self.raw(found.mean),
            replicate=self.raw(found.replicate),
        )


def absent(data: Data) -> Bool[Array, "capacity columns"]:
    return jnp.zeros(data.y.shape, bool) if data.cells is None else jnp.asarray(data.cells.absent)


def taken_off(data: Data) -> Filled | float:
    """Any trend and season. `Filled` values have them, and `data.y` does not."""
    return 0.0 if data.cells is None or data.cells.offsets is None else data.cells.offsets


def stand_ins(data: Data) -> Filled:
    y = jnp.asarray(data.y)
    return y[:0] if data.cells is None else y[data.cells.dates] + taken_off(data)


def completed(filled: Filled, data: Data) -> Table:
    if data.cells is None:
        return jnp.asarray(data.y)
    return jnp.where(data.cells.absent, (filled - taken_off(data))[data.cells.slots], data.y)


def with_row(filled: Filled, data: Data, t: Count, row: Float[Array, " columns"]) -> Filled:
    if data.cells is None:
        return filled
    here = jnp.arange(len(filled)) == data.cells.slots[t]
    return jnp.where(here[:, None], row[None] + taken_off(data), filled)


def lagged(whole: Float[Array, "p+dates ..."], p: int) -> Float[Array, "dates+1 p ..."]:
    """What comes before each date after the first `p`, and before the next one; latest first."""
    count = len(whole) - p + 1
    rows = [whole[p - lag : p - lag + count] for lag in range(1, p + 1)]
    return jnp.stack(rows, axis=1) if p else jnp.zeros((count, 0, *whole.shape[1:]))


def labels(columns: tuple[str, ...]) -> list[str]:
    return [parameter_name(name) for name in columns]


def check_columns(model: Any) -> None:
    if (names := model.columns) is None:
        return
    texts = isinstance(names, list | tuple) and all(isinstance(name, str) for name in names)
    if not texts or len(set(labels(names))) < len(names):
        raise InputError(f"columns must be a list of different names, not {names!r}.")
    if not 2 <= len(names) <= MAX_COLUMNS:
        raise InputError(
            f"{type(model).__name__} takes from 2 to {MAX_COLUMNS} series, not {len(names)}. Give "
            "a frame of those that matter, or name them with columns=."
        )
    settle(model, columns=tuple(names))


def with_columns(model: Any, names: tuple[str, ...]) -> Any:
    if lacking := [name for name in model.columns or () if name not in names]:
        raise InputError(f"There is no column {lacking[0]!r}. The columns are {list(names)[:20]}.")
    return model if model.columns else dataclasses.replace(model, columns=names)


def known_values(y: np.ndarray) -> list[np.ndarray]:
    if y.ndim != 2:
        raise InputError("This model takes several series. Give a table with a column for each.")
    return [column[~np.isnan(column)] for column in y.T]
