"""Metropolis moves for parameters that step at break dates under a spike-and-slab kind of prior.

Random walks rarely cross between spike and slab, and cannot create a break. `move_structure` does
both, with proposals built from the likelihood's running score. A parameter's *stretch* is the
run of dates between two of its real changes; every move shifts whole stretches, so that the steps
in the spike stay as they are.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import logsumexp
from jaxtyping import Array, Bool, Float, Int

from jaxregimes.distributions.formulas import log_normal_density
from jaxregimes.kernels.numerics.small import choose, pick
from jaxregimes.kernels.numerics.variates import to_normal

_GRID = 16  # candidate dates weighed at each birth
_BIRTHS = 0.3  # as a share of the moves, and as many are deaths
_CHANGED_DOUBT = 0.3  # beside at most one for a step in the spike that the data would have larger
_VARIANCE_DOUBT = 0.05  # the variance's breaks have a move of their own


class Steps(NamedTuple):
    """Row 0 holds the first regime's levels, and row k the steps into regime k."""

    rows: Float[Array, "1+breaks size"]
    dates: Int[Array, " breaks"]  # rising; `n` for the breaks not in use
    latent: Float[Array, "breaks size"]  # the prior's own variable for each step


class Score(NamedTuple):
    """The log target, and running sums of the likelihood's slope and information per parameter."""

    log_target: Float[Array, ""]
    sums: Float[Array, "1+dates 2 size"]


class Landscape(NamedTuple):
    """What the moves must know. All but `score` and `limits` only shape proposals.

    `score` leaves out the prior of `latent`, whose proposals come from that prior.
    """

    score: Callable[[Steps], Score]
    n: Int[Array, ""]
    limits: Float[Array, " size"]  # a larger step is a change
    spike_scale: Float[Array, " size"]
    slab_scale: Float[Array, " size"]
    penalty: Float[Array, ""]


def changed(steps: Steps, limits: Float[Array, " size"], n: Array) -> Bool[Array, "breaks size"]:
    return (jnp.abs(steps.rows[1:]) > limits[None, :]) & (steps.dates < n)[:, None]


def propose_date(
    uniforms: Float[Array, " 2"], steps: Steps, n: Array
) -> tuple[Steps, Float[Array, ""]]:
    """Move one break with its steps, by a symmetric jump of any scale that passes no neighbour."""
    for_break, for_jump = uniforms
    index = (for_break * (steps.dates < n).sum()).astype(jnp.int32)
    bounds = jnp.concatenate([jnp.zeros(1, jnp.int32), steps.dates, jnp.full(1, n, jnp.int32)])
    before, date, after = lax.dynamic_slice_in_dim(bounds, index, 3)
    reach = (1 + (after - before) / 2) ** jnp.abs(2 * for_jump - 1)
    moved = date + jnp.where(for_jump < 0.5, -reach, reach).astype(jnp.int32)
    possible = (date < n) & (before < moved) & (moved < after)
    dates = jnp.where(possible & (jnp.arange(len(steps.dates)) == index), moved, steps.dates)
    return steps._replace(dates=dates), jnp.where(possible, 0.0, -jnp.inf)


def move_structure(
    uniforms: Float[Array, " 6+2*size"],
    fresh_latent: Float[Array, " size"],
    steps: Steps,
    score: Score,
    land: Landscape,
) -> tuple[Steps, Score, Bool[Array, ""]]:
    """Add a break, remove one, or redraw one step from spike or slab, in at most two passes.

    All three go through a *base* from which the step concerned has been levelled out, and whose
    scores give the proposal in either direction. A birth starts from it and a death ends there.
    """
    breaks, size = steps.latent.shape
    choices, for_sizes, for_slabs = jnp.split(uniforms, [6, 6 + size])
    for_kind, for_break, for_step, for_offset, for_date, threshold = choices
    count = (steps.dates < land.n).sum()
    birth, death = for_kind < _BIRTHS, for_kind > 1 - _BIRTHS
    doubts = _doubts(steps, score, land)
    doubted = pick(for_step, doubts)
    index = jnp.where(birth | death, (for_break * count).astype(jnp.int32), doubted // size)
    involved = birth | death | (jnp.arange(size) == doubted % size)
    old = jnp.where(involved & ~birth, steps.rows[1 + index], 0.0)
    base, levelled = _add_step(steps, land, steps.dates[index], -old)
    base = choose(death, _delete(base, index, land.n), base)
    possible = jnp.where(birth, count < breaks, count > 0) & levelled
    base_score = lax.cond(possible & ~birth, land.score, lambda _: score, base)

    # Births weigh an evenly spaced grid of dates with a random offset; deaths, their own grid.
    stride = jnp.maximum(-(-(land.n - 1) // _GRID), 1)
    own_slot, own_offset = jnp.divmod(steps.dates[index] - 1, stride)
    offset = jnp.where(birth, (for_offset * stride).astype(jnp.int32), own_offset)
    grid = (1 + offset + stride * jnp.arange(_GRID)).astype(jnp.int32)
    centres, spreads, evidence = jax.vmap(lambda t: _weigh(base, base_score, land, t))(grid)
    inside = grid < land.n
    appeal = jax.nn.softmax(jnp.where(inside, logsumexp(0.7 * evidence, axis=1), -jnp.inf))
    chances = (appeal + inside / inside.sum()) / 2
    slot = jnp.where(birth, pick(for_date, chances), own_slot)
    date, centre, spread = grid[slot], centres[slot], spreads[slot]
    slab = jnp.where(birth | death, jnp.clip(jax.nn.sigmoid(evidence[slot]), 0.02, 0.7), 0.5)

    def log_proposal(step: Array) -> Array:
        in_slab = jnp.log(slab) + log_normal_density(step - centre, spread)
        in_spike = jnp.log1p(-slab) + log_normal_density(step, land.spike_scale)
        return jnp.where(involved, jnp.logaddexp(in_slab, in_spike), 0.0).sum()

    normals, in_slab = to_normal(for_sizes), for_slabs < slab
    new = jnp.where(in_slab, centre + spread * normals, land.spike_scale * normals)
    new = jnp.where(involved & ~death, new, 0.0)
    proposal, raised = _add_step(
        choose(birth, _insert(base, date, fresh_latent), base), land, date, new
    )
    possible &= raised & (~birth | ((date < land.n) & (steps.dates != date).all()))
    proposed = lax.cond(possible & ~death, land.score, lambda _: base_score, proposal)

    log_place = jnp.log(chances[slot] / stride * (count + birth))
    log_ratio = proposed.log_target - score.log_target
    log_ratio += jnp.where(birth, -log_place, log_proposal(old))
    log_ratio += jnp.where(death, log_place, -log_proposal(new))
    asked_again = _doubts(proposal, proposed, land)[doubted] / doubts[doubted]
    log_ratio += jnp.where(birth | death, 0.0, jnp.log(asked_again))
    accept = possible & (jnp.log(threshold) < log_ratio)
    return *choose(accept, (proposal, proposed), (steps, score)), accept


def _doubts(steps: Steps, score: Score, land: Landscape) -> Float[Array, " breaks*size"]:
    """The chance of choosing each step to redraw: high where spike and slab both seem to fit."""
    evidence = jax.vmap(lambda date: _weigh(steps, score, land, date)[2])(steps.dates)
    pattern = changed(steps, land.limits, land.n)
    weights = jnp.where(pattern, _CHANGED_DOUBT, jnp.exp(jnp.clip(evidence, -5.0, 0.0)))
    weights = weights.at[:, -1].multiply(_VARIANCE_DOUBT) * (steps.dates < land.n)[:, None]
    return (weights / weights.sum()).ravel()


def _stretch(steps: Steps, land: Landscape, date: Array) -> tuple[Array, Array, Array, Array]:
    """Each parameter's stretch around a date, ignoring any break on it: its first date and its
    stop, and masks of the rows that open and close it."""
    pattern, dates = changed(steps, land.limits, land.n), steps.dates[:, None]
    starts = jnp.where(pattern & (dates < date), dates, 0).max(axis=0)
    stops = jnp.where(pattern & (dates > date), dates, land.n).min(axis=0)
    row_dates = jnp.concatenate([jnp.zeros_like(dates[:1]), dates])
    return (
        starts,
        stops,
        row_dates == starts[None, :],
        (row_dates == stops[None, :]) & (row_dates < land.n),
    )


def _add_step(steps: Steps, land: Landscape, date: Array, amount: Array) -> tuple[Steps, Array]:
    """Add to the step at `date`, keeping each stretch's average level: a shear, of Jacobian one.
    Also say whether every other step kept its status, without which the move has no reverse."""
    starts, stops, openers, closers = _stretch(steps, land, date)
    earlier = ((date - starts) / jnp.maximum(stops - starts, 1).astype(float))[None, :]
    own = jnp.concatenate([jnp.zeros(1, bool), steps.dates == date])[:, None]
    moved = steps._replace(
        rows=steps.rows + amount[None, :] * (own - openers * (1 - earlier) - closers * earlier)
    )
    kept = changed(moved, land.limits, land.n) == changed(steps, land.limits, land.n)
    return moved, (kept | own[1:]).all()


def _weigh(steps: Steps, score: Score, land: Landscape, date: Array) -> tuple[Array, Array, Array]:
    """Per parameter: the estimate of a step at `date`, its error, and a rough log Bayes factor."""
    starts, stops, _, _ = _stretch(steps, land, date)
    columns = jnp.arange(len(starts))
    first, last = score.sums[starts, :, columns].T, score.sums[stops, :, columns].T
    middle = score.sums[jnp.minimum(date, land.n)]
    slope, information = jnp.stack([middle - first, last - middle], axis=1)
    information += 2 / land.slab_scale[None, :] ** 2
    centre = slope[1] / information[1] - slope[0] / information[0]
    spread = jnp.sqrt((1 / information).sum(axis=0))
    return (
        centre,
        spread,
        (centre / spread) ** 2 / 2 + jnp.log(spread / land.spike_scale) + land.penalty,
    )


def _insert(steps: Steps, date: Array, latent: Array) -> Steps:
    """A new break with steps of zero."""
    place, order = (steps.dates < date).sum(), jnp.arange(len(steps.dates))
    source, new = order - (order > place), (order == place)[:, None]
    rows = jnp.concatenate([steps.rows[:1], jnp.where(new, 0.0, steps.rows[1:][source])])
    dates = jnp.where(new[:, 0], date, steps.dates[source])
    return Steps(rows, dates, jnp.where(new, latent[None, :], steps.latent[source]))


def _delete(steps: Steps, index: Array, n: Array) -> Steps:
    order = jnp.arange(len(steps.dates))
    source = jnp.minimum(order + (order >= index), len(order) - 1)
    dates = jnp.where(order == len(order) - 1, n, steps.dates[source]).astype(jnp.int32)
    return Steps(
        jnp.concatenate([steps.rows[:1], steps.rows[1:][source]]), dates, steps.latent[source]
    )
