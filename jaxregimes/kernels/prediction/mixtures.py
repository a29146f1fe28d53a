"""What a mixture of normal or Student-t laws, one for each date, says of the value that came."""

import jax
import jax.numpy as jnp
from jax.scipy.special import erfc, logsumexp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxregimes.distributions.formulas import log_error_density, log_gamma_function, unit_errors
from jaxregimes.kernels.numerics.small import pick
from jaxregimes.kernels.numerics.splitmix import quick_key
from jaxregimes.kernels.numerics.variates import uniform_blocks
from jaxregimes.protocol import Prediction, Scalar

Table = Float[Array, "#dates #components"]
_FAR = 0.1


def predict_mixture(
    key: PRNGKeyArray,
    y: Float[Array, " dates"],
    weights: Table,
    errors: Table,
    log_variances: Table,
    degrees: Scalar | None,
) -> Prediction:
    """`errors` are y less each component's mean. It filters the components as one chain."""
    weights, errors, log_variances = jnp.broadcast_arrays(weights, errors, log_variances)
    logs = jnp.log(weights) + log_error_density(errors**2, log_variances, degrees)
    tails = error_tail(errors**2 * jnp.exp(-log_variances), degrees)

    for_choices, for_errors = uniform_blocks(quick_key(key), y.shape, (2, len(y)))
    chosen = jax.vmap(pick)(for_choices, weights)[:, None]
    error, log = (jnp.take_along_axis(t, chosen, axis=1)[:, 0] for t in (errors, log_variances))
    return Prediction(
        logsumexp(logs, axis=1),
        y - (weights * errors).sum(axis=1),
        (weights * jnp.where(errors < 0, tails, 1 - tails)).sum(axis=1),
        (weights * jnp.where(errors < 0, 1 - tails, tails)).sum(axis=1),
        y - error + jnp.exp(log / 2) * unit_errors(for_errors, degrees),
        filtered=(jax.nn.softmax(logs, axis=1),),
    )


def error_tail(squares: Array, degrees: Scalar | None) -> Array:
    """The probability beyond an error of unit variance, on its own side.

    The incomplete beta function would be a loop. Hill's (1970) series turns a Student-t value into
    a normal one instead, and far out two terms of the hypergeometric series take over.
    """
    if degrees is None:
        return erfc(jnp.sqrt(squares / 2)) / 2
    log_ratio = jnp.log1p(squares / (degrees - 2))
    y, b = (degrees - 0.5) * log_ratio, 48 * (degrees - 0.5) ** 2
    correction = (((-0.4 * y - 3.3) * y - 24) * y - 85.5) / (0.8 * y**2 + 100 + b) + y + 3
    near = erfc((1 + correction / b) * jnp.sqrt(y / 2)) / 2

    x, a = 1 / (1 + squares / (degrees - 2)), degrees / 2
    constant = log_gamma_function(a + 0.5) - log_gamma_function(a + 1) - jnp.log(4 * jnp.pi) / 2
    far = jnp.exp(constant - a * log_ratio) * (1 + x * a / (2 * a + 2))
    return jnp.where(x < _FAR, far, near)
