"""A proposal that redraws up to two breaks of the variance at once, with the levels around them.

A window of random place and length is cut into cells. Each offers one date: that of its break, or
else one at random, like the virtual jumps of Rao and Teh (2013). Every choice of none, one or two
of those dates is weighed with the variances integrated out by Laplace's method. So one proposal
is a birth, a death, a relocation, or a short spell that neither of its breaks could start alone.
Running totals of the squared errors make its cost independent of the number of dates.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxregimes.distributions.formulas import log_normal_density
from jaxregimes.distributions.vector_log import vector_log
from jaxregimes.kernels.jumps.sparse_breaks import Landscape, Steps, changed
from jaxregimes.kernels.numerics.small import computed_once, pick
from jaxregimes.kernels.numerics.variates import to_normal

Scalar = Float[Array, ""]

_CELLS = 15
_LOGISTIC = 0.58  # the scale of the logistic law that is nearest to a standard normal
_FLAT = 100  # the first variance has no slab, so its stand-in's is this much wider


class VarianceGuide(NamedTuple):
    """It only shapes proposals, but must not depend on what they change."""

    totals: Float[Array, "1+dates 2"]  # running, of the likelihood's powers and weighted squares
    floor: Scalar  # below every variance
    first_shape: Scalar  # of the first variance's inverse gamma prior
    first_rate: Scalar
    log_toll: Scalar  # about the prior density of a break on one date, for each unit of its step


class _Window(NamedTuple):
    """Node 0 is the change of variance before the cells, and the last node is the one after."""

    nodes: Int[Array, " cells+2"]
    open: Bool[Array, " cells+1"]
    owners: Bool[Array, "breaks cells+1"]  # the breaks that may be replaced, by their nodes
    width: Int[Array, ""]


def noise_size(size: int) -> int:
    """How many uniforms a proposal takes."""
    return 7 + _CELLS + 2 * (size - 1)


def propose_variance_breaks(
    uniforms: Float[Array, " noise"],
    fresh_latent: Float[Array, "2 size"],
    steps: Steps,
    land: Landscape,
    guide: VarianceGuide,
) -> tuple[Steps, Scalar]:
    """New steps, and the log of the reverse proposal's density over this one's.

    Only breaks that change the variance alone are replaced. Their other steps lie in the spike, so
    new ones come from there. A choice is a pair of nodes, in which 0 stands for no break.
    """
    for_choice, for_levels, for_window, for_spikes = jnp.split(uniforms, [2, 5, 7 + _CELLS])
    pattern = changed(steps, land.limits, land.n)
    window = _lay_window(for_window, steps, pattern, land.n)
    own, taken = window.owners.any(axis=1), window.owners.any(axis=0)
    room = len(own) - (steps.dates < land.n).sum() + own.sum()
    centres, scales, log_weights = _weigh_choices(window, room, land, guide)

    labels = jnp.arange(_CELLS + 1)
    last = jnp.where(taken, labels, 0).max()
    old = jnp.stack([jnp.where(taken & (labels < last), labels, 0).max(), last])
    chances = jnp.exp(log_weights - log_weights.max())
    first = pick(for_choice[0], chances.sum(axis=1))
    new = jnp.stack([first, pick(for_choice[1], chances[first])])

    # A break that stays or only moves keeps its other steps, and its latent variables.
    counts = (old > 0).sum(), (new > 0).sum()
    same = jnp.where(counts[0] == counts[1], jnp.eye(2, dtype=bool), new[:, None] == old[None])
    inherits = same & (new > 0)[:, None]
    old_rows = jnp.argmax(window.owners[:, old], axis=0)
    born, sources = ~inherits.any(axis=1, keepdims=True), old_rows[jnp.argmax(inherits, axis=1)]
    drawn = land.spike_scale[None, :-1] * to_normal(for_spikes).reshape(2, -1)
    added = Steps(
        jnp.pad(jnp.where(born, drawn, steps.rows[1 + sources, :-1]), ((0, 0), (0, 1))),
        jnp.where(new > 0, window.nodes[new], land.n),
        jnp.where(born, fresh_latent, steps.latent[sources]),
    )
    proposal, expected = _replace(steps, pattern, own, added, land.n)

    def laws(choice: Array) -> tuple[Array, Array, Array, Array]:
        """Of the levels at a choice's three heads, and whether each exists."""
        heads = jnp.append(0, choice)
        stops = jnp.stack([jnp.where(choice[0] > 0, choice[0], choice[1]), choice[1], 0])
        stops = jnp.where(stops > 0, stops, _CELLS + 1)
        exists = jnp.append(True, choice > 0)
        return window.nodes[heads], exists, centres[heads, stops], scales[heads, stops]

    def log_proposal(choice: Array, levels: Array, spikes: Array, drawn: Array) -> Scalar:
        _, exists, centre, scale = laws(choice)
        logs = jnp.log(levels - guide.floor)
        z = jnp.abs(logs - centre) / scale
        of_levels = -z - 2 * jnp.log1p(jnp.exp(-z)) - jnp.log(scale) - logs
        of_spikes = log_normal_density(spikes, land.spike_scale[None, :-1]).sum(axis=1)
        return (
            log_weights[choice[0], choice[1]]
            + jnp.where(exists, of_levels, 0.0).sum()
            + jnp.where(drawn & (choice > 0), of_spikes, 0.0).sum()
        )

    heads, exists, centre, scale = laws(new)
    levels = guide.floor + jnp.exp(centre + scale * jnp.log(for_levels / (1 - for_levels)))
    after = window.nodes[-1:]
    proposal = _with_variances(
        proposal,
        jnp.append(jnp.where(exists, heads, heads[0]), after),
        jnp.append(jnp.where(exists, levels, levels[0]), _variances_at(steps, after)),
        land.n,
    )
    old_levels, old_spikes = _variances_at(steps, laws(old)[0]), steps.rows[1 + old_rows, :-1]
    log_factor = log_proposal(old, old_levels, old_spikes, ~inherits.any(axis=0))
    log_factor -= log_proposal(new, levels, drawn, born[:, 0])
    # A cell with no break drew its date, with a probability of one over its width.
    log_factor += (counts[1] - counts[0]) * jnp.log(window.width.astype(float))
    reversible = (own.sum() <= 2) & (changed(proposal, land.limits, land.n) == expected).all()
    return proposal, jnp.where(reversible, log_factor, -jnp.inf)


def _lay_window(
    uniforms: Float[Array, " 2+cells"], steps: Steps, pattern: Array, n: Array
) -> _Window:
    """The same from either end of a move: a cell is closed if it holds a break that must stay."""
    (for_width, for_place), for_dates = jnp.split(uniforms, [2])
    width = ((3 + 1.5 * n / _CELLS) ** for_width).astype(jnp.int32)
    middle = (for_place * n).astype(jnp.int32)
    starts = middle + width * (jnp.arange(_CELLS, dtype=jnp.int32) - _CELLS // 2)
    dates = steps.dates[:, None]
    holds = (dates >= starts[None]) & (dates < starts[None] + width) & (dates < n)
    crowds, alone = holds.sum(axis=0), pattern[:, -1] & ~pattern[:, :-1].any(axis=1)
    owners = holds & (crowds == 1)[None] & alone[:, None]
    walls = pattern[:, -1] & ~owners.any(axis=1)
    left = jnp.where(walls & (steps.dates <= middle), steps.dates, 0).max()
    right = jnp.where(walls & (steps.dates > middle), steps.dates, n).min()
    owners &= (dates > left) & (dates < right)
    taken, drawn = owners.any(axis=0), starts + (for_dates * width).astype(jnp.int32)
    offered = jnp.where(taken, jnp.where(owners, dates, 0).max(axis=0), drawn)
    usable = (taken | (crowds == 0)) & (offered > left) & (offered < right)
    nodes = jnp.concatenate([left[None], jnp.clip(offered, left, right), right[None]])
    return _Window(
        nodes.astype(jnp.int32), jnp.append(True, usable), jnp.pad(owners, ((0, 0), (1, 0))), width
    )


def _weigh_choices(
    window: _Window, room: Array, land: Landscape, guide: VarianceGuide
) -> tuple[Array, Array, Float[Array, "cells+1 cells+1"]]:
    """The logistic law of the log variance between each two nodes, and each choice's log weight.

    With an exponential in place of the slab, a log variance x has the log density
    -shape x - rate exp(-x) - exp(x) / slab, whose mode solves a quadratic.
    """
    totals, first = guide.totals[window.nodes], (window.nodes[:-1] == 0)[:, None]
    sizes, squares = (jnp.maximum(part[None] - part[:-1, None], 0.0) for part in totals.T)
    shapes = sizes / 2 + jnp.where(first, guide.first_shape, -1.0)
    rates = squares / 2 + guide.floor + first * guide.first_rate
    slabs = land.slab_scale[-1] * jnp.where(first, _FLAT, 1.0)
    roots = jnp.sqrt(shapes**2 + 4 * rates / slabs)
    modes = jnp.where(shapes > 0, 2 * rates / (shapes + roots), (roots - shapes) * slabs / 2)
    centres = vector_log(modes)
    evidence = computed_once(-shapes * centres - roots - vector_log(roots / (2 * jnp.pi)) / 2)

    labels, toll = jnp.arange(_CELLS + 1), guide.log_toll + jnp.log(window.width.astype(float))
    before, after = labels[:, None], labels[None]
    allowed = (before < after) & window.open[None] & (1 + (before > 0) <= room)
    gains = jnp.where(allowed, evidence[:, :-1] + toll, jnp.where(before + after == 0, 0, -jnp.inf))

    spreads = modes**2 / roots

    def too_small(one: tuple, other: tuple) -> Array:
        """The prior all but forbids a step between the spike and the limit."""
        lack = jnp.maximum(land.limits[-1] - jnp.abs(modes[one] - modes[other]), 0.0)
        return lack**2 / (spreads[one] + spreads[other]) / 2

    middles = (slice(None), slice(-1))
    costs = jnp.where(before > 0, too_small((0, slice(-1), None), middles), 0.0)
    costs += jnp.where(after > 0, too_small(middles, (None, slice(None), -1)), 0.0)
    log_weights = gains[0][:, None] + gains + evidence[None, :, -1] - costs
    return centres, _LOGISTIC * jax.lax.rsqrt(roots), log_weights


def _replace(
    steps: Steps, pattern: Array, removed: Array, added: Steps, n: Array
) -> tuple[Steps, Bool[Array, "breaks size"]]:
    """In order of date, and with the pattern of changes that the result should come to have."""
    dates = jnp.concatenate([jnp.where(removed, n, steps.dates), added.dates]).astype(jnp.int32)
    places = jnp.arange(len(dates))
    earlier = (dates[None] < dates[:, None]) | (
        (dates[None] == dates[:, None]) & (places[None] < places[:, None])
    )
    order = jnp.argmax(earlier.sum(axis=1)[None] == places[:-2, None], axis=1)
    rows = jnp.concatenate([steps.rows, added.rows])[jnp.append(0, 1 + order)]
    latent = jnp.concatenate([steps.latent, added.latent])[order]
    alone = jnp.zeros((2, pattern.shape[1]), bool).at[:, -1].set(True)
    expected = jnp.concatenate([pattern, alone])[order] & (dates[order] < n)[:, None]
    return Steps(rows, dates[order], latent), expected


def _variances_at(steps: Steps, dates: Int[Array, " some"]) -> Float[Array, " some"]:
    begun = jnp.append(0, steps.dates)[None] <= dates[:, None]
    return jnp.where(begun, steps.rows[None, :, -1], 0.0).sum(axis=1)


def _with_variances(steps: Steps, dates: Array, levels: Array, n: Array) -> Steps:
    """Change the variance's steps on these rising dates alone, to reach these levels there."""
    lacking = jnp.where(dates < n, levels - _variances_at(steps, dates), 0.0)
    shifts = jnp.where(dates < n, jnp.diff(lacking, prepend=0.0), 0.0)
    own = jnp.append(0, steps.dates)[:, None] == dates[None]
    return steps._replace(rows=steps.rows.at[:, -1].add(jnp.where(own, shifts[None], 0.0).sum(1)))
