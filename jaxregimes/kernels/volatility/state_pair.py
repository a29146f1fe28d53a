"""Move two states of a hidden Markov chain while summing over which of them holds each date.

When two states fit the data nearly alike, a long path pins down the moves between them and the
moves pin down the path, though the data allow almost any. Gibbs sweeps then crawl. This move
forgets only how the pair's dates are shared out, so each proposal costs a filter of two states.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxregimes.distributions.vector_log import vector_log
from jaxregimes.kernels.numerics.forms import Weights
from jaxregimes.kernels.numerics.recursions import tabulate
from jaxregimes.kernels.numerics.small import choose, pick
from jaxregimes.kernels.numerics.variates import log_uniform, open_uniform, to_normal
from jaxregimes.kernels.transitions.sticky_hdp import StickyHDP, row_concentrations
from jaxregimes.kernels.volatility.emissions import Emissions, Scalar

_STEPS = 10
_ODDS_STEPS = (0.1, 15.0)  # the range of a step in log odds: sparse priors have very long tails
_VALUE_STEPS = (1.0, 10.0)  # in standard errors, were the states known
_OWN_ROWS, _OTHER_ROW = 0.5, 0.2  # shares of the steps; the rest move one state's values


def move_pair(
    key: PRNGKeyArray,
    law: StickyHDP,
    values: Float[Array, "states size"],
    path: Int[Array, " dates"],
    n: Int[Array, ""] | int,
    emissions: Emissions,
) -> tuple[StickyHDP, Float[Array, "states size"], Scalar]:
    """Random walks on a pair's values, which should be of about unit scale, and on each row's odds
    of entering one of them rather than the other. Also gives the share of steps accepted.

    The path must be redrawn before it is next used.
    """
    labels, weights = jnp.arange(len(values)), jnp.exp(law.log_initial)
    uniforms = open_uniform(key, (_STEPS + 1, 7 + values.shape[1]))
    for_first, for_second, *_ = uniforms[0]  # the row of the step of zero, below
    first = pick(for_first, weights)
    second = pick(for_second, jax.nn.softmax(law.log_initial, where=labels != first))
    pair = jnp.stack([first, second])
    likelihood = pair_likelihood(law, pair, path, n)
    columns, shapes = law.log_transition[:, pair].T, row_concentrations(law)[:, pair].T
    either, spread = jnp.logaddexp(*columns), 1 / jnp.sqrt(1 + n * weights[pair].sum())

    def log_shares(odds: Array) -> Float[Array, "2 states"]:
        return jax.nn.log_sigmoid(jnp.stack([odds, -odds]))

    def log_target(odds: Array, own: Array) -> Scalar:
        logs = jnp.stack([emissions.pointwise(row) for row in own])
        prior = (shapes * log_shares(odds)).sum() + jax.vmap(emissions.log_prior)(own).sum()
        return prior + likelihood(jnp.exp(either[None] + log_shares(odds)), logs)

    def step(carry: tuple[Array, ...], row: tuple[Array, Array]) -> tuple[tuple, Array]:
        (odds, own, height), (moving, uniforms) = carry, row
        (kind, threshold, which), for_reach, for_normals = jnp.split(uniforms, [3, 5])
        on_odds, on_own = jnp.split(moving * to_normal(for_normals), [2])
        jumps = log_uniform(for_reach, *_ODDS_STEPS) * on_odds
        own_rows = (labels == first) * jumps[0] + (labels == second) * jumps[1]
        other_row = (labels == pick(which, weights)) * jumps[0]
        shift = log_uniform(for_reach[0], *_VALUE_STEPS) * spread * on_own
        on_values = kind >= _OWN_ROWS + _OTHER_ROW
        proposal = (
            odds + jnp.where(kind < _OWN_ROWS, own_rows, ~on_values * other_row),
            own + (on_values & (jnp.arange(2) == (which < 0.5)))[:, None] * shift[None],
        )
        proposed = log_target(*proposal)
        accept = jnp.log(threshold) < proposed - height
        return choose(accept, (*proposal, proposed), carry), accept

    # A first step of zero evaluates the start without compiling the target twice.
    start = (columns[0] - columns[1], values[pair], jnp.full((), -jnp.inf))
    (odds, own, _), accepted = lax.scan(step, start, (jnp.arange(_STEPS + 1) > 0, uniforms))
    moves = law.log_transition.at[:, pair].set((either[None] + log_shares(odds)).T)
    return (
        law._replace(log_transition=moves),
        values.at[pair].set(own),
        accepted[1:].mean(dtype=float),
    )


def pair_likelihood(
    law: StickyHDP, pair: Int[Array, " 2"], path: Int[Array, " dates"], n: Int[Array, ""] | int
) -> Callable[[Float[Array, "2 states"], Float[Array, "2 dates"]], Scalar]:
    """The log probability of the pair's observations and of the moves into and out of its dates,
    summed over its two states. It takes their columns of the matrix, and their log-likelihoods."""
    dates = jnp.arange(len(path))
    members = ((path == pair[0]) | (path == pair[1])) & (dates < n)
    staying = members & jnp.roll(members, -1)
    leaving = members & ~staying & (dates < n - 1)
    exits = jnp.where(leaving[None], law.log_transition[pair][:, jnp.roll(path, -1)], 0.0)

    def likelihood(entries: Array, logs: Array) -> Scalar:
        tops, within = (logs + exits).max(axis=0), entries[:, pair]
        scaled = jnp.exp(logs + exits - tops[None])

        def step(t: Array, weights: tuple[Array, Array]) -> tuple[tuple, Array]:
            one, other = weights[0] * scaled[0, t], weights[1] * scaled[1, t]
            inside = [(one * within[k, 0] + other * within[k, 1]) / (one + other) for k in (0, 1)]
            outside = [jnp.where(members[t + 1], entries[k, path[t]], 1.0) for k in (0, 1)]
            return tuple(choose(staying[t], inside, outside)), one + other

        start = tuple(jnp.where(members[0], jnp.exp(law.log_initial[pair]), 1.0))
        form = Weights(lambda *given: jnp.log(step(*given)[1]))
        totals = tabulate(step, start, n, jnp.ones_like(tops), form)[1]
        return jnp.where(members, tops + vector_log(totals), 0.0).sum()

    return likelihood
