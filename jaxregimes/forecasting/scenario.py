"""Futures of several series, given future values of some (Waggoner and Zha 1999).

Given a draw, its future regimes and any Student-t scales, a future is linear in its standard normal
shocks. The given values then have a normal density, which weighs that draw and those regimes, and
the shocks have a normal law given them. So a scenario also tells on the parameters and the regimes.
"""

import warnings
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float
from scipy import special

from jaxregimes.data.dates import is_dated, label
from jaxregimes.data.exog import lined_up_with
from jaxregimes.data.frames import to_pandas
from jaxregimes.data.series import as_numbers
from jaxregimes.errors import ConvergenceWarning, InputError, check_choice
from jaxregimes.inference.posterior import Posterior
from jaxregimes.protocol import Data, Future, Hyper, Model, State
from jaxregimes.runtime.compiled import Seed, as_key, compiled, make_seeds
from jaxregimes.runtime.lanes import over_lanes
from jaxregimes.runtime.lockstep import in_batches
from jaxregimes.runtime.placement import take

_CANDIDATES, _FUTURES, _BATCH = 16_000, 8000, 250
_FEWEST_EFFECTIVE = 200
_MOST_GIVEN = 200  # values; the work grows as their cube


def given_values(
    given: Any, columns: pd.Index, dates: pd.Index
) -> Float[np.ndarray, "dates columns"]:
    """A row for each forecast date and a column for each series, with NaN where it is free."""
    given = to_pandas(given)
    if isinstance(given, dict):
        given = pd.DataFrame({name: pd.Series(values) for name, values in given.items()})
    given = given.to_frame() if isinstance(given, pd.Series) else given
    if not isinstance(given, pd.DataFrame):
        raise InputError(f"given must be a frame with some of the columns {list(columns)}.")
    names = [check_choice("A column of given", str(name), columns) for name in given]
    if len(set(names)) < len(names):
        raise InputError("given has a column twice. Keep one.")
    frame = given.apply(as_numbers, what="given").set_axis(names, axis=1)
    placed = lined_up_with(frame, dates) if is_dated(frame.index) else frame[: len(dates)]
    values = np.full((len(dates), len(columns)), np.nan)
    values[: len(placed), columns.get_indexer(names)] = placed.to_numpy()
    count, span = np.isfinite(values).sum(), (label(dates[i], dates) for i in (0, -1))
    if np.isinf(values).any() or not count or count < frame.count().sum():
        raise InputError(
            "given must hold finite values, and only for the forecast's dates, {} to {}. Leave the "
            "others out, or lengthen the horizon.".format(*span)
        )
    if count > _MOST_GIVEN:
        raise InputError(f"given has {count} values, and {_MOST_GIVEN} is the most. Give fewer.")
    return values


def simulate_scenario(
    model: Model,
    posterior: Posterior,
    data: Data,
    given: Float[np.ndarray, "dates columns"],
    chosen: np.ndarray,
    seed: int,
) -> Future:
    """Equally weighted futures from the chosen draws, with their means given the regimes."""
    cells, pooled = np.flatnonzero(np.isfinite(given)), posterior.pooled
    sources = np.repeat(chosen, -(-_CANDIDATES // len(chosen)))
    seeds = make_seeds(seed, int(data.n), 11, count=len(sources) + _FUTURES)
    (regime_seeds, shock_seeds), shape = np.split(seeds, [len(sources)]), given.shape

    def batch(rows: tuple[Seed, Seed, np.ndarray]) -> tuple[np.ndarray, ...]:
        *own, draws = rows
        fixed = (cells, given.ravel()[cells])
        return _given((model, shape), *own, take(pooled, draws), data, posterior.hyper, *fixed)

    with posterior.placed():
        logs = in_batches(
            lambda rows: batch(rows)[0], (regime_seeds, regime_seeds, sources), _BATCH
        )
        weights = special.softmax(np.nan_to_num(logs, nan=-np.inf))
        kept = np.searchsorted(weights.cumsum()[:-1], (np.arange(_FUTURES) + 0.5) / _FUTURES)
        _, draws, means = in_batches(
            batch, (regime_seeds[kept], shock_seeds, sources[kept]), _BATCH
        )
    if not (effective := 1 / (weights**2).sum()) >= _FEWEST_EFFECTIVE:
        warnings.warn(
            f"The model finds this scenario so unlikely that the forecast rests on {effective:.0f} "
            "of its draws, and is unreliable. Check that given is in the units that were fitted, "
            "after any transform, or give fewer values.",
            ConvergenceWarning,
            stacklevel=4,
        )
    draws, means = (np.where(np.isfinite(given), given, part) for part in (draws, means))
    return Future.sampled(draws, means)


@compiled
def _given(
    static: tuple[Model, tuple[int, int]],
    regime_seeds: Seed,
    shock_seeds: Seed,
    states: State,
    data: Data,
    hyper: Hyper,
    cells: Array,
    values: Array,
) -> tuple[Array, Array, Array]:
    """Each lane's log weight, and a future and its mean given those values."""
    model, shape = static

    def one(regime_seed: Seed, shock_seed: Seed, state: State) -> tuple[Array, Array, Array]:
        future = partial(model.shocked, as_key(regime_seed), state, data, hyper)
        calm, pull_back = jax.vjp(future, jnp.zeros(shape))
        (slopes,) = jax.vmap(pull_back)(jax.nn.one_hot(cells, calm.size).reshape(-1, *shape))
        # Columns of `basis` span the shocks that the given values feel.
        basis, triangle = jnp.linalg.qr(slopes.reshape(len(cells), -1).T)
        needed = jax.scipy.linalg.solve_triangular(
            triangle, values - calm.ravel()[cells], trans="T"
        )
        free = jax.random.normal(as_key(shock_seed), (calm.size,))
        shocks = jnp.stack([free + basis @ (needed - free @ basis), basis @ needed])
        log_weight = -(needed**2).sum() / 2 - jnp.log(jnp.abs(jnp.diag(triangle))).sum()
        drawn, mean = jax.vmap(future)(shocks.reshape(2, *shape))
        return log_weight, drawn, mean

    return over_lanes(one, regime_seeds, shock_seeds, states, dates=data.capacity)
