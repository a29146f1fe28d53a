"""A deterministic filter over a latent AR(1) log variance and a chain of states, on a moving grid.

Evenly spaced nodes integrate a smooth density almost exactly while they are no further apart than
the log variance's shocks are large. Where they are, each stands for a normal, and they are drawn in
to keep the variance, as by Liu and West (2001). A date costs O(states nodes (states + nodes)).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxregimes.kernels.numerics.small import constant, pick, product, underflow_margin
from jaxregimes.kernels.numerics.variates import to_normal
from jaxregimes.kernels.volatility.log_volatility import AR1

Scalar = Float[Array, ""]

_NODES = np.linspace(-4.5, 7.0, 48)  # in the prediction's sds; a large return reaches far up
_OFF_THE_GRID = 1e-3  # the probability of an outermost node


class Grid(NamedTuple):
    """The law of one date's state and log variance. With no process, there is one node at zero."""

    weights: Float[Array, "states nodes"]
    nodes: Float[Array, " nodes"]
    width: Scalar  # the sd of the normal that a node stands for


def known(state: Int[Array, ""], log_variance: Scalar, states: int, process: AR1 | None) -> Grid:
    count = 1 if process is None else len(_NODES)
    weights = (jnp.arange(states) == state)[:, None] * jnp.full((1, count), 1 / count)
    return Grid(weights, jnp.full(count, log_variance), jnp.zeros(()))


def step(
    grid: Grid,
    process: AR1 | None,
    transition: Float[Array, "states states"],
    log_density: Callable[[Float[Array, " nodes"]], Float[Array, "states nodes"]],
) -> tuple[Grid, Scalar, Bool[Array, ""]]:
    """The next date's law given its observation, that observation's log predictive density, and
    whether to believe them: an extreme value can take the log variance beyond the grid."""
    predicted, nodes = product(transition.T, grid.weights), grid.nodes
    if process is not None:
        centres, spread = _onward(grid, process)
        mean, variance = _moments(grid.weights, centres)
        nodes = mean + jnp.sqrt(variance + spread**2) * constant(_NODES)
        kernel = jnp.exp(-(((nodes[None, :] - centres[:, None]) / spread) ** 2) / 2)
        predicted = product(predicted, kernel)
    logs = log_density(nodes)
    joint = predicted * jnp.exp(logs - logs.max())
    weights, share = joint / joint.sum(), joint.sum() / predicted.sum()
    sound, width = share > underflow_margin(share.dtype), jnp.zeros(())
    if process is not None:
        sound &= jnp.maximum(weights[:, 0].sum(), weights[:, -1].sum()) < _OFF_THE_GRID
        mean, variance = _moments(weights, nodes)
        lacking = jnp.clip((nodes[1] - nodes[0]) ** 2 - process.scale**2, 0, variance / 2)
        nodes, width = mean + jnp.sqrt(1 - lacking / variance) * (nodes - mean), jnp.sqrt(lacking)
    return Grid(weights, nodes, width), logs.max() + jnp.log(share), sound


def draw(uniforms: Float[Array, " 3"], grid: Grid) -> tuple[Int[Array, ""], Scalar]:
    """A state and a log variance."""
    for_state, for_node, for_rest = uniforms
    state = pick(for_state, grid.weights.sum(axis=1))
    node = grid.nodes[pick(for_node, grid.weights[state])]
    return state, node + grid.width * to_normal(for_rest)


def given_next(
    grid: Grid, process: AR1 | None, arrivals: Float[Array, " states"], following: Scalar
) -> Grid:
    """A filtered law, given the next date's log variance and the chances of reaching its state."""
    grid = grid._replace(weights=grid.weights * arrivals[:, None])
    if process is None:
        return grid
    centres, spread = _onward(grid, process)
    logs = -(((following - centres) / spread) ** 2) / 2
    gain = process.persistence * (grid.width / spread) ** 2
    return Grid(
        grid.weights * jnp.exp(logs - logs.max())[None],
        grid.nodes + gain * (following - centres),
        grid.width * process.scale / spread,
    )


def _onward(grid: Grid, process: AR1) -> tuple[Float[Array, " nodes"], Scalar]:
    """The mean and sd of the next log variance, from each node."""
    level, persistence, scale = process
    return level + persistence * (grid.nodes - level), jnp.hypot(persistence * grid.width, scale)


def _moments(weights: Float[Array, "states nodes"], nodes: Array) -> tuple[Scalar, Scalar]:
    shares = weights.sum(axis=0)
    mean = (shares * nodes).sum()
    return mean, (shares * (nodes - mean) ** 2).sum()
