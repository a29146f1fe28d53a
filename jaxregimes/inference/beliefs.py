"""A model's `Filter`, over a whole group of particles."""

import jax
from jaxtyping import Array, Float

from jaxregimes.protocol import Belief, Data, Filter, Hyper, Sampled, State
from jaxregimes.runtime.compiled import Seed, as_key, compiled
from jaxregimes.runtime.lanes import over_lanes


def filter_for(model: Sampled, dates: int) -> Filter | None:
    own = model.filter
    return own if own is not None and dates >= own.least_dates else None


@compiled
def begin(own: Filter, states: State, data: Data, hyper: Hyper) -> Belief:
    return over_lanes(lambda state: own.begin(state, data, hyper), states, dates=data.capacity)


@compiled
def absorb(
    own: Filter, beliefs: Belief, data: Data, hyper: Hyper
) -> tuple[Belief, Float[Array, " size"]]:
    return over_lanes(lambda belief: own.absorb(belief, data, hyper), beliefs)


@compiled
def complete(
    own: Filter, seed: Seed, states: State, beliefs: Belief, data: Data, hyper: Hyper
) -> State:
    keys = jax.random.split(as_key(seed), len(jax.tree.leaves(states)[0]))
    return over_lanes(
        lambda key, state, belief: own.complete(key, state, belief, data, hyper),
        keys,
        states,
        beliefs,
        dates=data.capacity,
    )
