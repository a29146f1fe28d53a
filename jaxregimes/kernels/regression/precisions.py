"""Regime precisions under a hierarchical gamma prior.

Bauwens, Carpantier and Dufays (2015), Appendix 1, steps 9 and 12. Empty regimes are integrated
out while the hierarchy moves, which stops them from holding it in place.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxregimes.distributions.formulas import log_gamma_function
from jaxregimes.distributions.hierarchies import PrecisionHyper
from jaxregimes.kernels.metropolis.scalar_walk import scalar_walk
from jaxregimes.kernels.numerics.variates import log_gamma, uniform_blocks

SMALLEST_LOG = -60.0  # a gamma prior of tiny shape gives empty regimes variances that overflow
_WALK_STEPS = 2


class Precisions(NamedTuple):
    shape_excess: Float[Array, ""]
    rate_excess: Float[Array, ""]
    logs: Float[Array, " states"]

    def sites(self) -> dict[str, Array]:
        return {
            "shape": self.shape_excess,
            "rate": self.rate_excess,
            "precisions": jnp.exp(self.logs),
        }


def draw_prior(key: PRNGKeyArray, hyper: PrecisionHyper, states: int) -> Precisions:
    top_key, regime_key = jax.random.split(key)
    shape, rate = jnp.exp(log_gamma(top_key, jnp.stack([1.0, hyper.rate_shape])))
    shape, rate = shape * hyper.shape_mean, rate * hyper.rate_scale
    logs = log_gamma(regime_key, jnp.full(states, hyper.shape_minimum + shape))
    return Precisions(shape, rate, logs - jnp.log(hyper.rate_minimum + rate))


def update(
    key: PRNGKeyArray,
    current: Precisions,
    occupied: Bool[Array, " states"],
    counts: Float[Array, " states"],
    squares: Float[Array, " states"],
    hyper: PrecisionHyper,
) -> Precisions:
    """Leave the posterior invariant, given each regime's count and sum of squared normal errors."""
    uniform_key, gamma_key = jax.random.split(key)
    (for_rate, _), for_shape = uniform_blocks(uniform_key, (2,), (_WALK_STEPS, 2))
    used = occupied.sum()
    log_total = jnp.where(occupied, current.logs, 0.0).sum()
    total = jnp.where(occupied, jnp.exp(current.logs), 0.0).sum()
    log_rate = jnp.log(hyper.rate_minimum + current.rate_excess)

    def log_density(log_excess: Array) -> Array:
        shape = hyper.shape_minimum + jnp.exp(log_excess)
        likelihood = used * (shape * log_rate - log_gamma_function(shape)) + shape * log_total
        return likelihood + log_excess - jnp.exp(log_excess) / hyper.shape_mean

    start = jnp.log(current.shape_excess)
    shape_excess = jnp.exp(scalar_walk(for_shape, start, log_density, 1.2))
    shape = hyper.shape_minimum + shape_excess
    shapes = jnp.concatenate([(hyper.rate_shape + used * shape)[None], shape + counts / 2])
    (rate_gamma,), regime_gammas = jnp.split(log_gamma(gamma_key, shapes), [1])

    proposal = jnp.exp(rate_gamma) / (1 / hyper.rate_scale + total)
    rate_excess = correct_rate(
        for_rate, proposal, current.rate_excess, hyper.rate_minimum, used * shape
    )
    logs = regime_gammas - jnp.log(hyper.rate_minimum + rate_excess + squares / 2)
    return Precisions(shape_excess, rate_excess, logs)


def correct_rate(
    uniform: Array, proposal: Array, current: Array, minimum: Array, power: Array
) -> Array:
    """The conjugate draw of a rate's excess is exact if the minimum is zero; this is the
    Metropolis step that makes it so otherwise. `power` is the sum of the precisions' shapes."""
    log_ratio = power * (jnp.log1p(minimum / proposal) - jnp.log1p(minimum / current))
    return jnp.where(jnp.log(uniform) < log_ratio, proposal, current)


def log_precision_prior(logs: Array, shape: Array, rate: Array) -> Array:
    """The density of the log of a gamma variate."""
    return shape * (logs + jnp.log(rate)) - rate * jnp.exp(logs) - log_gamma_function(shape)
