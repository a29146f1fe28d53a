"""Proposals from nearly the conditionals of the linear terms and of the precisions.

Each function draws its values, or else takes those of the state, and says how probable they were.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxregimes.distributions.hierarchies import PrecisionHyper
from jaxregimes.kernels.numerics.variates import log_gamma, open_uniform, to_normal
from jaxregimes.kernels.regression.linear_terms import fit_linear_terms
from jaxregimes.kernels.regression.precisions import Precisions, log_precision_prior
from jaxregimes.models.arma.state import ARMAState
from jaxregimes.models.core.chains import Law
from jaxregimes.models.parts.equation import Equation
from jaxregimes.models.parts.layout import NO_CHAIN
from jaxregimes.protocol import Data, Scalar


class Hints(NamedTuple):
    """What a proposal takes from one guide, and not from the mixture of them all."""

    laws: Law
    prior_variances: Float[Array, " size"]  # of a normal stand-in for the terms' prior
    near_unit_root: Bool[Array, " states"]  # where a normal law would not suit the AR terms
    rate_excess: Scalar  # of the precisions' prior
    squares: Float[Array, " dates"]  # of the errors
    scales: Float[Array, " dates"]  # the expected factors on the precisions of Student-t errors


def expected_weights(
    state: ARMAState,
    held: Bool[Array, "states dates"],
    hints: Hints,
    data: Data,
    hyper: PrecisionHyper,
) -> Float[Array, " dates"]:
    """On the squared errors, were the guide's errors to have the variance regimes `held`."""
    shapes, rates = _precision_laws(state, hints.squares, held, hints, data, hyper)
    return data.powers * hints.scales * (held * (shapes / rates)[:, None]).sum(axis=0)


def propose_linear_terms(
    key: PRNGKeyArray,
    equation: Equation,
    most: int,
    state: ARMAState,
    with_ar: Bool[Array, " states"],
    hints: Hints,
    weights: Float[Array, " dates"],
    data: Data,
    draw: Bool[Array, ""],
) -> tuple[Float[Array, "states size"], Float[Array, " dates"], Scalar]:
    """The free values of the intercepts, the regressors and some regimes' AR terms; the errors; and
    the values' log density. That is NaN for explosive AR terms, and if a path goes beyond the first
    `most` states."""
    mean, owners = equation.mean, np.array(equation.layout.term_owners[: equation.mean.width])
    labels, columns = np.nonzero((np.arange(most)[:, None] == 0) | (owners != NO_CHAIN)[None])
    paths = jnp.stack([equation.layout.path(state.paths, owner) for owner in owners], axis=1)
    inside = (paths[:, columns] == labels[None].astype(np.int8)) & data.observed[:, None]
    free_here = with_ar[labels] | ~mean.bounded[columns]
    used, regimes = inside.any(axis=0) & free_here, state.as_regimes(mean)
    design, given = (
        jnp.where(inside, mean.regressors(data)[:, columns], 0.0),
        regimes.terms[labels, columns],
    )
    fit = fit_linear_terms(
        data.y - (design * jnp.where(free_here, 0.0, given)[None]).sum(axis=1),
        design * free_here[None],
        used,
        equation.rows(regimes)[:, mean.width :],
        1 / hints.prior_variances[columns],
        weights,
        data.n,
    )
    drawn = fit.values(to_normal(open_uniform(key, used.shape)))
    values = jnp.where(draw & used, drawn, given)
    # Each cell of the table looks up its unknown. A last place stands for those that have none.
    places = np.full(regimes.terms.shape, len(labels))
    places[labels, columns] = np.arange(len(labels))
    fresh = jnp.append(used, False)[places]
    terms = jnp.where(fresh, jnp.append(values, 0.0)[places], 0.0)
    free = jnp.where(draw & fresh, mean.free(terms), state.coefficients.values)
    log = jnp.where(used, fit.log_densities(values), 0.0).sum()
    log += jnp.where(fresh[:, 1 : 1 + mean.p], mean.log_ar_slopes(free), 0.0).sum()
    beyond = (data.observed[:, None] & (paths >= most)).any()
    errors = jnp.where(data.observed, fit.errors(values), 0.0)
    return free, errors, jnp.where(beyond, jnp.nan, log)


def propose_precisions(
    key: PRNGKeyArray,
    state: ARMAState,
    errors: Float[Array, " dates"],
    held: Bool[Array, "states dates"],
    hints: Hints,
    data: Data,
    hyper: PrecisionHyper,
    draw: Bool[Array, ""],
) -> tuple[Precisions, Scalar]:
    """The precisions from their conditional under the guide's rate, and then the rate from nearly
    its own. It gives the log prior over the proposal."""
    given, occupied = state.precisions, held.any(axis=1)
    shapes, rates = _precision_laws(state, errors**2, held, hints, data, hyper)
    shape = hyper.shape_minimum + given.shape_excess
    shapes = jnp.append(shapes, hyper.rate_shape + occupied.sum() * shape)
    variates = log_gamma(key, shapes)
    logs = jnp.where(draw & occupied, variates[:-1] - jnp.log(rates), given.logs)
    rates = jnp.append(rates, 1 / hyper.rate_scale + jnp.where(occupied, jnp.exp(logs), 0.0).sum())
    excess = jnp.where(draw, jnp.exp(variates[-1]) / rates[-1], given.rate_excess)

    both, ones = jnp.append(logs, jnp.log(excess)), jnp.ones_like(logs)
    prior = (
        jnp.append(shape * ones, hyper.rate_shape),
        jnp.append((hyper.rate_minimum + excess) * ones, 1 / hyper.rate_scale),
    )
    gains = log_precision_prior(both, *prior) - log_precision_prior(both, shapes, rates)
    gain = jnp.where(jnp.append(occupied, True), gains, 0.0).sum()
    return given._replace(rate_excess=excess, logs=logs), gain


def _precision_laws(
    state: ARMAState, squares: Array, held: Array, hints: Hints, data: Data, hyper: PrecisionHyper
) -> tuple[Float[Array, " states"], Float[Array, " states"]]:
    """Gamma shapes and rates. Student-t errors count as the guide's did, and teach less."""
    worth = 1.0 if state.degrees is None else state.degrees / (state.degrees + 3)
    counts, squares = (
        worth * (held * (data.powers * x)[None, :]).sum(axis=1) / 2
        for x in (1, squares * hints.scales)
    )
    shape = hyper.shape_minimum + state.precisions.shape_excess
    return shape + counts, hyper.rate_minimum + hints.rate_excess + squares
