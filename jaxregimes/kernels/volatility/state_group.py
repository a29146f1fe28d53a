"""Hamiltonian dynamics for several states of a hidden Markov chain, with their path summed out.

Given a long path, a Gibbs step is a tiny part of what the data allow. This move keeps the path only
outside the group, and on a few evenly spaced dates, the anchors. They cut the series into stretches
that can be filtered side by side. They also say roughly how large each state is, and since they
stay fixed, the move can be scaled by that and still be reversible.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxregimes.kernels.numerics.small import choose, membership
from jaxregimes.kernels.numerics.variates import log_uniform, to_normal, uniform_blocks
from jaxregimes.kernels.paths.stretches import Stretches, Table, lay_out
from jaxregimes.kernels.transitions.sticky_hdp import StickyHDP, row_concentrations
from jaxregimes.kernels.volatility.emissions import Emissions, Scalar
from jaxregimes.kernels.volatility.group_chart import Position, chart_from_sample

Dates = Int[Array, "spacing stretches"]
Marks = Bool[Array, "spacing stretches"]

_GROUP = 8
_ANCHORS, _LEAST_SPACING = 48, 8
_MOST_STEPS, _STEPS_PER_ROOT = 128, 2.5  # the ridges lengthen with the root of the number of dates
_STEP_RANGE = (0.2, 0.5)  # before tuning


def move_group(
    key: PRNGKeyArray,
    law: StickyHDP,
    values: Float[Array, "states size"],
    path: Int[Array, " dates"],
    n: Int[Array, ""] | int,
    emissions: Emissions,
    step_size: Scalar,
) -> tuple[StickyHDP, Float[Array, "states size"], Scalar]:
    """Move the values of the largest states, and how each shares out its moves among them. Also
    gives the acceptance probability. The path must be redrawn before it is next used."""
    size, spacing = min(_GROUP, len(values)), max(-(-len(path) // _ANCHORS), _LEAST_SPACING)
    for_totals, for_momentum, (for_phase, for_step, threshold) = uniform_blocks(
        key, (size,), (size, size + values.shape[1]), (3,)
    )
    dates = lay_out(for_phase, len(path), spacing)
    held = membership(path[dates[-1]], dates[-1] < n, len(values))
    group = _largest(held.sum(axis=1) + jnp.exp(law.log_initial), size)
    chart = chart_from_sample(held[group], dates[-1], spacing, n, emissions)
    offsets, inside, linked, before = _surroundings(law, group, path, dates, n)
    seen = jax.tree.map(lambda column: column[dates[:, None]], emissions.seen)
    emissions = emissions._replace(seen=seen._replace(powers=seen.powers * inside[:, None]))
    block, shapes = law.log_transition[group][:, group], row_concentrations(law)[group][:, group]
    staying = jax.nn.logsumexp(block, axis=1, keepdims=True)

    def parts(position: Position) -> tuple[Array, Array, Scalar]:
        log_shares, own, rest = chart.read(position)
        prior = (shapes * log_shares).sum() + jax.vmap(emissions.log_prior)(own).sum()
        return own, staying + log_shares, prior + rest

    def stretches(own: Array, moves: Array, emissions: Emissions) -> Stretches:
        likelihoods = jnp.exp(emissions.pointwise(own[None, :, None]) + offsets.astype(own.dtype))
        return Stretches(before.astype(own.dtype), jnp.exp(moves), likelihoods, linked)

    def height(position: Position) -> Scalar:
        own, moves, rest = parts(position)
        return stretches(own, moves, emissions).log_likelihood() + rest

    def force(position: Position) -> Position:
        """In single precision, for speed. The heights correct for that."""
        (own, moves, rest), pull_back = jax.vjp(parts, position)
        own, moves, rough = jax.tree.map(jnp.float32, (own, moves, emissions))
        chances, counts = stretches(own, moves, rough).expectations()
        slopes = rough.slopes(own[:, None], chances), counts, jnp.ones(())
        return pull_back(tuple(slope.astype(rest.dtype) for slope in slopes))[0]

    def leap(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        position = carry[0] + (i > 0) * step * carry[1]
        share = jnp.where((i == 0) | (i == steps), 0.5, 1.0)
        return position, carry[1] + share * step * force(position)

    steps = jnp.minimum(_STEPS_PER_ROOT * jnp.sqrt(n), _MOST_STEPS).astype(int)
    step, momentum = step_size * log_uniform(for_step, *_STEP_RANGE), to_normal(for_momentum)
    start = chart.position(jax.nn.log_softmax(block, 1), values[group], to_normal(for_totals))
    position, final = lax.fori_loop(0, steps + 1, leap, (start, momentum))
    first, last = lax.map(height, jnp.stack([start, position]))
    log_ratio = last - first + (momentum**2 - final**2).sum() / 2
    chance = jnp.where(jnp.isfinite(log_ratio), jnp.exp(jnp.minimum(log_ratio, 0.0)), 0.0)
    own, moves, _ = parts(position)
    moved = law._replace(log_transition=law.log_transition.at[jnp.ix_(group, group)].set(moves))
    return *choose(threshold < chance, (moved, values.at[group].set(own)), (law, values)), chance


def _largest(scores: Float[Array, " states"], count: int) -> Int[Array, " count"]:
    """With no sort, which would stop XLA from making one kernel of a sweep."""
    labels = jnp.arange(len(scores))
    ties = (scores[None] == scores[:, None]) & (labels[None] < labels[:, None])
    ranks = ((scores[None] > scores[:, None]) | ties).sum(axis=1)
    return jnp.argmax(ranks[None] == jnp.arange(count)[:, None], axis=1)


def _surroundings(
    law: StickyHDP, group: Array, path: Array, dates: Dates, n: Array | int
) -> tuple[Table, Marks, Marks, Bool[Array, "group stretches"]]:
    """What the kept part of the path adds to each state's log-likelihoods; which dates are the
    group's; which of those follow another; and the states that can come before each stretch."""
    member = (jnp.arange(len(law.log_initial))[:, None] == group[None]).any(axis=1)
    previous, own, following = (path[jnp.clip(dates + lead, 0, n - 1)] for lead in (-1, 0, 1))
    inside = member[own] & (dates < n)
    linked, leaving = inside & member[previous] & (dates > 0), inside & ~member[following]
    origins = jnp.concatenate([law.log_initial[None], law.log_transition])[:, group]
    entries = origins[jnp.where(dates > 0, 1 + previous, 0)]
    offsets = jnp.where((inside & ~linked)[..., None], entries, 0.0)
    offsets += jnp.where(leaving[..., None], law.log_transition[group].T[following], 0.0)
    barred = inside[-1, :, None] & (own[-1, :, None] != group[None])
    offsets = offsets.at[-1].add(jnp.where(barred, -jnp.inf, 0.0))
    return offsets.swapaxes(1, 2), inside, linked, jnp.roll(~barred.T, 1, axis=1)
