"""Block Metropolis move for the regime path of an ARMA, in time linear in the series' length.

MA terms make each error depend on the whole path so far. Bauwens, Carpantier and Dufays (2015,
section 3.1) propose blocks from Klaassen's (2002) approximation, in which the lagged errors are
replaced by their expectation given the current state, and correct by Metropolis-Hastings.

Recomputing the rest of the likelihood after each block would take quadratic time. But later errors
are linear in the block's last errors, so the rest is a quadratic form in those, and one backward
pass finds it for every date.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxregimes.distributions.formulas import push
from jaxregimes.kernels.numerics.forms import Forgetful
from jaxregimes.kernels.numerics.loops import unsigned
from jaxregimes.kernels.numerics.recursions import tabulate
from jaxregimes.kernels.numerics.small import (
    looked_up,
    on_date,
    pick,
    underflow_margin,
    vector_matrix,
)
from jaxregimes.kernels.numerics.variates import open_uniform
from jaxregimes.kernels.paths.arma_emissions import ARMAEmissions
from jaxregimes.kernels.paths.klaassen_blocks import move_blocks_at_once
from jaxregimes.runtime.lanes import has_few_lanes

_RUN_IN = Forgetful(blocks=8)


class Aftermath(NamedTuple):
    """A further log density: the sum of `gains` over each change of state and the dates after it,
    `window` in all."""

    gains: Float[Array, " dates"]
    window: int


def klaassen_move(
    key: PRNGKeyArray,
    path: Int[Array, " dates"],
    log_initial: Float[Array, " states"],
    log_transition: Float[Array, "*dates states states"],
    emissions: ARMAEmissions,
    n: Int[Array, ""] | int | None = None,
    block_sizes: tuple[int, int] = (40, 150),
    aftermath: Aftermath | None = None,
) -> tuple[Int[Array, " dates"], Float[Array, ""]]:
    """Leave the exact posterior of the first `n` states invariant; also give the share of blocks
    accepted. Three passes, O(n (q states^2 + q^3)). Needs q >= 1."""
    path, log_transition, emissions = jax.tree.map(jnp.asarray, (path, log_transition, emissions))
    dates = len(path)
    n = dates if n is None else n
    shortest, longest = block_sizes
    if has_few_lanes() and aftermath is None:
        even = jnp.full(len(log_initial), 1 / len(log_initial))  # since the filter starts anywhere
        table = approximate_likelihoods(even, jnp.exp(log_transition), emissions, n)
        given = (path, jnp.asarray(log_initial), log_transition, emissions, table, n)
        return move_blocks_at_once(key, *given, max(2, (shortest + longest) // 3))
    uniforms = open_uniform(key, (dates + dates // shortest + 4,))
    for_states, for_blocks, (for_offset, for_size) = jnp.split(uniforms, [dates, len(uniforms) - 2])
    size = shortest + (for_size * (longest - shortest + 1)).astype(jnp.int32)
    shifted = jnp.arange(dates, dtype=jnp.int32) + (for_offset * size).astype(jnp.int32)
    block = shifted // size
    ends = (shifted - block * size == size - 1) | (jnp.arange(dates) == n - 1)

    current = unsigned(path)
    transition = jnp.exp(log_transition)
    likelihoods = approximate_likelihoods(jnp.exp(log_initial), transition, emissions, n)
    messages, tails = _backward(current, ends, transition, likelihoods, emissions, n)
    initial = jnp.broadcast_to(jnp.exp(log_initial), transition[..., :1, :].shape)
    all_rows = jnp.concatenate([transition, initial], axis=-2)  # the start is a last row
    reckon = None if aftermath is None else _reckoner(aftermath, current, n)
    thresholds = looked_up(jnp.log, for_blocks, block)

    def forward(t: Array, carry: tuple) -> tuple:
        # Along the first axis, 0 is the proposed path and 1 the current one.
        previous, earlier, log_ratio, reach = carry
        rows, ma = on_date(all_rows, t), on_date(emissions.ma, t)
        joint = jnp.stack([rows[previous[0]], rows[previous[1]]]) * messages[t][None, :]
        states = jnp.stack([unsigned(pick(for_states[t], joint[0])), current[t]])
        error = _at(emissions.residuals[t], states) - (_at(ma, states) * earlier).sum(1)
        earlier = push(error, earlier)
        # Likelihood times prior over proposal; the transition probabilities cancel.
        gain = _at(emissions.offsets[t], states) - _at(emissions.weights[t], states) * error**2 / 2
        gain += jnp.log(joint.sum(axis=1) / _at(messages[t], states))
        log_ratio += gain[0] - gain[1]

        curved = (tails[t, None, 1:] * earlier[:, None, :]).sum(axis=2)
        rest = (earlier * (tails[t, None, 0] - curved / 2)).sum(axis=1)
        onward = on_date(log_transition, t + 1)[:, current[t + 1]]
        rest += jnp.where(t < n - 1, _at(onward, states), 0.0)
        if reckon is not None:
            reach, now, later = reckon(t, reach, previous, states)
            log_ratio, rest = log_ratio + now[0] - now[1], rest + later
        accept = thresholds[t] < log_ratio + rest[0] - rest[1]
        winner = unsigned(~accept)
        memory = (
            jnp.where(ends[t], states[winner], states),
            jnp.where(ends[t], earlier[winner][None, :], earlier),
            jnp.where(ends[t], 0.0, log_ratio),
            None if reach is None else jnp.where(ends[t], reach[winner], reach),
        )
        return memory, (states[0], accept)

    start = (
        jnp.full(2, len(log_initial), jnp.uint32),
        jnp.zeros((2, emissions.ma.shape[-1])),
        jnp.zeros(()),
        None if aftermath is None else jnp.zeros(2, jnp.int32),
    )
    proposal, verdicts = tabulate(forward, start, n, (current, jnp.zeros(dates, bool)))[1]
    block_ends = jnp.minimum((block + 1) * size - 1 - shifted[0], n - 1)
    moved = jnp.where(verdicts[unsigned(block_ends)], proposal, current).astype(path.dtype)
    return moved, (verdicts & ends).sum(dtype=float) / (block[n - 1] + 1)


def _reckoner(aftermath: Aftermath, current: Array, n: Array | int) -> Callable:
    """Tracks, for both paths, the first date that their changes so far do not reach. Gives this
    date's gain, and that of later dates up to the current path's next change but one."""
    dates = jnp.arange(len(current), dtype=jnp.int32)
    totals = jnp.append(0.0, jnp.cumsum(jnp.where(dates < n, aftermath.gains, 0.0)))
    changes = jnp.where(current != jnp.roll(current, 1), dates, len(dates))
    upcoming = jnp.pad(lax.cummin(changes, reverse=True), (0, 2), constant_values=len(dates))

    def reckon(t: Array, reach: Array, previous: Array, states: Array) -> tuple[Array, ...]:
        reach = jnp.where((t > 0) & (states != previous), dates[t] + aftermath.window, reach)
        last = jnp.where(states != current[t + 1], dates[t] + 1 + aftermath.window, reach)
        later = totals[jnp.clip(last, dates[t] + 1, upcoming[t + 2])] - totals[t + 1]
        return reach, jnp.where(t < reach, aftermath.gains[t], 0.0), later

    return reckon


def _at(table: Array, states: Array) -> Array:
    """Two rows of a table. Slices fuse where a gather does not; a table of one row repeats it."""
    return jnp.stack([lax.dynamic_index_in_dim(table, s, keepdims=False) for s in states])


def approximate_likelihoods(
    initial: Array, transition: Array, emissions: ARMAEmissions, n: Array | int
) -> Array:
    """Klaassen's filter (Appendix 2 of the paper); each row is scaled to a maximum of one."""
    margin = underflow_margin(transition.dtype)

    def step(t: Array, memory: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        predicted, expected = memory
        error = emissions.residuals[t] - (on_date(emissions.ma, t) * expected).sum(axis=1)
        log_likelihood = emissions.offsets[t] - emissions.weights[t] * error**2 / 2
        likelihood = jnp.exp(log_likelihood - log_likelihood.max())
        joint = predicted * likelihood + margin
        filtered = joint / joint.sum()
        predicted = vector_matrix(filtered, on_date(transition, t + 1))
        carried = (filtered[:, None] * push(error, expected)).T
        expected = jax.vmap(vector_matrix, (0, None), 1)(carried, on_date(transition, t + 1))
        return (predicted, expected / (predicted[:, None] + margin)), likelihood

    start = (initial, jnp.zeros_like(on_date(emissions.ma, 0)))
    return tabulate(step, start, n, jnp.zeros_like(emissions.residuals), _RUN_IN)[1]


def _backward(
    path: Array,
    ends: Array,
    transition: Array,
    likelihoods: Array,
    emissions: ARMAEmissions,
    n: Array | int,
) -> tuple[Array, Array]:
    """Per date: the proposal's weight on each state, and the log-likelihood of all later dates
    as b . x - x' A x / 2 in the latest errors x, with b stacked on top of A."""
    margin, q = underflow_margin(transition.dtype), emissions.ma.shape[-1]
    all_arrivals, first, shift = transition.mT, jnp.eye(q)[0], jnp.eye(q, k=-1)

    def step(t: Array, memory: tuple[Array, Array]) -> tuple[tuple, tuple]:
        later, tail = memory
        arrivals = on_date(all_arrivals, t + 1)
        onward = jnp.where(ends[t], arrivals[path[t + 1]], vector_matrix(later, arrivals))
        message = likelihoods[t] * jnp.where(t == n - 1, 1.0, onward) + margin
        message /= message.sum()

        state = path[t]
        weight = lax.dynamic_index_in_dim(emissions.weights[t], state, keepdims=False)
        companion = shift - first[:, None] * on_date(emissions.ma, t)[state][None, :]
        curvature = tail[1:] + weight * first[:, None] * first[None, :]
        slope = tail[0] - curvature[0] * emissions.residuals[t, state]
        left = jnp.concatenate(
            [slope[None, :], (companion[:, :, None] * curvature[:, None]).sum(0)]
        )
        earlier_tail = (left[:, :, None] * companion[None]).sum(axis=1)
        return (message, earlier_tail), (message, tail)

    blank = (jnp.zeros_like(likelihoods), jnp.zeros((len(path), q + 1, q)))
    return tabulate(step, (likelihoods[0], blank[1][0]), n, blank, reverse=True)[1]
