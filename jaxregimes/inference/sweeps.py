"""The compiled programs that start and sweep states.

On a CPU one program serves both engines, since a sweep is most of a model's compilation: it fills
a buffer either with a chain's successive draws, or with particles that are each swept in turn.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxregimes.protocol import Data, Hyper, Rates, Sampled, Schedule, State
from jaxregimes.runtime.compiled import Seed, as_key, compiled, compiled_sweep
from jaxregimes.runtime.lanes import over_lanes
from jaxregimes.runtime.placement import concatenate, current, take

_BUFFER_DATES = 100_000  # a call returns at most this many dates' worth of states
_BUFFER_ROWS = 256  # a call costs a millisecond or two, and a short sweep a hundredth of that
_STEP_SIZE_RANGE = (1e-4, 10.0)


class Chain(NamedTuple):
    state: State
    step_sizes: Rates


class Stretch(NamedTuple):
    """Draws `first` to `first + count` of a schedule."""

    schedule: Schedule
    first: Any
    count: Any
    separate: Any = False  # each starts from its own row of the buffer, not from the draw before


def initial_step_sizes(model: Sampled) -> Rates:
    return dict.fromkeys(model.target_acceptance, np.float64(1.0))  # type: ignore[arg-type]


def adapt(
    model: Sampled, step_sizes: Rates, rates: Rates, gain: Array | float, xp: Any = jnp
) -> Rates:
    """A Robbins-Monro step on each log step size, towards the model's target acceptance."""
    return {
        move: xp.clip(
            step_sizes[move] * xp.exp(gain * (rates.get(move, target) - target)), *_STEP_SIZE_RANGE
        )
        for move, target in model.target_acceptance.items()
    }


def warmup_gain(number: Array, adapting: Array) -> Array:
    """For `adapt`, in the sweep of this number."""
    return jnp.where(adapting, (number + 1.0) ** -0.6, 0.0)


def zero_rates(sweep: Any, *arguments: Any) -> Rates:
    """From which to add up what a jitted sweep reports."""
    _, shapes = sweep.eval_shape(*arguments)
    return jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)


def buffer_rows(capacity: int) -> int:
    return max(1, min(_BUFFER_DATES // capacity, _BUFFER_ROWS))


def blank_buffer(seed: Seed, state: State, data: Data) -> State:
    """For `run`, with one seed. A stack of lanes needs none."""
    if seed.ndim > 1:
        return None
    return _blank(state, data, np)


def _blank(tree: Any, data: Data, xp: Any = jnp) -> Any:
    rows = buffer_rows(data.capacity)
    return jax.tree.map(lambda leaf: xp.zeros((rows, *leaf.shape), leaf.dtype), tree)


def sweep_each(
    model: Sampled,
    seed: Seed,
    states: State,
    data: Data,
    hyper: Hyper,
    step_sizes: Rates,
    times: Any = 1,
) -> tuple[State, Rates]:
    """Sweep each particle, and give its mean acceptance rates."""
    if current().wide:
        return _sweep_lanes(model, seed, states, data, hyper, step_sizes, times)
    total, rows = len(jax.tree.leaves(states)[0]), buffer_rows(data.capacity)
    chain, parts = Chain(take(states, 0), step_sizes), []
    for first in range(0, total, rows):
        count = min(rows, total - first)
        buffer = take(states, first + np.arange(rows) % count)
        stretch = Stretch(Schedule(warmup=0, draws=1, thin=times), first, count, separate=True)
        parts.append(take(run(model, seed, chain, buffer, data, hyper, stretch)[1], slice(count)))
    return concatenate(parts)


@compiled
def start(model: Sampled, seed: Seed, data: Data, hyper: Hyper) -> State:
    def one(seed: Seed, data: Data, hyper: Hyper) -> State:
        return model.start(as_key(seed), data, hyper)

    return (
        one(seed, data, hyper)
        if seed.ndim == 1
        else over_lanes(one, seed, data, hyper, dates=data.y.shape[1])
    )


@compiled_sweep
def run(
    model: Sampled,
    seed: Seed,
    chain: Chain,
    buffer: State,
    data: Data,
    hyper: Hyper,
    stretch: Stretch,
) -> tuple[Chain, tuple[State, Rates]]:
    """The chain's end, and the draws and their acceptance rates in a buffer's leading rows."""
    if seed.ndim == 1:
        return _draws(model, seed, chain, buffer, data, hyper, stretch)

    def lane(seed: Seed, chain: Chain, data: Data, hyper: Hyper) -> tuple:
        return _draws(model, seed, chain, _blank(chain.state, data), data, hyper, stretch)

    ends, draws = over_lanes(lane, seed, chain, data, hyper, dates=data.y.shape[1])
    return ends, jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), draws)


@compiled_sweep
def _sweep_lanes(
    model: Sampled,
    seed: Seed,
    states: State,
    data: Data,
    hyper: Hyper,
    step_sizes: Rates,
    times: Any,
) -> tuple[State, Rates]:
    """With the keys that `_draws` would give them."""

    def one(number: Array, state: State) -> tuple[State, Rates]:
        return model.sweep(jax.random.fold_in(as_key(seed), number), state, data, hyper, step_sizes)

    @jax.jit
    def sweep(numbers: Array, states: State) -> tuple[State, Rates]:
        return over_lanes(one, numbers, states, dates=data.capacity)

    def step(i: Array, carry: tuple[State, Rates]) -> tuple[State, Rates]:
        states, rates = sweep(firsts + i, carry[0])
        return states, jax.tree.map(lambda total, rate: total + rate / times, carry[1], rates)

    firsts = jnp.arange(len(jax.tree.leaves(states)[0])) * times
    return lax.fori_loop(0, times, step, (states, zero_rates(sweep, firsts, states)))


def _draws(
    model: Sampled,
    seed: Seed,
    chain: Chain,
    buffer: State,
    data: Data,
    hyper: Hyper,
    stretch: Stretch,
) -> tuple[Chain, tuple[State, Rates]]:
    schedule, first, count, separate = stretch
    key, sweep = as_key(seed), jax.jit(model.sweep)  # jitted so that it is traced only once
    no_rates = zero_rates(sweep, key, chain.state, data, hyper, chain.step_sizes)

    def draw(row: Array, carry: tuple[Chain, tuple]) -> tuple[Chain, tuple]:
        def step(i: Array, carry: tuple[Chain, Rates]) -> tuple[Chain, Rates]:
            (state, step_sizes), totals = carry
            number = (first + row) * schedule.thin + i
            state, rates = sweep(jax.random.fold_in(key, number), state, data, hyper, step_sizes)
            gain = warmup_gain(number, first + row < schedule.warmup)
            totals = jax.tree.map(lambda total, rate: total + rate / schedule.thin, totals, rates)
            return Chain(state, adapt(model, step_sizes, rates, gain)), totals

        (last, step_sizes), kept = carry
        state = jax.tree.map(
            lambda rows, leaf: jnp.where(
                separate, lax.dynamic_index_in_dim(rows, row, 0, False), leaf
            ),
            buffer,
            last,
        )
        chain, rates = lax.fori_loop(0, schedule.thin, step, (Chain(state, step_sizes), no_rates))
        return chain, jax.tree.map(
            lambda rows, new: lax.dynamic_update_index_in_dim(rows, new, row, 0),
            kept,
            (chain.state, rates),
        )

    return lax.fori_loop(0, count, draw, (chain, _blank((chain.state, no_rates), data)))
