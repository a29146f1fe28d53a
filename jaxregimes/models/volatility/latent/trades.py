"""Moves that trade the latent log variance against the states' variances, since the data see only
their product."""

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxregimes.distributions.formulas import log_error_density
from jaxregimes.distributions.hierarchies import PrecisionHyper
from jaxregimes.kernels.metropolis.scalar_walk import scalar_walk
from jaxregimes.kernels.numerics.small import pick
from jaxregimes.kernels.numerics.variates import open_uniform, uniform_blocks
from jaxregimes.kernels.regression.conjugate import totals_by_state
from jaxregimes.kernels.regression.precisions import SMALLEST_LOG, Precisions, log_precision_prior
from jaxregimes.kernels.volatility.log_volatility import level_likelihood, response
from jaxregimes.models.volatility.latent.prior import VolatilityHyper
from jaxregimes.models.volatility.latent.state import VolatilityState
from jaxregimes.protocol import Data

_WALK_STEPS = 3


def trade_level(
    key: PRNGKeyArray, state: VolatilityState, data: Data, top: PrecisionHyper
) -> VolatilityState:
    """Raise the latent log variance and lower every state's by one amount, which no data see."""
    latent, now = state.latent, state.components.precisions
    slope, information = level_likelihood(latent.process, latent.path, data.observed)
    shape, total = top.shape_minimum + now.shape_excess, jnp.exp(now.logs).sum()

    def log_density(amount: Array) -> Array:
        excess = now.rate_excess * jnp.exp(-amount)
        rate = (top.rate_minimum + excess) * jnp.exp(amount)
        states = len(now.logs) * shape * jnp.log(rate) - rate * total
        return (
            states
            - top.rate_shape * amount
            - excess / top.rate_scale
            - amount * (slope + information * amount / 2)
        )

    spread = 2 / jnp.sqrt(information + top.rate_shape)
    amount = scalar_walk(open_uniform(key, (_WALK_STEPS, 2)), jnp.zeros(()), log_density, spread)
    moved = Precisions(now.shape_excess, now.rate_excess * jnp.exp(-amount), now.logs + amount)
    return _with(state, latent.path + amount, moved)


def trade_state(
    key: PRNGKeyArray,
    state: VolatilityState,
    squares: Float[Array, " capacity"],
    data: Data,
    hyper: VolatilityHyper,
    boosts: Array | float = 0.0,
) -> VolatilityState:
    """Lower one state's variance, while the latent log variance rises as far as it is expected to.
    A state that lasts is otherwise held in place by it."""
    latent, path, now = state.latent, state.path, state.components.precisions
    for_state, for_walk = uniform_blocks(key, (), (_WALK_STEPS, 2))
    chosen = pick(
        for_state, jnp.sqrt(totals_by_state(data.observed * 1.0, path, data.n, len(now.logs)))
    )
    own, curvature = (path == chosen).astype(float), data.powers / 2
    direction = response(latent.process, curvature, own, data.n)
    shape = hyper.precisions.shape_minimum + now.shape_excess
    rate = hyper.precisions.rate_minimum + now.rate_excess

    def log_density(amount: Array) -> Array:
        log, moved = now.logs[chosen] + amount, latent.path + amount * direction
        logs = boosts + moved - jnp.maximum(now.logs[path] + amount * own, SMALLEST_LOG)
        fit = data.powers * log_error_density(squares, logs, None, hyper.units.rounding)
        return (
            jnp.where(data.observed, fit, 0.0).sum()
            + latent.process.log_density(moved, data.observed)
            + log_precision_prior(log, shape, rate)
        )

    spread = 2 / jnp.sqrt((curvature * own * (1 - direction)).sum() + shape)
    amount = scalar_walk(for_walk, jnp.zeros(()), log_density, spread)
    moved = now._replace(logs=now.logs.at[chosen].add(amount))
    return _with(state, latent.path + amount * direction, moved)


def _with(state: VolatilityState, path: Array, precisions: Precisions) -> VolatilityState:
    parts = state.components._replace(precisions=precisions)
    return state._replace(latent=state.latent._replace(path=path), components=parts)
