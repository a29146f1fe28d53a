"""How the split-and-merge move fits one regime of an ARMA, for each kind of chain.

A regime's values are its free coefficients, its log precision, or both in that order.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

from jaxregimes.distributions.volatility import log_error_density
from jaxregimes.kernels.linalg import cholesky, solve_lower, solve_upper
from jaxregimes.kernels.manifold_mala import Geometry
from jaxregimes.kernels.normal_wishart import Coefficients
from jaxregimes.kernels.regime_split import RegimeFitter
from jaxregimes.models.arma_coefficients import MeanEquation
from jaxregimes.protocol import Data, Scalar

_NEWTON_STEPS = 2
_REWEIGHTINGS = 5
_LONGEST_STEP = 4.0  # in a coefficient's free value; tanh flattens, and a full step can overshoot


def variance_fitter(
    errors: Float[Array, " dates"], data: Data, shape: Scalar, rate: Scalar, degrees: Scalar | None
) -> RegimeFitter:
    """With any Student-t scales integrated out. Given them, a regime that holds a few outliers
    could never be merged away in favour of the tails."""

    def refit(start: Array, dates: Array) -> tuple[Array, Array]:
        powers, mode = dates * data.powers, start[0]
        for _ in range(1 if degrees is None else _REWEIGHTINGS):
            squares = errors**2
            if degrees is not None:
                squares *= (degrees + 1) / (degrees - 2 + squares * jnp.exp(mode))
            mode, root = _precision_fit(powers.sum(), (powers * squares).sum(), shape, rate)
        if degrees is not None:
            root = jnp.sqrt(shape + powers.sum() / 2 * degrees / (degrees + 3))
        return mode[None], root[None, None]

    def pointwise(logs: Array) -> Array:
        return data.powers * log_error_density(errors**2, -logs, degrees)

    def log_target(values: Array, path: Array, occupied: Array) -> Array:
        priors = jnp.where(occupied, _log_gamma(values[:, 0], shape, rate), 0.0)
        return pointwise(values[path, 0]).sum() + priors.sum()

    return RegimeFitter(refit, lambda values: pointwise(values[0]), log_target)


def mean_fitter(
    mean: MeanEquation,
    base: Coefficients,
    columns: np.ndarray,
    others: Float[Array, "dates size"],
    data: Data,
    log_precisions: Float[Array, " dates"] | None,
    shape: Scalar,
    rate: Scalar,
) -> RegimeFitter:
    """For a chain that drives these `columns` of the terms, while the `others` stay as they are.

    `log_precisions` holds each date's, or is None if each regime has its own.
    """
    size, throughout = len(columns), jnp.zeros(data.capacity, jnp.int32)
    weights = data.weights * (1.0 if log_precisions is None else jnp.exp(log_precisions))
    owned, whole = np.isin(np.arange(mean.size), columns)[None, :], size == mean.size

    def widen(free: Array) -> Array:
        return free if whole else free[..., np.maximum(np.cumsum(owned) - 1, 0)]

    def geometry(free: Array, weights: Array) -> Geometry:
        if whole:
            return mean.geometry(free, weights, data)
        height, gradient, metric = mean.geometry(widen(free), weights, data, owned, others)
        return Geometry(height, gradient[columns], metric[columns][:, columns])

    base_root = cholesky(base.precision)
    bounded = ((columns > 0) & (columns <= mean.p)) | (columns >= mean.width)

    def refit(start: Array, dates: Array) -> tuple[Array, Array]:
        def step(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            free, precision = carry[0][:size], jnp.ones(())
            fit = geometry(free, dates * weights)
            if log_precisions is None:
                own, own_root = _precision_fit(
                    (dates * data.powers).sum(), -2 * fit.log_density, shape, rate
                )
                precision = jnp.exp(own)
            root = cholesky(precision * fit.metric + base.precision)
            pull = (base.precision * (free - base.mean)[None, :]).sum(axis=1)
            move = solve_upper(root, solve_lower(root, precision * fit.gradient - pull))
            free += move / jnp.maximum(1.0, jnp.abs(move * bounded).max() / _LONGEST_STEP)
            if log_precisions is None:
                return jnp.append(free, own), jnp.pad(root, (0, 1)).at[-1, -1].set(own_root)
            return free, root

        return lax.fori_loop(0, _NEWTON_STEPS, step, (start, jnp.eye(len(start))))

    def along(values: Array, path: Array) -> Array:
        rows = mean.terms(widen(values[:, :size]))[path]
        errors = mean.errors(rows if whole else jnp.where(owned, rows, others), data)
        if log_precisions is None:
            squares = weights * jnp.exp(values[:, -1])[path] * errors**2
            return (data.powers * values[path, -1] - squares) / 2
        return -weights * errors**2 / 2

    def log_target(values: Array, path: Array, occupied: Array) -> Array:
        z = ((values[:, :size] - base.mean[None, :])[:, :, None] * base_root[None]).sum(axis=1)
        priors = jnp.log(jnp.diag(base_root)).sum() - (z**2 + jnp.log(2 * jnp.pi)).sum(axis=1) / 2
        if log_precisions is None:
            priors += _log_gamma(values[:, -1], shape, rate)
        return along(values, path).sum() + jnp.where(occupied, priors, 0.0).sum()

    return RegimeFitter(refit, lambda values: along(values[None], throughout), log_target)


def _precision_fit(
    count: Array, squares: Array, shape: Scalar, rate: Scalar
) -> tuple[Array, Array]:
    """The mode of a log precision's posterior, and the root of the curvature there."""
    return jnp.log((shape + count / 2) / (rate + squares / 2)), jnp.sqrt(shape + count / 2)


def _log_gamma(logs: Array, shape: Scalar, rate: Scalar) -> Array:
    return shape * (logs + jnp.log(rate)) - rate * jnp.exp(logs) - gammaln(shape)
