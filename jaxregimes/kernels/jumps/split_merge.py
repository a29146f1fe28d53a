"""Reversible jumps (Green 1995) that split, merge, add or remove a regime, for any emission.

A regime's parameters are a row of unconstrained numbers. A split moves two children apart from the
parent's row, as Cappé, Robert and Rydén (2003) do, and shares out the parent's dates by forward
filtering and backward sampling. Arrays keep their shapes: a spare row holds a draw from its prior.

A proposal keeps the chain's law, which the caller must draw again for the new path. Its factor is
for a target over paths up to their labels, which is what `Chain.propose_law` weighs by.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxregimes.distributions.formulas import log_normal_density
from jaxregimes.kernels.numerics.small import choose, grow_or_shrink, membership, pick
from jaxregimes.kernels.numerics.variates import to_normal, uniform_blocks
from jaxregimes.kernels.paths.forward_backward import filter_states, sample_path

Scalar = Float[Array, ""]
Index = Int[Array, ""]
Rows = Float[Array, "states size"]

_SHARES = (0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98)  # of the parent's dates, for the second child
_GAPS = (2.0, 0.7, 0.25, 0.08)  # between the children, in units of `Emission.spread`
_MOST_WEIGHT = 12  # dates, in a merge's guess at the share


class Regimes(NamedTuple):
    rows: Rows
    path: Int[Array, " dates"]
    size: Index  # only the first `size` states can be visited

    def swapped(self, one: Index, other: Index) -> "Regimes":
        index = jnp.arange(len(self.rows))
        order = jnp.where(index == one, other, jnp.where(index == other, one, index))
        return Regimes(self.rows[order], order[self.path].astype(self.path.dtype), self.size)


class Emission(NamedTuple):
    """What a split needs to know of a model."""

    log_densities: Callable[[Rows, Array], Float[Array, " dates"]]  # tempered, along a path
    draw_row: Callable[[PRNGKeyArray, Rows, Index], Float[Array, " size"]]  # from its prior
    log_row_priors: Callable[[Rows], Float[Array, " states"]]  # the densities of those draws
    spread: Float[Array, " size"]  # how well one date fixes each parameter


def split_or_merge(
    key: PRNGKeyArray,
    now: Regimes,
    emission: Emission,
    observed: Bool[Array, " dates"],
    sized: bool,
) -> tuple[Regimes, Scalar]:
    """A proposal, and the log of its Hastings-Green factor. It costs two likelihoods and a filter
    of two states.

    Args:
        sized: Whether a split adds a state, as in a reversible-jump chain, or fills an empty one.
    """
    uniform_key, row_key, path_key = jax.random.split(key, 3)
    states, width = now.rows.shape
    choices, for_scales, for_gap = uniform_blocks(uniform_key, (5,), (width,), (width,))
    for_direction, for_first, for_second, for_share, for_switching = choices
    grow, index = for_direction < 0.5, jnp.arange(states)
    held = membership(now.path, observed, states).any(axis=1)

    room = (index <= now.size) & (now.size < states) if sized else ~held
    first = pick(for_first, held * 1.0)
    partners = jnp.where(grow, room, held & (index != first))
    second = pick(for_second, partners * 1.0)
    spare = jnp.minimum(now.size - ~grow, states - 1) if sized else second
    # From here on the labels are those of the state with more regimes.
    start = choose(grow, now.swapped(second, spare), now)
    first = jnp.where(grow & (first == second), spare, first)
    members = observed & ((start.path == first) | (start.path == second))

    def share_chances(path: Array) -> Array:
        dates, shares = members.sum(), np.array(_SHARES)
        seen = (members & (path == second)).sum() / dates
        fit = seen * np.log(shares) + (1 - seen) * np.log1p(-shares)
        return jax.nn.softmax(jnp.minimum(dates, _MOST_WEIGHT) * fit)

    which = pick(for_share, jnp.where(grow, 1.0, share_chances(start.path)))
    share, scales = jnp.array(_SHARES)[which], jnp.array(_GAPS)[:, None] * emission.spread[None]
    own_scales = jnp.array(_GAPS)[(for_scales * len(_GAPS)).astype(int)] * emission.spread
    rows = start.rows
    gap = jnp.where(grow, own_scales * to_normal(for_gap), rows[second] - rows[first])
    parent = rows[first] + jnp.where(grow, 0.0, share * gap)
    apart = rows.at[first].set(parent - share * gap).at[second].set(parent + (1 - share) * gap)
    joined = rows.at[first].set(parent)
    joined = joined.at[second].set(
        jnp.where(grow, rows[second], emission.draw_row(row_key, joined, second))
    )

    def all_in(state: Index) -> Array:
        return jnp.where(members, state, start.path).astype(start.path.dtype)

    table = jax.vmap(lambda state: emission.log_densities(apart, all_in(state)), out_axes=1)(
        jnp.stack([first, second])
    )
    switching = observed.sum() ** -for_switching  # from once in the sample to every date
    sides, log_sides = _share_out(
        path_key, table, members, share, switching, start.path == second, grow
    )
    divided = jnp.where(members & sides, second, all_in(first)).astype(start.path.dtype)

    log_split = (
        (logsumexp(log_normal_density(gap[None], scales), axis=0) - np.log(len(_GAPS))).sum()
        - np.log(len(_SHARES))
        + log_sides
    )
    # A merge picks an ordered pair of m + 1 regimes, and a split one of m. The Jacobian is one.
    log_merge = (
        emission.log_row_priors(joined)[second]
        + jnp.log(share_chances(divided)[which])
        - jnp.log(held.sum() + grow)
    )
    bigger = Regimes(apart, divided, now.size + sized)
    smaller = Regimes(joined, all_in(first), now.size - sized).swapped(second, spare)
    possible = partners.any() & (members & sides).any() & (members & ~sides).any()
    return grow_or_shrink(grow, possible, now, smaller, bigger, log_merge - log_split)


def birth_or_death(
    key: PRNGKeyArray, now: Regimes, observed: Bool[Array, " dates"]
) -> tuple[Regimes, Scalar]:
    """The same for adding or removing an empty state (Richardson and Green 1997, section 3.2).
    The newcomer keeps its row, so the factor is one."""
    for_direction, for_place = uniform_blocks(key, (), ())
    states = len(now.rows)
    grow, index = for_direction < 0.5, jnp.arange(states)
    empty = (index < now.size) & ~membership(now.path, observed, states).any(axis=1)
    places = jnp.where(grow, (index <= now.size) & (now.size < states), empty)
    moved = now.swapped(pick(for_place, places * 1.0), jnp.minimum(now.size - ~grow, states - 1))
    bigger, smaller = (moved._replace(size=now.size + step) for step in (1, -1))
    return grow_or_shrink(grow, places.any(), now, smaller, bigger, jnp.zeros(()))


def _share_out(
    key: PRNGKeyArray,
    table: Float[Array, "dates 2"],
    members: Bool[Array, " dates"],
    share: Scalar,
    switching: Scalar,
    given: Bool[Array, " dates"],
    draw: Bool[Array, ""],
) -> tuple[Bool[Array, " dates"], Scalar]:
    """Which members go to the second child, drawn or else as `given`, and the log probability.

    Within a spell of the parent, the child is drawn afresh with probability `switching`.
    """
    fresh = jnp.stack([1 - share, share])
    redraw = jnp.where(jnp.append(False, members[:-1]), switching, 1.0)[:, None, None]
    inside = redraw * fresh[None, None] + (1 - redraw) * jnp.eye(2)[None]
    moves = jnp.log(jnp.where(members[:, None, None], inside, jnp.eye(2)[None, :1]))
    table = jnp.where(members[:, None], jnp.where(jnp.isnan(table), -jnp.inf, table), 0.0)
    sides = jnp.where(draw, sample_path(key, moves[0, 0], moves, table), members & given)
    dates = jnp.arange(len(sides))
    joint = moves[dates, jnp.roll(sides, 1), sides] + table[dates, sides]
    return sides > 0, (joint - filter_states(moves[0, 0], moves, table).log_predictive).sum()
