"""How the split-and-merge move fits one regime of an ARMA, for each kind of chain.

A regime's values are its free coefficients, its log precision, or both in that order.
"""

import jax.numpy as jnp
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

from jaxregimes.kernels.linalg import cholesky, solve_lower, solve_upper
from jaxregimes.kernels.normal_wishart import Coefficients
from jaxregimes.kernels.regime_split import RegimeFitter
from jaxregimes.models.arma_coefficients import MeanEquation
from jaxregimes.models.gaussian_regimes import log_normal
from jaxregimes.protocol import Data, Scalar

_NEWTON_STEPS = 2
_LONGEST_STEP = 4.0  # in a coefficient's free value; tanh flattens, and a full step can overshoot


def variance_fitter(
    errors: Float[Array, " dates"], data: Data, shape: Scalar, rate: Scalar
) -> RegimeFitter:
    def refit(_: Array, dates: Array) -> tuple[Array, Array]:
        powers = dates * data.powers
        mode, root = _precision_fit(powers.sum(), (powers * errors**2).sum(), shape, rate)
        return mode[None], root[None, None]

    def log_target(values: Array, path: Array, occupied: Array) -> Array:
        logs = values[:, 0]
        fit = logs[path] - jnp.exp(logs)[path] * errors**2
        return (data.powers * fit).sum() / 2 + jnp.where(
            occupied, _log_gamma(logs, shape, rate), 0.0
        ).sum()

    return RegimeFitter(
        refit, lambda values: data.powers * log_normal(errors, values[0]), log_target
    )


def mean_fitter(
    mean: MeanEquation,
    base: Coefficients,
    data: Data,
    log_precisions: Float[Array, " dates"] | None,
    shape: Scalar,
    rate: Scalar,
) -> RegimeFitter:
    """`log_precisions` holds each date's, or is None if each regime has its own."""
    size, throughout = mean.size, jnp.zeros(data.capacity, jnp.int32)
    weights = data.powers * (1.0 if log_precisions is None else jnp.exp(log_precisions))
    base_root = cholesky(base.precision)

    def refit(start: Array, dates: Array) -> tuple[Array, Array]:
        def step(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            free, precision = carry[0][:size], jnp.ones(())
            fit = mean.geometry_throughout(free, dates * weights, data)
            if log_precisions is None:
                own, own_root = _precision_fit(
                    (dates * weights).sum(), -2 * fit.log_density, shape, rate
                )
                precision = jnp.exp(own)
            root = cholesky(precision * fit.metric + base.precision)
            pull = (base.precision * (free - base.mean)[None, :]).sum(axis=1)
            move = solve_upper(root, solve_lower(root, precision * fit.gradient - pull))
            free += move / jnp.maximum(1.0, jnp.abs(move[1:]).max(initial=0.0) / _LONGEST_STEP)
            if log_precisions is None:
                return jnp.append(free, own), jnp.pad(root, (0, 1)).at[-1, -1].set(own_root)
            return free, root

        return lax.fori_loop(0, _NEWTON_STEPS, step, (start, jnp.eye(len(start))))

    def along(values: Array, path: Array) -> Array:
        errors = mean.errors(mean.terms(values[:, :size]), path, data)
        if log_precisions is None:
            return data.powers * (values[path, -1] - jnp.exp(values[:, -1])[path] * errors**2) / 2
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
