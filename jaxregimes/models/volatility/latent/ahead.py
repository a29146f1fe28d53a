"""What one draw says of the dates ahead: futures, risk figures, and the predictive's shape."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import erfc, logsumexp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxregimes.distributions.formulas import log_error_density, unit_errors
from jaxregimes.kernels.numerics.small import constant
from jaxregimes.kernels.numerics.variates import to_normal, uniform_blocks
from jaxregimes.kernels.paths.chain_path import simulate_path
from jaxregimes.models.parts.mean_equation import MeanEquation
from jaxregimes.models.volatility.latent.state import Law, VolatilityState
from jaxregimes.models.volatility.returns import Units, future_means, log_boosts
from jaxregimes.protocol import Data, Future, Scalar

_RISK_LEVEL = 0.01
_BISECTIONS = 50
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(7)


class Present(NamedTuple):
    """Where a draw stands on its last date."""

    state: Int[Array, ""]
    log_variance: Scalar
    lags: Float[Array, " lags"]  # standardised, latest first


def simulate_future(
    key: PRNGKeyArray, law: Law, now: Present, units: Units, mean: MeanEquation, exog: Array
) -> Future:
    """`exog` has a standardised row for each future date, even if it has no columns."""
    horizon = len(exog)
    for_errors, for_path, for_shocks = uniform_blocks(key, (2, horizon), (horizon,), (horizon,))
    path = simulate_path(for_path, law.log_transition[now.state], law.log_transition)
    logs = law.log_variances[path] + log_boosts(law.effects, exog)
    if law.process is not None:
        logs += law.process.simulate(to_normal(for_shocks), now.log_variance)

    variances = jnp.exp(logs) + units.rounding
    errors = jnp.sqrt(variances) * unit_errors(for_errors, law.degrees)
    means = future_means(now.lags, mean.without_exog(law.terms[path], exog), errors)
    return units.future(means + errors, means, variances, law.degrees)


def risk_figures(law: Law, now: Present, units: Units) -> dict[str, Scalar]:
    """Of a mixture's next value: the 1% value-at-risk and expected shortfall, and the log density
    of a loss of one unit of scale."""
    logs, log_weights = law.log_variances[:, None], law.log_transition[now.state][:, None]
    if law.process is not None:
        level, persistence, scale = law.process
        logs += (level + persistence * (now.log_variance - level) + scale * constant(_NODES))[None]
        log_weights += np.log(_WEIGHTS / _WEIGHTS.sum())[None]
    means, logs = (law.terms @ jnp.append(1.0, now.lags))[:, None], units.with_rounding(logs)
    weights, spreads = jnp.exp(log_weights), jnp.exp(logs / 2)

    def below(value: Array) -> Array:
        return weights * erfc((means - value) / spreads / 2**0.5) / 2

    def halve(_: Array, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bounds[0] + bounds[1]) / 2
        short = below(jnp.sinh(middle)).sum() < _RISK_LEVEL
        return jnp.where(short, middle, bounds[0]), jnp.where(short, bounds[1], middle)

    widest = jnp.full((), 40.0)
    limit = jnp.sinh(lax.fori_loop(0, _BISECTIONS, halve, (-widest, widest))[1])
    heights = jnp.exp(-(((limit - means) / spreads) ** 2) / 2) / np.sqrt(2 * np.pi)
    shortfall = (means * below(limit) - weights * spreads * heights).sum() / _RISK_LEVEL
    density = logsumexp(log_weights + log_error_density((1 + means) ** 2, logs, None))
    return {
        "next_value_at_risk": units.location + units.scale * limit,
        "next_expected_shortfall": units.location + units.scale * shortfall,
        "next_log_density": density - jnp.log(units.scale),
    }


def mixture_shape(
    draw: VolatilityState, law: Law, mean: MeanEquation, data: Data, floor: Scalar
) -> tuple[Float[Array, " capacity"], Float[Array, " capacity"]]:
    """Each date's skewness and kurtosis (3 for a normal), given the draw up to the date before."""
    weights = jnp.exp(jnp.concatenate([law.log_initial[None], law.log_transition]))
    weights = weights[jnp.append(0, 1 + draw.path[:-1])]
    boosts = log_boosts(law.effects, data.exog_from(0, data.capacity))[:, None]
    variances, unsteadiness = jnp.exp(law.log_variances)[None] * jnp.exp(boosts), jnp.zeros(())
    if law.process is not None:
        (_, persistence, scale), logs = law.process, draw.persistent
        expected = persistence * jnp.append(logs[0], logs[:-1]) + scale**2 / 2
        variances, unsteadiness = variances * jnp.exp(expected)[:, None], jnp.expm1(scale**2)
    squared, variances = (variances + floor) ** 2 + unsteadiness * variances**2, variances + floor
    means = -mean.residuals(law.terms, data)  # up to a shift, which centring removes
    gaps = means - (weights * means).sum(axis=1, keepdims=True)
    second = (weights * (gaps**2 + variances)).sum(axis=1)
    third = (weights * gaps * (gaps**2 + 3 * variances)).sum(axis=1)
    fourth = (weights * (gaps**4 + 6 * gaps**2 * variances + 3 * squared)).sum(axis=1)
    return third / second**1.5, fourth / second**2
