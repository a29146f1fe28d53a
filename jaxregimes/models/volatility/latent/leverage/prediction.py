"""Futures under leverage, and an assumed-density filter for residuals."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxregimes.distributions.formulas import log_error_density, unit_errors
from jaxregimes.kernels.numerics.recursions import tabulate
from jaxregimes.kernels.numerics.small import constant
from jaxregimes.kernels.numerics.variates import to_normal, uniform_blocks
from jaxregimes.models.parts.mean_equation import MeanEquation
from jaxregimes.models.volatility.latent.leverage.law import Leverage
from jaxregimes.models.volatility.returns import Units, future_means, log_boosts
from jaxregimes.protocol import Count, Data, Future, Scalar

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(10)
_SHOCKS = np.linspace(-4.2, 4.2, 13)

Mixtures = Float[Array, "dates components"]


def simulate_future(
    key: PRNGKeyArray,
    law: Leverage,
    first: Scalar,
    coefficients: tuple[Array, Array | None],
    mean: MeanEquation,
    data: Data,
    units: Units,
    horizon: int,
) -> Future:
    """From the log variance of the first date after the sample, and the terms and effects."""
    (terms, effects), data = coefficients, units.standardise(data)
    for_shocks, for_noise = uniform_blocks(key, (horizon,), (2, horizon))
    shocks, exog = to_normal(for_shocks), data.exog_from(data.n, horizon)
    logs = jnp.append(first, law.process.simulate(shocks, first)[:-1]) + log_boosts(effects, exog)
    shifts, variances = law.moments(logs, shocks)
    errors = shifts + jnp.sqrt(variances) * unit_errors(for_noise, law.degrees)
    rows = mean.without_exog(jnp.tile(terms, (horizon, 1)), exog)
    means = future_means(data.latest, rows, errors)
    if law.degrees is None:  # then the day's own shock can be integrated out
        return units.future(means + errors, means, jnp.exp(logs) + law.floor, None)
    return units.future(means + errors, means + shifts, variances, law.degrees)


def one_step_mixtures(
    law: Leverage, errors: Array, boosts: Array, n: Count
) -> tuple[Mixtures, Mixtures, Mixtures]:
    """The weights, errors and log variances of each date's predictive. After each date the next
    log variance is taken to be normal, with the moments that quadrature gives it."""
    level, persistence, scale = law.process
    inner = np.ones(1) if law.degrees is None else np.exp(-(_SHOCKS**2) / 2)
    weights = np.outer(_WEIGHTS, inner) / _WEIGHTS.sum() / inner.sum()

    def step(t: Array, belief: tuple[Array, Array]) -> tuple[tuple, tuple]:
        nodes = belief[0] + jnp.sqrt(belief[1]) * _NODES[:, None]
        if law.degrees is None:
            sizes = jnp.exp((nodes + boosts[t]) / 2)
            rests, variances = errors[t] + 0 * nodes, sizes**2 + law.floor
            shocks = law.correlation * sizes * errors[t] / variances
            unsure = 1 - (law.correlation * sizes) ** 2 / variances
        else:
            shocks, unsure = constant(_SHOCKS)[None], jnp.zeros(())
            shifts, variances = law.moments(nodes + boosts[t], shocks)
            rests = errors[t] - shifts
        logs = jnp.broadcast_to(jnp.log(variances), weights.shape)
        fit = log_error_density(rests**2, logs, law.degrees)
        joint = jax.nn.softmax(fit + np.log(weights), (0, 1))
        later = law.expected(nodes) + scale * shocks
        mean = (joint * later).sum()
        variance = (joint * ((later - mean) ** 2 + scale**2 * unsure)).sum()
        return (mean, variance), (rests.ravel(), logs.ravel())

    start, blank = (level, scale**2 / (1 - persistence**2)), jnp.zeros((len(errors), weights.size))
    rests, logs = tabulate(step, start, n, (blank, blank))[1]
    return jnp.asarray(weights.reshape(1, -1)), rests, logs
