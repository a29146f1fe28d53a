"""The compiled steps of the particle sampler, each over a whole group of particles."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxregimes.inference.mcmc import adapt
from jaxregimes.inference.posterior import total_log_likelihood
from jaxregimes.protocol import Data, Hyper, Model, Rates, State
from jaxregimes.runtime.compiled import Seed, as_key, compiled
from jaxregimes.runtime.placement import over_lanes

_HOPELESS = -1e25  # a log-likelihood that no temperature a float can resolve would make count


@compiled
def draw_start(model: Model, seeds: Seed, data: Data, hyper: Hyper) -> State:
    return over_lanes(lambda seed: model.draw_auxiliary(as_key(seed), data, hyper), seeds)


@compiled
def tempered_heights(
    model: Model, states: State, data: Data, hyper: Hyper
) -> Float[Array, " size"]:
    """The slope of each particle's log target in the temperature."""

    def height(state: State) -> Array:
        bridge = jnp.where(data.settled == 0, model.log_prior_ratio(state, data, hyper), 0.0)
        return total_log_likelihood(model, state, data, hyper) + bridge

    heights = over_lanes(height, states)
    return jnp.where(heights > _HOPELESS, heights, -jnp.inf)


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
def effective_share(_: None, log_weights: Float[Array, " size"]) -> Array:
    from blackjax.smc.ess import ess

    return ess(log_weights) / len(log_weights)


@compiled
def resample(_: None, seed: Seed, log_weights: Float[Array, " size"]) -> Int[Array, " size"]:
    from blackjax.smc.resampling import stratified

    return stratified(as_key(seed), jax.nn.softmax(log_weights), len(log_weights))


@compiled
def extend(
    model: Model, seed: Seed, states: State, data: Data, hyper: Hyper
) -> tuple[State, Array]:
    keys = jax.random.split(as_key(seed), _count(states))
    states, gains = over_lanes(lambda key, s: model.advance(key, s, data, hyper), keys, states)
    return states, jnp.where(jnp.isnan(gains), -jnp.inf, gains)


@compiled
def move(
    model: Model,
    seed: Seed,
    states: State,
    data: Data,
    hyper: Hyper,
    step_sizes: Rates,
    sweeps: Array,
) -> tuple[State, Rates, Rates, Float[Array, "size monitored"]]:
    """Sweep every particle; give the adapted step sizes, acceptance rates and what to monitor.

    The halves of the group move in turn, each guided by the other, which is held fixed meanwhile.
    """
    half = _count(states) // 2

    @jax.jit
    def move_half(key: Array, moving: State, fixed: State, sizes: Rates) -> tuple[State, Rates]:
        def one(keys: Array, state: State) -> tuple[State, Rates]:
            guided_key, sweep_key = keys
            state, guided = model.interact(guided_key, state, fixed, data, hyper, sizes)
            state, rates = model.sweep(sweep_key, state, data, hyper, sizes)
            return state, rates | guided

        moved, rates = over_lanes(one, jax.random.split(key, (half, 2)), moving)
        return moved, jax.tree.map(jnp.mean, rates)

    def turn(i: Array, carry: tuple) -> tuple:
        moving, fixed, sizes, _ = carry
        moved, rates = move_half(jax.random.fold_in(as_key(seed), i), moving, fixed, sizes)
        return fixed, moved, adapt(model, sizes, rates, 0.5), rates

    halves = [jax.tree.map(lambda x, i=i: x[i * half : (i + 1) * half], states) for i in (0, 1)]
    blank = jax.tree.map(
        jnp.zeros_like, jax.eval_shape(move_half, as_key(seed), *halves, step_sizes)[1]
    )
    *halves, step_sizes, rates = lax.fori_loop(0, 2 * sweeps, turn, (*halves, step_sizes, blank))
    states = jax.tree.map(lambda *parts: jnp.concatenate(parts), *halves)

    def monitor(state: State) -> Array:
        fit = total_log_likelihood(model, state, data._replace(settled=0 * data.n), hyper)
        groups = model.describe(state, data, hyper).groups.values()
        return jnp.stack([jnp.nan_to_num(fit), *(group.active.sum() for group in groups)])

    return states, step_sizes, rates, over_lanes(monitor, states)


def _count(states: State) -> int:
    return len(jax.tree.leaves(states)[0])
