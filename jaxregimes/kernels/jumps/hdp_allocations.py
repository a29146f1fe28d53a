"""Two ways to share out one regime's dates between it and a newcomer, for a split.

The newcomer is always the smaller part. Each way draws its dates, or else takes those `given`, and
says how probable they were. Neither may depend on `given` in any other way.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxregimes.distributions.vector_log import vector_log
from jaxregimes.kernels.numerics.forms import Finite, Weights
from jaxregimes.kernels.numerics.recursions import running_total, tabulate
from jaxregimes.kernels.numerics.small import looked_up, vectorised
from jaxregimes.kernels.numerics.variates import open_uniform
from jaxregimes.kernels.paths.chain_path import count_transitions
from jaxregimes.kernels.transitions.sticky_hdp import StickyHDP, row_concentrations

Values = Float[Array, " size"]
Dates = Bool[Array, " dates"]
Scalar = Float[Array, ""]

_UNUSED_MOVE = 0.02  # a count added to every transition, so that none is ruled out
_LARGEST_BOOST = 20.0
_BENEFIT_OF_A_FRESH_START = 1.0
_COST_OF_A_VALUE = 1.5  # roughly what a fitted value loses in log evidence to its prior's width


class RegimeFitter(NamedTuple):
    """A model's part in a split or merge. Only `log_target` has to be exact, but none of these may
    depend on the path or values being moved other than through its arguments."""

    # From a start and a set of dates: a mode, and the lower Cholesky factor of the precision there.
    refit: Callable[[Values, Dates], tuple[Values, Float[Array, "size size"]]]
    # Each date's tempered log-likelihood, were it in a regime with these values.
    pointwise: Callable[[Values], Float[Array, " dates"]]
    # The log evidence of a regime's dates before each date, and from it on, up to a constant. It is
    # approximated around the regime's values, and then, if that can mislead, around zeros. Without
    # it, no split is a cut.
    sides: Callable[[Values, Dates], Float[Array, "centres 2 dates"]] | None
    # The tempered likelihood of all regimes' values along a path, times the occupied ones' prior.
    log_target: Callable[[Float[Array, "states size"], Array, Bool[Array, " states"]], Array]
    # From a start and a new regime's dates, a guess at the log evidence that its fit overstates.
    # The default suits a few values with wide priors.
    overfit: Callable[[Values, Dates], Any] = lambda start, _: _COST_OF_A_VALUE * len(start)


class Pooled(NamedTuple):
    """The regime before a split, or after a merge."""

    values: Values
    members: Dates
    path: Int[Array, " dates"]
    parent: Int[Array, ""]  # its label
    child: Int[Array, ""]  # the label of the newcomer

    def divided(self, moved: Dates) -> Int[Array, " dates"]:
        return jnp.where(moved, self.child, self.path).astype(self.path.dtype)


class Allocation(NamedTuple):
    moved: Dates
    log_probability: Scalar
    starts: Float[Array, "2 size"]  # for fitting the rest, and the newcomer
    gain: Scalar  # a guess at the log Bayes factor of the split


def smaller_part(part: Dates, members: Dates) -> Dates:
    """`part` or the other members; of equal parts, the one that starts later."""
    larger = 2 * part.sum() + part[jnp.argmax(members)] > members.sum()
    return members & (part ^ larger)


def is_cut(part: Dates, members: Dates) -> Bool[Array, ""]:
    """Whether `part` lies wholly before or after the other members."""
    (first, last), (other_first, other_last) = _span(part), _span(members & ~part)
    return (last < other_first) | (other_last < first)


def cut(
    key: PRNGKeyArray,
    regime: Pooled,
    law: StickyHDP,
    fitter: RegimeFitter,
    given: Dates,
    draw: Bool[Array, ""],
) -> Allocation:
    """At one date, chosen by the evidence for a break there."""
    assert fitter.sides is not None
    members, dates = regime.members, jnp.arange(len(given))
    evidence = jnp.nan_to_num(fitter.sides(regime.values, members), False, -1e10, -1e10, -1e10)
    gains = evidence.max(axis=0).sum(axis=0)
    gains -= gains[0]  # which has every member on one side
    earlier = running_total(members.astype(gains.dtype)) - members
    # The longer a regime has lasted, the less its prior expects it to be left.
    scores = gains - vector_log(earlier + law.concentration)
    logs = jax.nn.log_softmax(jnp.where(members & (earlier > 0), scores, -jnp.inf))
    drawn = _pick_date(open_uniform(key, ()), jnp.exp(logs))
    date = jnp.where(draw, drawn, jnp.maximum(_span(given)[0], _span(members & ~given)[0]))
    moved = smaller_part(members & (dates >= date), members)
    afresh = evidence[-1, :, date] > evidence[0, :, date] - _BENEFIT_OF_A_FRESH_START
    starts = jnp.where(afresh[:, None], 0.0, regime.values[None])
    return Allocation(moved, logs[date], jnp.where(moved[date], starts, starts[::-1]), gains[date])


def scatter(
    key: PRNGKeyArray,
    regime: Pooled,
    law: StickyHDP,
    n: Int[Array, ""] | int,
    fitter: RegimeFitter,
    most_rounds: int,
    given: Dates,
    draw: Bool[Array, ""],
) -> Allocation:
    """Over any dates, by Jain and Neal's (2007) restricted Gibbs rounds from a random window.

    A sticky prior charges for each kind of transition that a path uses, however often. So the
    newcomer spreads only by the kinds that its window gave it, boosted in the first round.
    """
    members, pooled = regime.members, fitter.pointwise(regime.values)
    *for_window, for_rounds, for_boost, for_start = open_uniform(key, (7,))
    labels, prior = jnp.arange(len(law.log_initial)), row_concentrations(law) + _UNUSED_MOVE
    touches_child = (labels[:, None] == regime.child) | (labels[None, :] == regime.child)

    def one_round(number: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        moved, fitted, _, _ = carry
        parts = jnp.stack([members & ~moved, moved])
        fitted = lax.map(lambda row: fitter.refit(*row)[0], (fitted, parts))
        heights = lax.map(fitter.pointwise, fitted)
        counts = count_transitions(regime.divided(moved), n, len(labels))[0]
        rows = prior + counts * jnp.where(
            touches_child & (number == 0),
            _LARGEST_BOOST ** jnp.maximum(1.5 * for_boost - 0.5, 0),
            1,
        )
        odds = _odds(regime, rows / rows.sum(axis=1, keepdims=True), heights[1] - heights[0], n)
        uniforms = open_uniform(jax.random.fold_in(key, number), members.shape)
        return _follow(uniforms[None] * (1 + odds) < odds, n) & members, fitted, heights, odds

    blank = jnp.zeros((2, len(members)))
    starts = jnp.stack([regime.values, jnp.where(for_start < 0.5, 0.0, regime.values)])
    start = (_window(for_window, members, pooled), starts, blank, blank)
    rounds = 1 + (for_rounds * most_rounds).astype(jnp.int32)
    drawn, fitted, heights, odds = lax.fori_loop(0, rounds, one_round, start)

    moved = jnp.where(draw, smaller_part(drawn, members), given)
    both = jnp.stack([moved, members & ~moved])  # the rounds' newcomer may be either part
    chances = jnp.where(jnp.roll(both, 1, axis=1), odds[1][None], odds[0][None])
    by_date = jnp.where(members[None], jnp.where(both, chances, 1) / (1 + chances), 1)
    logs = vector_log(by_date).sum(axis=1)
    swapped = logs[1] > logs[0]
    gain = jnp.where(members, jnp.where(moved ^ swapped, heights[1], heights[0]) - pooled, 0).sum()
    starts = jnp.where(swapped, fitted[::-1], fitted)
    return Allocation(moved, jnp.logaddexp(*logs), starts, gain - fitter.overfit(starts[1], moved))


def _odds(regime: Pooled, matrix: Array, gains: Array, n: Array | int) -> Float[Array, "2 dates"]:
    """That each member is the newcomer's, given all gains, if the date before was not and was."""
    members, parent, child, path = regime.members, regime.parent, regime.child, regime.path
    dates = jnp.arange(len(members))
    after_member, before_member = jnp.pad(members[:-1], (1, 0)), jnp.pad(members[1:], (0, 1))
    entries = looked_up(jnp.log, matrix[:, child] / matrix[:, parent], jnp.roll(path, 1))
    exits = looked_up(jnp.log, matrix[child] / matrix[parent], jnp.roll(path, -1))
    gains = jnp.nan_to_num(gains) + jnp.where(after_member | (dates == 0), 0.0, entries)
    gains += jnp.where(before_member | (dates >= n - 1), 0, exits)
    own = vectorised(jnp.exp, jnp.clip(gains, -30, 30))
    keep, enter = matrix[parent, parent], matrix[parent, child]
    leave, remain = matrix[child, parent], matrix[child, child]

    def divisor(t: Array, later: tuple[Array, Array]) -> Array:
        return jnp.where(before_member[t], keep * later[0] + enter * later[1], later[0] + later[1])

    def backward(t: Array, later: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        onward = (leave * later[0] + remain * later[1]) / divisor(t, later)
        here = own[t] * jnp.where(before_member[t], onward, 1.0)
        return (jnp.ones(()), here), here

    form, even = Weights(lambda *given: jnp.log(divisor(*given))), (jnp.ones(()), jnp.ones(()))
    table = tabulate(backward, even, n, jnp.ones_like(own), form, reverse=True)[1]
    links = jnp.stack([enter / keep, remain / leave])[:, None]
    return table[None] * jnp.where(after_member[None], links, 1.0)


def _follow(choices: Bool[Array, "2 dates"], n: Array | int) -> Dates:
    """The sequence in which each date takes the choice that the one before selects."""

    def forward(t: Array, before: Array) -> tuple[Array, Array]:
        return (jnp.where(before, choices[1, t], choices[0, t]),) * 2

    return tabulate(forward, jnp.array(False), n, jnp.zeros_like(choices[0]), Finite(2))[1]


def _window(uniforms: list[Array], members: Dates, fit: Array) -> Dates:
    """A long run of the members, or a short one around any date or around a surprising one."""
    length, place, first, second = uniforms
    dates, (start, last) = jnp.arange(len(members)), _span(members)
    ends = start + (last + 1 - start) * (1.2 * jnp.stack([first, second]) - 0.1)
    surprise = jnp.where(members, fit, -jnp.inf).max() - fit + 1e-3
    centre = _pick_date(first, jnp.where(members, jnp.where(place < 0.6, surprise**2, 1.0), 0.0))
    short = jnp.abs(dates - centre + (10 * place % 1 - 0.5)) < 0.5 * 30**second
    return members & jnp.where(length < 0.3, (dates >= ends.min()) & (dates < ends.max()), short)


def _span(chosen: Dates) -> tuple[Array, Array]:
    dates = jnp.arange(len(chosen))
    return jnp.where(chosen, dates, len(dates)).min(), jnp.where(chosen, dates, -1).max()


def _pick_date(uniform: Scalar, weights: Float[Array, " dates"]) -> Int[Array, ""]:
    totals = running_total(weights)
    return (totals < uniform * totals[-1]).sum()
