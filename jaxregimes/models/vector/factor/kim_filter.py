"""Kim's (1994) filter for the factor and its regime, which is a close approximation.

After each date the factor is taken to be normal given that date's regime. Student-t errors get the
weights of a variational fit (Agamennoni, Nieto and Nebot 2012), and the density is its lower bound.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import logsumexp
from jaxtyping import Array, Bool, Float

from jaxregimes.kernels.numerics.recursions import tabulate
from jaxregimes.kernels.numerics.small import underflow_margin, vector_matrix
from jaxregimes.models.vector.factor.state import FactorState, log_kernel
from jaxregimes.models.vector.factor.sweep import equations
from jaxregimes.models.vector.panel import Table
from jaxregimes.protocol import Count, Scalar

_REWEIGHTINGS = 6


class Normal(NamedTuple):
    """Of a window of the factor, latest first."""

    mean: Float[Array, "*batch window"]
    covariance: Float[Array, "*batch window window"]

    def moments(self, loadings: Float[Array, "rows window"]) -> tuple[Array, Array]:
        spread = loadings[:, :, None] * self.covariance[None] * loadings[:, None, :]
        return vector_matrix(self.mean, loadings.T), spread.sum(axis=(1, 2))


class Filtered(NamedTuple):
    """Pairs are of the last date's regime and this one's."""

    log_density: Float[Array, " dates"]
    regimes: Float[Array, "dates states"]  # given this date too
    weights: Float[Array, "dates pairs"]  # and these three given only the dates before
    errors: Float[Array, "dates pairs columns"]
    variances: Float[Array, "dates pairs columns"]


def kim_filter(
    state: FactorState, z: Table, absent: Bool[Array, "dates columns"], n: Count
) -> Filtered:
    """O(n states^2 columns window^2). A missing value counts only in the lags of later ones."""
    loadings, targets = equations(state, z)
    (rows, window), states, degrees = loadings.shape, len(state.intercepts), state.degrees
    onward = jnp.eye(window, k=-1).at[0, :-1].set(-loadings[0, 1:])
    precisions, newest = jnp.append(1.0, state.precisions), jnp.eye(window)[0]
    inflation = 1.0 if degrees is None else degrees / (degrees - 2)

    def pair(t: Array, last: Normal, intercept: Scalar) -> tuple[Normal, Scalar, Array, Array]:
        mean = vector_matrix(last.mean, onward.T) + intercept * newest
        carried = (
            onward[:, None, :, None] * onward[None, :, None, :] * last.covariance[None, None]
        ).sum((2, 3))
        wanted, known = jnp.append(intercept, targets[t]), jnp.append(True, ~absent[t])

        def predicted(variance: Array | float) -> Normal:
            return Normal(mean, carried + variance * jnp.outer(newest, newest))

        def given(weights: Array) -> tuple[Normal, Scalar, Array]:
            noise = 1 / (weights * precisions)
            seen = (loadings[1:], wanted[1:], noise[1:], known[1:])
            now, logs = lax.scan(_update, predicted(noise[0]), seen)
            centres, variances = now.moments(loadings)
            squares = ((wanted - centres) ** 2 + variances) * precisions
            return now, logs.sum(), squares

        weights = jnp.ones(rows)
        if degrees is not None:
            weights = lax.fori_loop(
                0, _REWEIGHTINGS, lambda _, w: (degrees + 1) / (degrees + given(w)[2]), weights
            )
        now, log, _ = given(weights)
        if degrees is not None:  # each t density is above the normal kernel that touches it here
            touch = (degrees + 1) / weights - degrees
            normal = log_kernel(weights * touch, None) + jnp.log(weights) / 2
            log += jnp.where(known, log_kernel(touch, degrees) - normal, 0.0).sum()
        centres, variances = predicted(inflation).moments(loadings[1:])
        return now, log, targets[t] - centres, variances + inflation / state.precisions

    def step(t: Array, memory: tuple[Array, Normal]) -> tuple[tuple, Filtered]:
        shares, last = memory
        pairs = jax.vmap(jax.vmap(pair, (None, None, 0)), (None, 0, None))
        now, logs, errors, variances = pairs(t, last, state.intercepts)
        prior = shares[:, None] * jnp.exp(state.law.log_transition)
        total = logsumexp(joint := jnp.log(prior) + logs)
        joint = jnp.exp(joint - total) + underflow_margin(total.dtype)
        origins = joint / joint.sum(axis=0, keepdims=True)
        mean = (origins[:, :, None] * now.mean).sum(axis=0)
        gaps = now.mean - mean[None]
        spread = now.covariance + gaps[..., :, None] * gaps[..., None, :]
        merged = Normal(mean, (origins[:, :, None, None] * spread).sum(axis=0))
        by_pair = (part.reshape(states**2, -1) for part in (errors, variances))
        return (joint.sum(0), merged), Filtered(total, joint.sum(0), prior.ravel(), *by_pair)

    zeros = Normal(jnp.zeros((states, window)), jnp.zeros((states, window, window)))
    start = (jnp.exp(state.law.log_initial), zeros)  # which is stationary, so a step leaves it so
    shapes = jax.eval_shape(step, jnp.uint32(0), start)[1]
    blank = jax.tree.map(lambda row: jnp.ones((len(z), *row.shape)), shapes)
    return tabulate(step, start, n, blank)[1]


def _update(now: Normal, seen: tuple[Array, ...]) -> tuple[Normal, Scalar]:
    loading, target, noise, known = seen
    shared = vector_matrix(loading, now.covariance)
    error, variance = target - (loading * now.mean).sum(), (loading * shared).sum() + noise
    gain = known * shared / variance
    log = log_kernel(error**2 / variance, None) - jnp.log(variance) / 2
    later = Normal(now.mean + gain * error, now.covariance - jnp.outer(gain, shared))
    return later, jnp.where(known, log, 0.0)
