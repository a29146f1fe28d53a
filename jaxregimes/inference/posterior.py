"""What an engine hands back, and a model's view of each draw in it."""

from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxregimes.protocol import Data, Description, Future, Hyper, Sampled, Solution, State
from jaxregimes.runtime import placement
from jaxregimes.runtime.compiled import Seed, as_key, compiled, make_seeds, output_shapes
from jaxregimes.runtime.lanes import over_lanes
from jaxregimes.runtime.lockstep import in_batches, side_by_side
from jaxregimes.runtime.placement import take
from jaxregimes.runtime.process import library_versions

_BATCH = 250
_HORIZONS = (16, 128, 512, 2048)  # those that are compiled
_FUTURES = 8000
_FUTURE_VALUES = 40_000_000  # at most, over futures and dates


@dataclass(frozen=True)
class Posterior:
    """Equally weighted draws. Every leaf of `states` starts with axes (chain, draw)."""

    states: State
    hyper: Hyper
    step_sizes: dict[str, Float[np.ndarray, " chain"]]
    statistics: dict[str, Float[np.ndarray, "chain draw"]]
    settings: dict[str, Any]  # the method, the seed and the run's length
    log_evidence: Float[np.ndarray, " runs"] | None = None  # from independent runs
    capacity: int | None = None  # of the per-date arrays
    versions: dict[str, str] = field(default_factory=lambda: dict(library_versions()))
    solution: Solution | None = None  # from the exact engine, and not saved
    address: placement.Address | None = field(default_factory=placement.address)  # not saved

    def placed(self, device: Any = None, dtype: Any = None) -> AbstractContextManager:
        """Later work goes where the draws were made, or failing that to the CPU."""
        device = placement.devices_at(self.address) if device is None else device
        return placement.placed(device, dtype, size=0)

    @property
    def shape(self) -> tuple[int, int]:
        return jax.tree.leaves(self.states)[0].shape[:2]

    @property
    def pooled(self) -> State:
        """The states with the chains laid end to end."""
        count = self.shape[0] * self.shape[1]
        return jax.tree.map(lambda leaf: leaf.reshape(count, *leaf.shape[2:]), self.states)


def state_template(model: Sampled, data: Data, hyper: Hyper) -> State:
    """A state's structure, shapes and types, without computing one."""
    return output_shapes(_any_state, model, data, hyper)


def _any_state(model: Sampled, data: Data, hyper: Hyper) -> State:
    return model.draw_prior(as_key(np.zeros(2, np.uint32)), data, hyper)


def prepare_description(model: Sampled, state: State, data: Data, hyper: Hyper) -> None:
    """Start compiling what `describe_draws` will need for draws like this one."""
    batch = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (_BATCH, *leaf.shape)), state)
    _describe.ahead(model, batch, data, hyper)


def describe_draws(model: Sampled, posterior: Posterior, data: Data) -> Description:
    """The description of every draw, stacked, with the log-likelihood among its scalars."""
    if model.solver is not None:
        return model.solver.describe(posterior.pooled, data, posterior.hyper)

    def batch(states: State) -> Description:
        described = _describe(model, states, data, posterior.hyper)
        return described._replace(paths=jax.tree.map(_compact, described.paths))

    with posterior.placed():
        return in_batches(batch, posterior.pooled, _BATCH)


def _compact(paths: np.ndarray) -> np.ndarray:
    """Single precision is ample for per-date quantiles, and halves the largest arrays."""
    return paths.astype(np.float32) if 1e-25 < np.abs(paths).max() < 1e35 else paths


def simulate_futures(
    model: Sampled, posterior: Posterior, data: Data, horizon: int, chosen: np.ndarray, seed: int
) -> Future:
    """Some thousands of futures, the same number from each of the chosen draws."""
    chosen = chosen[:: 1 + len(chosen) * horizon // _FUTURE_VALUES]
    pooled, sources = posterior.pooled, np.tile(chosen, -(-_FUTURES // len(chosen)))
    if model.solver is not None:
        rng = np.random.default_rng((seed, int(data.n), 1))
        return model.solver.forecast(rng, pooled, sources, data, posterior.hyper, horizon)

    steps = min((h for h in _HORIZONS if h >= horizon), default=horizon)
    if data.exog is not None:  # the spare dates repeat the last row
        rows = np.minimum(np.arange(data.capacity + steps), len(data.exog) - 1)
        data = data._replace(exog=data.exog[rows])

    def batch(rows: tuple[Seed, np.ndarray]) -> Future:
        seeds, draws = rows
        futures = _forecast((model, steps), seeds, take(pooled, draws), data, posterior.hyper)
        return jax.tree.map(lambda part: part[:, :horizon].copy(), futures)

    seeds = make_seeds(seed, int(data.n), 1, count=len(sources))
    with posterior.placed():
        return in_batches(batch, (seeds, sources), _BATCH)


def average_state_probabilities(
    model: Sampled, posterior: Posterior, data: Data, chosen: np.ndarray, order: np.ndarray
) -> Float[np.ndarray, "capacity regimes"]:
    """Over the chosen draws, with each one's states put in its row of `order`."""
    pooled, size = posterior.pooled, 50

    def batch(first: int) -> np.ndarray:
        rows = np.minimum(first + np.arange(size), len(chosen) - 1)
        tables = _smooth(model, take(pooled, chosen[rows]), data, posterior.hyper)
        return np.take_along_axis(tables, order[rows, None, :], 2)[: len(chosen) - first].sum(
            axis=0
        )

    with posterior.placed():
        return np.sum(side_by_side(batch, range(0, len(chosen), size)), axis=0) / len(chosen)


@compiled
def _smooth(model: Sampled, states: State, data: Data, hyper: Hyper) -> Array:
    return over_lanes(
        lambda state: model.state_probabilities(state, data, hyper), states, dates=data.capacity
    )


def total_log_likelihood(
    model: Sampled, state: State, data: Data, hyper: Hyper
) -> Float[Array, ""]:
    """Of the observations that the temperature applies to."""
    return jnp.where(data.tempered, model.log_likelihood(state, data, hyper), 0.0).sum()


@compiled
def _describe(model: Sampled, states: State, data: Data, hyper: Hyper) -> Description:
    def one(state: State) -> Description:
        description = model.describe(state, data, hyper)
        description.scalars["log_likelihood"] = total_log_likelihood(model, state, data, hyper)
        return description

    return over_lanes(one, states, dates=data.capacity)


@compiled
def _forecast(
    static: tuple[Sampled, int], seeds: Seed, states: State, data: Data, hyper: Hyper
) -> Future:
    model, horizon = static
    return over_lanes(
        lambda seed, state: model.forecast(as_key(seed), state, data, hyper, horizon),
        seeds,
        states,
        dates=data.capacity + horizon,
    )
