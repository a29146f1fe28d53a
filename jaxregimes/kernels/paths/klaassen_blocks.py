"""Klaassen's move with its blocks side by side, for a device that has few lanes to work on.

Each block keeps its last state, so the blocks' proposals are independent, and one path draw makes
them all. A block's errors are linear in those that enter it, so its log-likelihood under either
path is a quadratic form in them. Only the decisions remain to be taken in turn.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxregimes.distributions.formulas import push
from jaxregimes.kernels.numerics.recursions import UNROLL
from jaxregimes.kernels.numerics.small import product
from jaxregimes.kernels.numerics.variates import uniform_blocks
from jaxregimes.kernels.paths.arma_emissions import ARMAEmissions
from jaxregimes.kernels.paths.forward_backward import sample_path

_LOWEST_LOG = -50.0  # of an approximate likelihood, so that any path can be proposed


class _Block(NamedTuple):
    """In terms of z, which is a one and then the errors before the block, latest first."""

    constant: Float[Array, ""]  # the rest of the log of likelihood times prior over proposal
    gram: Float[Array, "1+q 1+q"]  # the weighted sum of squared errors is z' gram z
    onward: Float[Array, "1+q 1+q"]  # gives the next block's z


def move_blocks_at_once(
    key: PRNGKeyArray,
    path: Int[Array, " dates"],
    log_initial: Float[Array, " states"],
    log_transition: Float[Array, "*dates states states"],
    emissions: ARMAEmissions,
    likelihoods: Float[Array, "dates states"],
    n: Int[Array, ""] | int,
    length: int,
) -> tuple[Int[Array, " dates"], Float[Array, ""]]:
    """As `klaassen_move`, given approximate `likelihoods` that do not depend on the path."""
    (dates, states), (key, path_key) = likelihoods.shape, jax.random.split(key)
    count = -(-dates // length) + 1
    for_phase, thresholds = uniform_blocks(key, (), (count,))
    phase = jnp.minimum(for_phase * length, length - 1).astype(jnp.int32)
    block, place = jnp.divmod(jnp.arange(dates) + phase, length)
    table = jnp.maximum(jnp.log(likelihoods), _LOWEST_LOG)
    barred = (place == length - 1)[:, None] & (jnp.arange(states)[None] != path[:, None])
    proposal = sample_path(
        path_key, log_initial, log_transition, jnp.where(barred, -jnp.inf, table), n
    )

    times = jnp.arange(count * length).reshape(count, length) - phase
    both = jnp.stack([proposal, path.astype(proposal.dtype)])

    def sum_up(times: Array) -> _Block:
        return jax.vmap(lambda path: _sum_up(path, times, emissions, table, n))(both)

    accepted = _decide(jax.vmap(sum_up)(times), jnp.log(thresholds))
    moved = jnp.where(accepted[block] & (jnp.arange(dates) < n), proposal, path).astype(path.dtype)
    return moved, (accepted & (times[:, 0] < n)).sum(dtype=float) / (block[n - 1] + 1)


def _sum_up(
    path: Array, times: Array, emissions: ARMAEmissions, table: Array, n: Array | int
) -> _Block:
    live, t = (times >= 0) & (times < n), jnp.clip(times, 0, n - 1)
    residuals, weights, offsets, approximate = (
        jnp.broadcast_to(part, table.shape)[t, path[t]]
        for part in (emissions.residuals, emissions.weights, emissions.offsets, table)
    )
    ma = emissions.ma[t, path[t]] if emissions.ma.ndim == 3 else emissions.ma[path[t]]
    units = jnp.eye(1 + ma.shape[1])

    def step(earlier: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        error = row[0] * units[0] - (earlier * row[1][None]).sum(axis=1)
        return push(error, earlier), error

    rows = (jnp.where(live, residuals, 0.0), ma)
    last, errors = lax.scan(step, units[:, 1:], rows, unroll=UNROLL)
    return _Block(
        jnp.where(live, offsets - approximate, 0.0).sum(),
        product(errors.T * jnp.where(live, weights, 0.0)[None], errors),
        jnp.concatenate([units[:1], last.T]),
    )


def _decide(blocks: _Block, thresholds: Float[Array, " blocks"]) -> Array:
    """Along the second axis of `blocks`, 0 is the proposed path and 1 the current one."""

    def backward(later: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        gram, onward = row
        earlier = gram + product(onward.T, product(later, onward))
        return earlier.at[0, 0].set(0.0), later  # a constant, which would only cost precision

    def forward(z: Array, row: tuple[_Block, Array, Array]) -> tuple[Array, Array]:
        own, later, threshold = row
        after = (own.onward * z[None, None]).sum(axis=2)
        costs = (own.gram * z[None, :, None] * z[None, None]).sum(axis=(1, 2))
        costs += (later[None] * after[:, :, None] * after[:, None]).sum(axis=(1, 2))
        gains = own.constant - costs / 2
        accept = threshold < gains[0] - gains[1]
        return jnp.where(accept, after[0], after[1]), accept

    nothing, current = jnp.zeros_like(blocks.gram[0, 0]), (blocks.gram[:, 1], blocks.onward[:, 1])
    tails = lax.scan(backward, nothing, current, reverse=True, unroll=UNROLL)[1]
    return lax.scan(forward, nothing[0].at[0].set(1), (blocks, tails, thresholds), unroll=UNROLL)[1]
