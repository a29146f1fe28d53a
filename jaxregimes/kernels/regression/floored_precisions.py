"""Regime precisions when each error's variance also has a known floor, which spoils conjugacy."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxregimes.distributions.formulas import log_gamma_function
from jaxregimes.distributions.hierarchies import PrecisionHyper
from jaxregimes.distributions.vector_log import vector_log
from jaxregimes.kernels.numerics.variates import open_uniform
from jaxregimes.kernels.regression import precisions
from jaxregimes.kernels.regression.conjugate import totals_by_state
from jaxregimes.kernels.regression.precisions import Precisions


class ScaledErrors(NamedTuple):
    """Normal errors whose variance is their floor plus one over their regime's precision."""

    squares: Float[Array, " dates"]
    floors: Float[Array, " dates"]
    powers: Float[Array, " dates"]
    path: Int[Array, " dates"]
    n: Int[Array, ""]


def update_precisions(
    key: PRNGKeyArray,
    current: Precisions,
    occupied: Bool[Array, " states"],
    errors: ScaledErrors,
    hyper: PrecisionHyper,
) -> Precisions:
    """Leave the posterior invariant, in two passes over the dates.

    Each precision is proposed from the gamma law that has its conditional's slope at the present
    value. With no floor that is the conditional itself, and every proposal is accepted.
    """
    key, threshold_key = jax.random.split(key)
    counts, squares, fit = _statistics(current.logs, errors)
    proposed = precisions.update(key, current, occupied, counts, squares, hyper)
    new_counts, new_squares, new_fit = _statistics(proposed.logs, errors)
    shape = hyper.shape_minimum + proposed.shape_excess
    rate = hyper.rate_minimum + proposed.rate_excess

    def log_weight(logs: Array, fit: Array, counts: Array, squares: Array) -> Array:
        """The target over the proposal; the prior cancels, but for its normalising constant."""
        total = shape + counts / 2
        constant = total * jnp.log(rate + squares / 2) - log_gamma_function(total)
        return fit - constant - (counts * logs - squares * jnp.exp(logs)) / 2

    log_ratio = log_weight(proposed.logs, new_fit, counts, squares)
    log_ratio -= log_weight(current.logs, fit, new_counts, new_squares)
    accept = ~occupied | (jnp.log(open_uniform(threshold_key, occupied.shape)) < log_ratio)
    return proposed._replace(logs=jnp.where(accept, proposed.logs, current.logs))


def _statistics(logs: Float[Array, " states"], errors: ScaledErrors) -> Float[Array, "3 states"]:
    """Each regime's effective count and sum of squares, and its log-likelihood."""
    squares, floors, powers, path, n = errors
    precision = jnp.exp(logs)[path]
    own = 1 / (1 + floors * precision)  # the regime's share of the variance
    fit = (logs[path] + vector_log(own) - squares * precision * own) / 2
    terms = powers[:, None] * jnp.column_stack([own, own**2 * squares, fit])
    return totals_by_state(terms, path, n, len(logs)).T
