"""Split one regime of a sticky HDP chain in two, or merge two, with the transitions integrated out.

Gibbs sweeps seldom take up a regime drawn from a wide prior, and seldom merge two near-copies. This
move, in the manner of Jain and Neal (2007), shares out a regime's dates in one of the ways of
`hdp_allocations`, and draws both parts' values from normal approximations.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxregimes.kernels.jumps import hdp_allocations
from jaxregimes.kernels.jumps.hdp_allocations import Allocation, Pooled, RegimeFitter
from jaxregimes.kernels.numerics.linalg import solve_upper
from jaxregimes.kernels.numerics.loops import forwards, put, seldom, unsigned
from jaxregimes.kernels.numerics.small import choose, membership, pick
from jaxregimes.kernels.numerics.variates import to_normal, uniform_blocks
from jaxregimes.kernels.transitions.sticky_hdp import StickyHDP, log_relabelling_odds

_WIDENING = 1.15  # of the normal approximations, whose tails are too light
_DOUBT = 3.0  # how far an allocation's guess at the log Bayes factor is distrusted


class Effort(NamedTuple):
    attempts: int
    cut_share: float  # of attempts that split at one date; the rest scatter
    most_rounds: int  # of a scatter


class Partition(NamedTuple):
    path: Int[Array, " dates"]
    values: Float[Array, "states size"]


def split_or_merge_regimes(
    key: PRNGKeyArray,
    current: Partition,
    law: StickyHDP,
    n: Int[Array, ""] | int,
    fitter: RegimeFitter,
    effort: Effort,
    exempt: Bool[Array, " dates"] | None = None,
) -> tuple[Partition, Bool[Array, ""]]:
    """Leave p(path, occupied values | weights, hyperparameters) invariant, and say whether the one
    attempt was accepted. It takes up to about 20 passes over the dates.

    The transition matrix and the empty regimes' values must be redrawn before they are next used.
    The fitter's target must hold the probability of any moves into `exempt` dates.
    """
    (path, values), (key, allocation_key) = current, jax.random.split(key)
    (for_direction, for_way), thresholds, (for_one, for_other), for_values = uniform_blocks(
        key, (2,), (2,), (2,), (3, values.shape[1])
    )
    *_, pooled_normal = normals = to_normal(for_values)
    grow, at_a_date = for_direction < 0.5, for_way < effort.cut_share
    (first_hurdle, second_hurdle), direction = jnp.log(thresholds), jnp.where(grow, 1.0, -1.0)

    held, labels = membership(path, jnp.arange(len(path)) < n, len(values)), jnp.arange(len(values))
    occupied, weights = held.any(axis=1), jax.nn.softmax(law.log_initial)
    one = unsigned(pick(for_one, occupied.astype(float)))
    partners = jnp.where(grow, weights * ~occupied, (occupied & (labels != one)).astype(float))
    other = unsigned(pick(for_other, partners))
    members = held[one] | held[other]
    given = hdp_allocations.smaller_part(held[other], members)
    parent, child = choose((given & held[one]).any(), (other, one), (one, other))
    fewer = occupied & (labels != child)

    def unchanged() -> tuple[Partition, Array]:
        return current, jnp.array(False)

    def screen() -> tuple[Partition, Array]:
        """Delayed acceptance (Christen and Fox 2005): most attempts end before the costly part."""
        pooled = lax.cond(
            grow,
            lambda: values[parent],
            lambda: _draw(*fitter.refit(values[parent], members), pooled_normal),
        )
        merged = jnp.where(members, parent, path).astype(path.dtype)
        regime = Pooled(pooled, members, merged, parent, child)

        def cut() -> Allocation:
            return hdp_allocations.cut(allocation_key, regime, law, fitter, given, grow)

        def scatter() -> Allocation:
            rounds = effort.most_rounds
            return hdp_allocations.scatter(
                allocation_key, regime, law, n, fitter, rounds, given, grow
            )

        allocation = lax.cond(at_a_date, cut, scatter) if effort.cut_share else scatter()
        divided = regime.divided(allocation.moved)
        log_ratio = log_relabelling_odds(law, divided, merged, n, parent, child, exempt)
        log_ratio += jnp.log(2 / (fewer.sum() + 1.0) * (weights * ~fewer).sum() / weights[child])
        log_ratio -= allocation.log_probability
        guess = jnp.nan_to_num(log_ratio + allocation.gain)
        guess -= jnp.clip(guess, -_DOUBT, _DOUBT)
        promising = allocation.moved.any() & (first_hurdle < direction * guess)
        return seldom(
            promising,
            lambda row: decide(*row),
            (regime, allocation, log_ratio - guess),
            unchanged(),
        )

    def decide(regime: Pooled, allocation: Allocation, log_ratio: Array) -> tuple[Partition, Array]:
        known = jnp.stack([values[parent], values[child], regime.values])
        (rest, new, _), (log_rest, log_new, log_pooled) = _propose_values(
            fitter, members, allocation, known, normals, grow
        )
        small = Partition(regime.path, put(values, parent, regime.values))
        big = Partition(
            regime.divided(allocation.moved),
            put(put(values, parent, rest), child, new),
        )
        cases = (small.values, small.path, fewer), (big.values, big.path, fewer | (labels == child))
        merged_height, divided_height = lax.map(
            lambda row: fitter.log_target(*row), jax.tree.map(lambda *x: jnp.stack(x), *cases)
        )
        log_ratio += divided_height - merged_height + log_pooled - log_rest - log_new
        accept = second_hurdle < direction * log_ratio
        return choose(accept, choose(grow, big, small), current), accept

    reversible = grow | ~at_a_date | hdp_allocations.is_cut(given, members)
    return lax.cond((partners.sum() > 0) & (members.sum() > 1) & reversible, screen, unchanged)


def _propose_values(
    fitter: RegimeFitter,
    members: Array,
    allocation: Allocation,
    known: Float[Array, "3 size"],
    normals: Float[Array, "3 size"],
    grow: Array,
) -> tuple[Float[Array, "3 size"], Float[Array, " 3"]]:
    """The values of the rest, the newcomer and both pooled, and their proposals' log densities.
    A split draws the first two. The pooled fit starts from the first, as it does in a merge."""
    dates = jnp.stack([members & ~allocation.moved, allocation.moved, members])

    def fit_one(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        three, logs = carry
        mode, root = fitter.refit(jnp.where(i < 2, allocation.starts[i], three[0]), dates[i])
        value = jnp.where(grow & (i < 2), _draw(mode, root, normals[i]), three[i])
        z = ((value - mode)[:, None] * root).sum(axis=0) / _WIDENING
        log = (jnp.log(jnp.diag(root) / _WIDENING) - (z**2 + jnp.log(2 * jnp.pi)) / 2).sum()
        return put(three, i, value), put(logs, i, log)

    return forwards(3, fit_one, (known, jnp.zeros(3)))


def _draw(mode: Array, root: Array, normal: Array) -> Array:
    return mode + _WIDENING * solve_upper(root, normal)
