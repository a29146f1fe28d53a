"""The errors of an ARMA along a given path, and their Gauss-Newton derivatives."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxregimes.distributions.arma import push
from jaxregimes.kernels.manifold_mala import Geometry


def arma_errors(
    residuals: Float[Array, " dates"], ma: Float[Array, "dates q"], n: Int[Array, ""] | int
) -> Float[Array, " dates"]:
    """Take the MA terms out of the first `n` residuals from the autoregression."""
    if ma.shape[1] == 0:
        return residuals

    def step(t: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        earlier, errors = carry
        error = residuals[t] - (ma[t] * earlier).sum()
        return push(error, earlier), errors.at[t].set(error)

    return lax.fori_loop(0, n, step, (jnp.zeros_like(ma[0]), jnp.zeros_like(residuals)))[1]


def latest_errors(errors: Float[Array, " dates"], n: Int[Array, ""], q: int) -> Float[Array, " q"]:
    """The `q` errors before date `n`, latest first; those before the sample are zero."""
    dates = n - 1 - jnp.arange(q)
    return jnp.where(dates >= 0, errors[dates], 0.0)


def regime_geometry(
    coefficients: Float[Array, " size"],
    inside: Bool[Array, " dates"],
    y: Float[Array, " dates"],
    regressors: Float[Array, "dates size-q"],
    residuals: Float[Array, " dates"],
    ma: Float[Array, "dates q"],
    weights: Float[Array, " dates"],
    n: Int[Array, ""] | int,
) -> Geometry:
    """-sum(weights * errors^2) / 2 as a function of the coefficients in force on `inside` dates.

    `residuals` and `ma` describe the other dates, whose errors move too, through the MA terms.
    `weights` must be zero from `n` on. One pass, O(n size^2).
    """
    q, width = ma.shape[1], regressors.shape[1]
    own = y - (regressors * coefficients[None, :width]).sum(axis=1)
    residuals = jnp.where(inside, own, residuals)
    # Column 0 is the error and the others minus its derivatives: all obey the same recursion.
    inputs = jnp.concatenate([residuals[:, None], jnp.where(inside[:, None], regressors, 0.0)], 1)
    if q == 0:
        gram = (weights[:, None, None] * inputs[:, :, None] * inputs[:, None, :]).sum(axis=0)
    else:
        ma = jnp.where(inside[:, None], coefficients[None, width:], ma)

        def step(t: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            earlier, gram = carry
            direct = jnp.concatenate([inputs[t], jnp.where(inside[t], earlier[0], 0.0)])
            row = direct - (earlier * ma[t][None, :]).sum(axis=1)
            return push(row, earlier), gram + weights[t] * row[:, None] * row[None, :]

        size = 1 + width + q
        gram = lax.fori_loop(0, n, step, (jnp.zeros((size, q)), jnp.zeros((size, size))))[1]
    return Geometry(-gram[0, 0] / 2, gram[0, 1:], gram[1:, 1:])
