"""The shape of a volatility mixture's one-step-ahead distribution."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxregimes.models.parts.mean_equation import MeanEquation
from jaxregimes.models.volatility.dynamics import Latent
from jaxregimes.models.volatility.mixture import Components
from jaxregimes.protocol import Data


def mixture_shape(
    parts: Components, latent: Latent | None, mean: MeanEquation, data: Data
) -> tuple[Float[Array, " capacity"], Float[Array, " capacity"]]:
    """Each date's skewness and kurtosis (3 for a normal), given the draw up to the date before."""
    weights = jnp.exp(jnp.concatenate([parts.law.log_initial[None], parts.law.log_transition]))
    weights = weights[jnp.append(0, 1 + parts.path[:-1])]
    variances, inflation = jnp.exp(parts.log_variances)[None, :], jnp.ones(())
    if latent is not None:
        _, persistence, scale = latent.process
        expected = persistence * jnp.append(latent.path[0], latent.path[:-1]) + scale**2 / 2
        variances, inflation = variances * jnp.exp(expected)[:, None], jnp.exp(scale**2)
    means = -mean.residuals(
        parts.coefficients.values, data
    )  # up to a shift, which centring removes
    gaps = means - (weights * means).sum(axis=1, keepdims=True)
    second = (weights * (gaps**2 + variances)).sum(axis=1)
    third = (weights * gaps * (gaps**2 + 3 * variances)).sum(axis=1)
    fourth = (weights * (gaps**4 + 6 * gaps**2 * variances + 3 * inflation * variances**2)).sum(
        axis=1
    )
    return third / second**1.5, fourth / second**2
