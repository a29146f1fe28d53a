"""Numbers a walk's regimes as a fit of its first sample does: in order of appearance.

Labels mean nothing from one particle to the next. So each particle's states are matched to the
regimes of that fit by the dates that they share, and any others follow in the order that they came.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxregimes.inference.posterior import Posterior
from jaxregimes.inference.sequential import ParticleGroup
from jaxregimes.protocol import Count, Data, Hyper, Sampled, State
from jaxregimes.results.summaries import relabel
from jaxregimes.results.summaries.described import describe
from jaxregimes.runtime.compiled import compiled
from jaxregimes.runtime.lanes import over_lanes
from jaxregimes.runtime.placement import stack

# For each chain, the likeliest regime on each date of the first sample, counted from zero.
Reference = dict[str, Int[np.ndarray, " dates"]]


def reference_of(groups: list[ParticleGroup]) -> Reference:
    """From groups of equally weighted particles."""
    model, hyper, data, *_ = groups[0]
    states = stack([group.population.states for group in groups])
    reference = {}
    for name, draws in describe(model, Posterior(states, hyper, {}, {}, {}), data).groups.items():
        if draws.active.shape[1] > 1:
            regimes = relabel.relabel(draws, relabel.choose_count(name, draws, None))
            reference[name] = regimes.probability.argmax(axis=1)[model.lags :]
    return reference


def state_numbers(
    group: ParticleGroup, reference: Reference
) -> dict[str, Int[np.ndarray, "particles states"]]:
    """The number of each particle's states. With a filter, paths stop at the last sweep."""
    data = group.data._replace(guides=None)
    padded = {
        name: np.pad(own, (0, data.capacity - len(own)), constant_values=-1)
        for name, own in reference.items()
    }
    known = data.n if group.filter is None else np.int32(group.swept_at)
    return _numbers(group.model, group.population.states, data, group.hyper, padded, known)


def by_number(
    shares: Float[np.ndarray, "particles states"], numbers: np.ndarray, weights: np.ndarray
) -> Float[np.ndarray, " regimes"]:
    return np.bincount(numbers.ravel(), (weights[:, None] * shares).ravel(), shares.shape[1])


@compiled
def _numbers(
    model: Sampled, states: State, data: Data, hyper: Hyper, reference: dict[str, Array], n: Count
) -> dict[str, Array]:
    def one(state: State) -> dict[str, Array]:
        groups = model.describe(state, data, hyper).groups
        return {
            name: _match(groups[name].path, own, len(groups[name].active), n)
            for name, own in reference.items()
        }

    return over_lanes(one, states, dates=data.capacity)


def _match(path: Array, reference: Array, size: int, n: Count) -> Int[Array, " states"]:
    """Pairs are made greedily, from the one that shares most dates."""
    dates, labels = jnp.arange(len(path)), jnp.arange(size)
    shared = jnp.zeros((size, size), int).at[path, reference].add(reference >= 0)
    arrivals = jnp.full(size, len(path)).at[path].min(jnp.where(dates < n, dates, len(path)))
    # Among pairs that share no date, the earliest state takes the lowest number.
    order = (len(path) - arrivals[:, None]) * size - labels[None]
    claims = jnp.where(shared > 0, shared + len(path) * size, order) + size

    def pair(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        claims, numbers = carry
        state, number = jnp.divmod(jnp.argmax(claims), size)
        taken = (labels == state)[:, None] | (labels == number)[None]
        return jnp.where(taken, -1, claims), jnp.where(labels == state, number, numbers)

    return lax.fori_loop(0, size, pair, (claims, labels))[1]
