"""Split one regime of a sticky HDP chain in two, or merge two, with the transitions integrated out.

Gibbs sweeps seldom take up a regime drawn from a wide prior, and seldom merge two near-copies. This
move, in the manner of Jain and Neal (2007), fits a newcomer to a random window, shares out the
dates between it and the rest by a two-state chain, and refits both.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxregimes.kernels.linalg import solve_upper
from jaxregimes.kernels.small import choose, membership, pick
from jaxregimes.kernels.sticky_hdp import StickyHDP, log_relabelling_odds
from jaxregimes.kernels.variates import open_uniform, to_normal

Values = Float[Array, " size"]
_WIDENING = 1.15  # of the normal approximations, whose tails are too light


class RegimeFitter(NamedTuple):
    """A model's part in the move. Only `log_target` has to be exact, but none of the three may
    depend on the path or values being moved other than through its arguments."""

    # From a start and a set of dates: a mode, and the lower Cholesky factor of the precision there.
    refit: Callable[[Values, Bool[Array, " dates"]], tuple[Values, Float[Array, "size size"]]]
    # Each date's tempered log-likelihood, were it in a regime with these values.
    pointwise: Callable[[Values], Float[Array, " dates"]]
    # The tempered likelihood of all regimes' values along a path, times the occupied ones' prior.
    log_target: Callable[[Float[Array, "states size"], Array, Bool[Array, " states"]], Array]


def split_or_merge_regime(
    key: PRNGKeyArray,
    path: Int[Array, " dates"],
    values: Float[Array, "states size"],
    law: StickyHDP,
    n: Int[Array, ""] | int,
    fitter: RegimeFitter,
    exempt: Bool[Array, " dates"] | None = None,
) -> tuple[Int[Array, " dates"], Float[Array, "states size"], Bool[Array, ""]]:
    """Leave p(path, occupied values | weights, hyperparameters) invariant, in about 12 passes.

    The transition matrix and the empty regimes' values must be redrawn before they are next used.
    The fitter's target must hold the probability of any moves into `exempt` dates.
    """
    (states, size), dates = values.shape, len(path)
    uniforms = open_uniform(key, (dates + 3 * size + 8,))
    normals = to_normal(uniforms[dates : dates + 3 * size]).reshape(3, size)
    grow, first, second, threshold, *for_launch = uniforms[-8:]
    grow, observed, labels = grow < 0.5, jnp.arange(dates) < n, jnp.arange(states)
    occupied = membership(path, observed, states).any(axis=1)
    weights = jax.nn.softmax(law.log_initial)
    parent = pick(first, occupied.astype(float))
    partners = jnp.where(grow, weights * ~occupied, (occupied & (labels != parent)).astype(float))
    child = pick(second, partners)
    members = observed & ((path == parent) | (path == child))

    def draw(mode: Array, root: Array, normal: Array) -> Array:
        return mode + _WIDENING * solve_upper(root, normal)

    def log_density(at: Array, mode: Array, root: Array) -> Array:
        z = ((at - mode)[:, None] * root).sum(axis=0) / _WIDENING
        return (jnp.log(jnp.diag(root) / _WIDENING) - (z**2 + jnp.log(2 * jnp.pi)) / 2).sum()

    def refit_pair(starts: Array, chosen: Array) -> tuple[Array, Array]:
        return lax.map(
            lambda row: fitter.refit(*row), (starts, jnp.stack([members & ~chosen, chosen]))
        )

    def attempt() -> tuple[Array, Array, Array]:
        pooled = lax.cond(
            grow,
            lambda: values[parent],
            lambda: draw(*fitter.refit(values[parent], members), normals[0]),
        )
        window = _window(for_launch[:3], members, fitter.pointwise(pooled))
        launch = refit_pair(jnp.stack([pooled, pooled]), window)[0]
        rest, newcomer = lax.map(fitter.pointwise, launch)
        switching = jnp.minimum(0.5 * 40 ** for_launch[3] / members.sum(), 0.3)
        given = members & (path == child)
        moved, log_allocation = _allocate(
            uniforms[:dates], members, newcomer - rest, switching, n, given, grow
        )
        modes, roots = refit_pair(launch, moved)
        pair = jnp.where(
            grow,
            jax.vmap(draw)(modes, roots, normals[1:]),
            jnp.stack([values[parent], values[child]]),
        )

        merged = jnp.where(members, parent, path).astype(path.dtype)
        divided = jnp.where(moved, child, merged).astype(path.dtype)
        fewer = occupied & (labels != child)
        small = (values.at[parent].set(pooled), merged, fewer)
        big = (
            values.at[parent].set(pair[0]).at[child].set(pair[1]),
            divided,
            fewer | (labels == child),
        )
        heights = lax.map(
            lambda row: fitter.log_target(*row), jax.tree.map(lambda *x: jnp.stack(x), small, big)
        )
        log_split = log_allocation + jax.vmap(log_density)(pair, modes, roots).sum()
        log_split += jnp.log(weights[child] / (weights * ~fewer).sum())
        log_merge = log_density(pooled, *fitter.refit(pair[0], members)) - jnp.log(
            fewer.sum() + 1.0
        )
        log_ratio = heights[1] - heights[0] + log_merge - log_split
        log_ratio += log_relabelling_odds(law, divided, merged, n, parent, child, exempt)
        both = moved.any() & (members & ~moved).any()
        accept = both & (jnp.log(threshold) < jnp.where(grow, log_ratio, -log_ratio))
        new_values, new_path, _ = choose(grow, big, small)
        return *choose(accept, (new_path, new_values), (path, values)), accept

    return lax.cond(partners.sum() > 0, attempt, lambda: (path, values, jnp.array(False)))


def _window(uniforms: list[Array], members: Array, fit: Array) -> Bool[Array, " dates"]:
    """A long run of the members, often reaching an end, or a short one around a surprising date."""
    kind, first, second = uniforms
    dates = jnp.arange(len(members))
    start, stop = (
        jnp.where(members, dates, len(dates)).min(),
        jnp.where(members, dates, 0).max() + 1,
    )
    ends = start + (stop - start) * (1.5 * jnp.stack([first, second]) - 0.25)
    surprise = jnp.where(members, jnp.where(members, fit, -jnp.inf).max() - fit + 1e-3, 0.0)
    centre = jnp.argmax(_running_total(surprise**2) >= first * (surprise**2).sum())
    short = jnp.abs(dates - centre) < 0.5 * 30**second
    return members & jnp.where(kind < 0.7, (dates >= ends.min()) & (dates < ends.max()), short)


def _running_total(terms: Array) -> Array:
    return lax.scan(lambda total, term: (total + term,) * 2, jnp.zeros(()), terms)[1]


def _allocate(
    uniforms: Array,
    members: Array,
    gains: Array,
    switching: Array,
    n: Array | int,
    given: Array,
    draw: Array,
) -> tuple[Bool[Array, " dates"], Array]:
    """The newcomer's dates, drawn or else `given`, and their log probability under a two-state
    chain over the members that switches with this probability."""
    odds = jnp.exp(jnp.clip(jnp.nan_to_num(gains), -30, 30))

    def backward(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        (later, table), t = carry, n - 1 - i
        onward = (switching + (1 - switching) * later) / (1 - switching + switching * later)
        here = jnp.where(members[t], odds[t] * onward, later)
        return here, table.at[t].set(here)

    table = lax.fori_loop(0, n, backward, (jnp.ones(()), odds))[1]

    def forward(t: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        prior, moved, chances = carry
        inside, outside = prior * table[t], 1 - prior
        taken = jnp.where(draw, uniforms[t] * (inside + outside) < inside, given[t])
        chance = jnp.where(taken, inside, outside) / (inside + outside)
        prior = jnp.where(members[t], jnp.where(taken, 1 - switching, switching), prior)
        return prior, moved.at[t].set(taken), chances.at[t].set(chance)

    _, moved, chances = lax.fori_loop(0, n, forward, (jnp.full((), 0.5), given, odds))
    return moved & members, jnp.where(members, jnp.log(chances), 0.0).sum()
