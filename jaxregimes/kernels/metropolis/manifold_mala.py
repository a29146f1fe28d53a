"""Simplified manifold MALA (Girolami and Calderhead 2011)."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxregimes.kernels.numerics.linalg import cholesky, solve_lower, solve_upper
from jaxregimes.kernels.numerics.small import choose
from jaxregimes.kernels.numerics.variates import open_uniform, to_normal


class Geometry(NamedTuple):
    log_density: Float[Array, ""]
    gradient: Float[Array, " size"]
    metric: Float[Array, "size size"]  # positive definite


class _Point(NamedTuple):
    position: Array
    log_density: Array
    root: Array
    whitened_gradient: Array


def manifold_mala(
    key: PRNGKeyArray,
    position: Float[Array, " size"],
    geometry: Callable[[Float[Array, " size"]], Geometry],
    step_size: Float[Array, ""] | float,
    steps: int = 1,
) -> tuple[Float[Array, " size"], Float[Array, ""]]:
    """Leave the density invariant, in `steps` + 1 evaluations; also give the mean acceptance.

    The proposal is eq. (33) of Bauwens, Carpantier and Dufays (2015).
    """

    def evaluate(at: Array) -> _Point:
        log_density, gradient, metric = geometry(at)
        root = cholesky(metric)
        return _Point(at, log_density, root, solve_lower(root, gradient))

    def log_proposal(origin: _Point, target: _Point) -> Array:
        whitened = ((target.position - origin.position)[:, None] * origin.root).sum(axis=0)
        noise = whitened / step_size - step_size / 2 * origin.whitened_gradient
        return (jnp.log(jnp.diag(origin.root)) - noise**2 / 2).sum()

    def step(current: _Point, row: tuple[Array, Array]) -> tuple[_Point, Array]:
        moving, uniforms = row
        (threshold,), for_noise = jnp.split(uniforms, [1])
        shift = step_size * (step_size / 2 * current.whitened_gradient + to_normal(for_noise))
        proposal = evaluate(
            current.position + jnp.where(moving, solve_upper(current.root, shift), 0)
        )
        log_ratio = proposal.log_density - current.log_density
        log_ratio += log_proposal(proposal, current) - log_proposal(current, proposal)
        chance = jnp.where(jnp.isnan(log_ratio), 0.0, jnp.exp(jnp.minimum(log_ratio, 0.0)))
        return choose(~moving | (threshold < chance), proposal, current), chance

    # A first step of zero, always taken, evaluates the start without compiling the density twice.
    blank = _Point(position, jnp.zeros(()), jnp.eye(len(position)), jnp.zeros_like(position))
    rows = (jnp.arange(steps + 1) > 0, open_uniform(key, (steps + 1, len(position) + 1)))
    last, chances = lax.scan(step, blank, rows)
    return last.position, chances[1:].mean()
