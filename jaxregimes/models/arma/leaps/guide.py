"""What the independence proposal takes from one earlier draw, its *guide*."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxregimes.distributions.hierarchies import CoefficientHyper
from jaxregimes.kernels.numerics.small import membership, underflow_margin
from jaxregimes.kernels.paths.chain_path import count_transitions
from jaxregimes.kernels.paths.guided_paths import PathLaw, path_law
from jaxregimes.kernels.paths.klaassen import approximate_likelihoods
from jaxregimes.kernels.regression import normal_wishart
from jaxregimes.kernels.regression.student_t import expected_scales
from jaxregimes.models.arma.leaps.conditionals import Hints
from jaxregimes.models.arma.leaps.labels import canonical, relabelled
from jaxregimes.models.arma.leaps.lag_terms import Kernels, make_kernels
from jaxregimes.models.arma.state import ARMAState
from jaxregimes.models.core.chains import Chain
from jaxregimes.models.parts.equation import Equation
from jaxregimes.models.parts.regimes import Regimes
from jaxregimes.protocol import Data

_FLATTENING = 0.8  # a path is less sure than it would be given its guide's values
_UNUSED_MOVE = 0.01  # a count added to every move between its regimes
_NEAR_UNIT_ROOT = 7.0  # a free value, for a partial autocorrelation of 0.94


class Guide(NamedTuple):
    paths: list[PathLaw]  # for each chain
    kernels: list[Kernels | None]  # for each block of coefficients that has AR or MA terms
    hints: Hints


def make_guide(
    equation: Equation, chain: Chain, state: ARMAState, data: Data, hyper: CoefficientHyper
) -> Guide:
    """From standardised data."""
    mean, layout = equation.mean, equation.layout
    errors = equation.errors(state.as_regimes(mean), data)
    state = relabelled(layout, state, canonical(layout, chain, state.paths, errors, data), data)
    regimes = state.as_regimes(mean)
    logs = equation.log_precisions(regimes)
    scales = expected_scales(errors**2, logs, state.degrees) * jnp.ones_like(logs)
    weights = jnp.exp(logs) * scales

    def paths(group: int) -> PathLaw:
        table = _fit_by_state(equation, group, regimes, errors, data._replace(scales=scales))
        table *= _FLATTENING * data.powers[:, None]
        return path_law(state.paths[group], table, data.n, chain.exchangeable)

    def kernels(owner: int) -> Kernels | None:
        if not mean.bounded[columns := layout.columns(owner)].any():
            return None
        own = normal_wishart.part(state.coefficients, columns)
        path, rows = layout.path(state.paths, owner), equation.rows(regimes)
        return make_kernels(mean, columns, own, path, rows, data.powers * weights, data)

    held = [
        membership(layout.path(state.paths, o), data.observed, chain.states)
        for o in layout.term_owners
    ]
    used = jnp.stack(held).any(axis=2).T
    spreads = hyper.spread + jnp.where(used, state.coefficients.values**2, 0.0).sum(axis=0)
    variances = mean.prior_variances(spreads / (hyper.extra_degrees + used.sum(axis=0)))
    ar = jnp.where(used, state.coefficients.values, 0.0)[:, 1 : 1 + mean.p]
    near_unit_root = (jnp.abs(ar) > _NEAR_UNIT_ROOT).any(axis=1)
    return Guide(
        [paths(group) for group in range(len(layout.groups))],
        [kernels(owner) for owner in layout.blocks],
        Hints(
            state.laws, variances, near_unit_root, state.precisions.rate_excess, errors**2, scales
        ),
    )


def _fit_by_state(
    equation: Equation, group: int, regimes: Regimes, errors: Array, data: Data
) -> Float[Array, "dates states"]:
    """Each date's log-likelihood in each state. With MA terms it is Klaassen's (2002)
    approximation, for a chain that moves as the guide's does."""
    logs = regimes.log_precisions[None, :]
    if equation.layout.variance_owner != group:
        logs = equation.log_precisions(regimes)[:, None]
    if group not in equation.layout.blocks:
        return regimes.log_density(errors[:, None], logs)
    emissions = equation.emissions(regimes, data, group)
    if not equation.mean.q:
        return regimes.log_density(emissions.residuals, logs)
    path, states = regimes.paths[group], len(regimes.terms)
    used = membership(path, data.observed, states).any(axis=1) * 1.0
    rows = count_transitions(path, data.n, states)[0] + _UNUSED_MOVE * used[None]
    law = used / used.sum(), rows / rows.sum(axis=1, keepdims=True)
    likelihoods = approximate_likelihoods(*law, emissions, data.n)
    return jnp.log(likelihoods + underflow_margin(likelihoods.dtype))
