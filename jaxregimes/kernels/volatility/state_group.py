"""Hamiltonian dynamics for several states of a hidden Markov chain, with their path summed out.

Given a long path, a Gibbs step is a tiny part of what the data allow. This move keeps the path only
outside the group, and on a few evenly spaced dates, the anchors. They cut the series into stretches
that can be filtered side by side. They also say roughly how large each state is, and since they
stay fixed, the move can be scaled by that and still be reversible.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxregimes.kernels.numerics.small import choose, membership
from jaxregimes.kernels.numerics.variates import log_uniform, to_normal, uniform_blocks
from jaxregimes.kernels.paths.stretches import Laid, Stretches, Table, lay_out
from jaxregimes.kernels.transitions.sticky_hdp import StickyHDP, row_concentrations
from jaxregimes.kernels.volatility.emissions import Emissions, Scalar
from jaxregimes.kernels.volatility.group_chart import Position, charts_from_sample
from jaxregimes.kernels.volatility.lift import KeptDates, Lagged, Lifts
from jaxregimes.kernels.volatility.log_volatility import AR1

Dates = Int[Array, "spacing stretches"]
Marks = Bool[Array, "spacing stretches"]

_GROUP = 8
_ANCHORS, _LEAST_SPACING = 48, 8
_MOST_STEPS, _STEPS_PER_ROOT = 128, 2.5  # the ridges lengthen with the root of the number of dates
_STEP_RANGE = (0.2, 0.5)  # before tuning
_LIFT_PACE, _WIDEST_TURN = 0.8, 0.7  # the lift's step over the states', and its limit


class _Point(NamedTuple):
    """A position, momentum or force. `white` is the lift's, if there is a latent log variance."""

    states: Position
    white: Laid | Any


def move_group(
    key: PRNGKeyArray,
    law: StickyHDP,
    values: Float[Array, "states size"],
    path: Int[Array, " dates"],
    n: Int[Array, ""] | int,
    emissions: Emissions,
    step_size: Scalar,
    latent: tuple[AR1, Float[Array, " dates"]] | None,
) -> tuple[StickyHDP, Float[Array, "states size"], Scalar, Float[Array, " dates"]]:
    """Move the values of the largest states, how each shares out its moves among them, and any
    `latent` log variance. Also gives the acceptance probability, and the lift of that variance.

    The path must be redrawn before it is next used.
    """
    size, spacing = min(_GROUP, len(values)), max(-(-len(path) // _ANCHORS), _LEAST_SPACING)
    shape = (spacing, -(-len(path) // spacing) if latent else 0)
    for_totals, for_states, for_lift, (for_phase, for_step, threshold) = uniform_blocks(
        key, (size,), (size, size + values.shape[1]), shape, (3,)
    )
    dates = lay_out(for_phase, len(path), spacing)
    held = membership(path[dates[-1]], dates[-1] < n, len(values))
    group = _largest(held.sum(axis=1) + jnp.exp(law.log_initial), size)
    chart = charts_from_sample(held[group], dates[-1], spacing, n, emissions)
    offsets, inside, linked, before = _surroundings(law, group, path, dates, n)
    seen = jax.tree.map(lambda column: column[dates], emissions.seen)
    seen = seen._replace(powers=seen.powers * (dates < n))
    lifts = None
    if latent:
        own = values[path[dates]]
        kept = (seen.errors(own) ** 2, seen.variances(own), seen.powers * ~inside, emissions.floor)
        lagged = Lagged(latent[1][dates], latent[1][dates - 1])
        lifts = Lifts(latent[0], lagged, (dates == 0) * 1.0, (dates < n) * 1.0, KeptDates(*kept))
    seen = seen._replace(powers=seen.powers * inside)
    emissions = emissions._replace(seen=jax.tree.map(lambda column: column[:, None], seen))
    block, shapes = law.log_transition[group][:, group], row_concentrations(law)[group][:, group]
    staying = jax.nn.logsumexp(block, axis=1, keepdims=True)

    def lift_at(point: _Point, lifts: Lifts | None) -> Lagged:
        if lifts is None:
            return Lagged(*jnp.zeros((2, *dates.shape), jnp.float32))
        return lifts.colour(point.white.astype(lifts.path.own.dtype))

    def parts(position: Position, anchors_lift: Array) -> tuple[Array, Array, Scalar]:
        log_shares, own, rest = chart(anchors_lift).read(position)
        prior = (shapes * log_shares).sum() + jax.vmap(emissions.log_prior)(own).sum()
        return own, staying + log_shares, prior + rest

    def stretches(own: Array, moves: Array, emissions: Emissions, offsets: Table) -> Stretches:
        likelihoods = jnp.exp(emissions.pointwise(own[None, :, None]) + offsets)
        return Stretches(before.astype(own.dtype), jnp.exp(moves), likelihoods, linked)

    def height(point: _Point) -> Scalar:
        lift = lift_at(point, lifts)
        own, moves, rest = parts(point.states, lift.own[-1])
        fit = stretches(own, moves, emissions.lifted(lift.own), offsets).log_likelihood()
        return fit + rest + (lifts.log_density(lift) if lifts else 0.0)

    rough, rough_offsets, rough_lifts = _single((emissions, offsets, lifts))

    def force(point: _Point) -> _Point:
        """In single precision, for speed. The heights correct for that."""
        lift = lift_at(point, rough_lifts)
        (own, moves, rest), pull_back = jax.vjp(parts, point.states, lift.own[-1])
        (own, moves), lifted = _single((own, moves)), rough.lifted(lift.own)
        chances, counts = stretches(own, moves, lifted, rough_offsets).expectations()
        on_own, on_lift = lifted.slopes(own[:, None], chances)
        slopes = tuple(slope.astype(rest.dtype) for slope in (on_own, counts, jnp.ones(())))
        on_states, on_anchors = pull_back(slopes)
        if rough_lifts is None:
            return _Point(on_states, None)
        prior = jax.grad(rough_lifts.log_density)(lift)
        on_lift = prior._replace(own=prior.own + on_lift.at[-1].add(on_anchors))
        return _Point(on_states, rough_lifts.pull_back(on_lift))

    # The lift's drifts and kicks would be exact for a standard normal, or its many dates' errors
    # would add up.
    step = step_size * log_uniform(for_step, *_STEP_RANGE)
    angle = jnp.minimum(_LIFT_PACE * step, _WIDEST_TURN)

    def moved(point: _Point, by: _Point, share: Array, turn: Array) -> _Point:
        white = None if lifts is None else point.white + share * turn * by.white
        return _Point(point.states + share * step * by.states, white)

    def leap(i: Array, carry: tuple[_Point, _Point]) -> tuple[_Point, _Point]:
        point = moved(*carry, i > 0, jnp.sin(angle))
        share = jnp.where((i == 0) | (i == steps), 0.5, 1.0)
        return point, moved(carry[1], force(point), share, 2 * jnp.tan(angle / 2))

    def kinetic(momentum: _Point) -> Scalar:
        return jnp.stack([(part**2).sum() for part in jax.tree.leaves(momentum)]).sum() / 2

    steps = jnp.minimum(_STEPS_PER_ROOT * jnp.sqrt(n), _MOST_STEPS).astype(int)
    momentum = _Point(to_normal(for_states), to_normal(for_lift) if lifts else None)
    given = (jax.nn.log_softmax(block, 1), values[group], to_normal(for_totals))
    start = jax.tree.map(jnp.zeros_like, momentum)
    start = start._replace(states=chart(jnp.zeros(dates.shape[1])).position(*given))
    end, final = lax.fori_loop(0, steps + 1, leap, (start, momentum))
    first, last = lax.map(height, jax.tree.map(lambda *both: jnp.stack(both), start, end))
    log_ratio = last - first + kinetic(momentum) - kinetic(final)
    chance = jnp.where(jnp.isfinite(log_ratio), jnp.exp(jnp.minimum(log_ratio, 0.0)), 0.0)
    lift = lift_at(end, lifts)
    own, moves, _ = parts(end.states, lift.own[-1])
    proposal = (
        law._replace(log_transition=law.log_transition.at[jnp.ix_(group, group)].set(moves)),
        values.at[group].set(own),
        jnp.zeros(len(path)).at[dates].set(lift.own, mode="drop"),
    )
    law, values, by_date = choose(threshold < chance, proposal, (law, values, jnp.zeros(len(path))))
    return law, values, chance, by_date


def _single(tree: Any) -> Any:
    """With its floats in single precision."""
    return jax.tree.map(
        lambda x: jnp.float32(x) if jnp.issubdtype(jnp.result_type(x), jnp.floating) else x, tree
    )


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
