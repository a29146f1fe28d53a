"""The steps of the particle sampler, each over a whole group of particles."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxregimes.inference.posterior import total_log_likelihood
from jaxregimes.inference.sweeps import adapt, sweep_each
from jaxregimes.protocol import Data, Hyper, Rates, Sampled, State
from jaxregimes.runtime.compiled import Seed, as_key, compiled, nth_seed
from jaxregimes.runtime.control_flow import namespace, repeat_while
from jaxregimes.runtime.lanes import over_lanes
from jaxregimes.runtime.placement import in_round_number, stop_if_abandoned

_HOPELESS = -1e25  # a log-likelihood that no temperature a float can resolve would make count
_SWEEPS_A_CALL = 2  # and so between two adaptations of the step sizes


def draw_start(model: Sampled, seeds: Seed, data: Data, hyper: Hyper) -> State:
    return in_round_number(lambda rows: _draw_start(model, rows, data, hyper), seeds)


def height(model: Sampled, state: State, data: Data, hyper: Hyper) -> Float[Array, ""]:
    """The slope of a state's log target in the temperature."""
    slope = total_log_likelihood(model, state, data, hyper)
    return jnp.where(slope > _HOPELESS, slope, -jnp.inf)


def tempered_heights(
    model: Sampled, states: State, data: Data, hyper: Hyper
) -> Float[np.ndarray, " size"]:
    return in_round_number(lambda rows: _heights(model, rows, data, hyper), states)


def effective_share(log_weights: Float[np.ndarray, " size"]) -> float:
    if not np.isfinite(log_weights).any():
        return 0.0
    weights = np.exp(log_weights - log_weights.max())
    return weights.sum() ** 2 / (weights**2).sum() / len(weights)


def extend(
    model: Sampled, seed: Seed, states: State, data: Data, hyper: Hyper
) -> tuple[State, np.ndarray]:
    return in_round_number(lambda rows: _extend(model, seed, rows, data, hyper), states)


def monitor(
    model: Sampled, states: State, data: Data, hyper: Hyper
) -> Float[np.ndarray, "size kinds"]:
    """What should forget its start as the particles move: the fit and the numbers of regimes."""
    return in_round_number(lambda rows: _monitor(model, rows, data, hyper), states)


def move(
    model: Sampled,
    seed: Seed,
    states: State,
    data: Data,
    hyper: Hyper,
    step_sizes: Rates,
    sweeps: Any,
) -> tuple[State, Rates, Rates]:
    """Sweep every particle; give the adapted step sizes and the last acceptance rates."""
    xp, first = namespace(states), seed[::-1]  # apart from the seeds that follow `seed`

    def sweep(carry: tuple) -> tuple[tuple, Rates]:
        stop_if_abandoned()
        states, sizes, done = carry
        times = xp.minimum(sweeps - done, _SWEEPS_A_CALL)
        states, rates = sweep_each(model, nth_seed(first, done), states, data, hyper, sizes, times)
        rates = {name: values.mean() for name, values in rates.items()}
        return (states, adapt(model, sizes, rates, 1.0, xp), done + times), rates

    start = (states, step_sizes, 0)
    (states, sizes, _), rates = repeat_while(lambda now: now[2] < sweeps, sweep, start)
    return states, sizes, rates


@compiled
def _draw_start(model: Sampled, seeds: Seed, data: Data, hyper: Hyper) -> State:
    return over_lanes(
        lambda seed: model.draw_prior(as_key(seed), data, hyper), seeds, dates=data.capacity
    )


@compiled
def _heights(model: Sampled, states: State, data: Data, hyper: Hyper) -> Float[Array, " size"]:
    return over_lanes(lambda state: height(model, state, data, hyper), states, dates=data.capacity)


@compiled
def next_rise(_: None, heights: Float[Array, " size"], room: Array, share: Array) -> Array:
    """The rise in temperature that leaves this share of the viable particles effective."""
    from blackjax.smc.ess import log_ess
    from blackjax.smc.solver import dichotomy

    viable = jnp.isfinite(heights)

    def surplus(rise: Array) -> Array:
        log_weights = jnp.where(viable, rise * (heights - heights.max()), -jnp.inf)
        return log_ess(log_weights) - jnp.log(share * viable.sum())

    return dichotomy(surplus, 0.0, room)


@compiled
def resample(_: None, seed: Seed, log_weights: Float[Array, " size"]) -> Int[Array, " size"]:
    from blackjax.smc.resampling import stratified

    return stratified(as_key(seed), jax.nn.softmax(log_weights), len(log_weights))


@compiled
def _extend(
    model: Sampled, seed: Seed, states: State, data: Data, hyper: Hyper
) -> tuple[State, Array]:
    keys = jax.random.split(as_key(seed), _count(states))
    states, gains = over_lanes(
        lambda key, s: model.advance(key, s, data, hyper), keys, states, dates=data.capacity
    )
    return states, jnp.where(jnp.isnan(gains), -jnp.inf, gains)


@compiled
def _monitor(model: Sampled, states: State, data: Data, hyper: Hyper) -> Float[Array, "size kinds"]:
    def one(state: State) -> Array:
        fit = total_log_likelihood(model, state, data._replace(settled=0 * data.n), hyper)
        groups = model.describe(state, data, hyper).groups.values()
        return jnp.stack([jnp.nan_to_num(fit), *(group.active.sum() for group in groups)])

    return over_lanes(one, states, dates=data.capacity)


def _count(states: State) -> int:
    return len(jax.tree.leaves(states)[0])
