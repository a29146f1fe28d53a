"""How a leap proposes the regimes' coefficients and precisions, once it has a path.

Each function draws its values, or else takes those `given`, and says how probable they were.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import logsumexp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxregimes.distributions.hierarchies import PrecisionHyper
from jaxregimes.kernels.numerics.linalg import cholesky, solve_lower, solve_upper
from jaxregimes.kernels.numerics.loops import forwards, put
from jaxregimes.kernels.numerics.small import pick
from jaxregimes.kernels.numerics.variates import log_gamma, to_normal, uniform_blocks
from jaxregimes.kernels.paths.guided_paths import one_guide
from jaxregimes.kernels.regression.normal_wishart import Coefficients
from jaxregimes.kernels.regression.precisions import Precisions, log_precision_prior
from jaxregimes.kernels.regression.student_t import expected_scales
from jaxregimes.models.arma.leaps.terms import ChainTerms
from jaxregimes.models.arma.state import ARMAState
from jaxregimes.models.parts.chains import Law
from jaxregimes.protocol import Data, Scalar

_MEMORY = 0.6  # how much of its guide's distance from the mode a kernel keeps
_WIDEST = 2.0  # a kernel's standard deviation; the ridges bend beyond that
_LOG_TWO_PI = math.log(2 * math.pi)


class Hints(NamedTuple):
    """What a proposal takes from one guide, and not from the mixture of them all."""

    laws: Law
    intercepts: Float[Array, " states"]
    rate_excess: Scalar  # of the precisions' prior
    log_precisions: Float[Array, " dates"]
    weights: Float[Array, " dates"]  # on the squared errors, before any temperature


class Kernels(NamedTuple):
    """A normal law for each regime's eased shape, near a guide's."""

    centres: Float[Array, "states shape *guides"]
    roots: Float[Array, "states shape shape *guides"]  # lower Cholesky factors of the precisions
    log_heights: Float[Array, "states ..."]


def shape_kernels(
    terms: ChainTerms, guide: Coefficients, path: Int[Array, " dates"], weights: Array
) -> Kernels:
    """One autoregressive step from the guide's values under the normal approximation there, so that
    the mixture over guides is right for a normal posterior and follows any other."""
    (owned, places), columns, shape = terms.mean.spread(terms.columns), terms.columns, terms.shape
    rows, size = terms.rows(guide.values, path), len(terms.bounded)

    def one(row: tuple[Array, ...]) -> tuple[Array, ...]:
        state, free, eased, stretch = row
        inside = owned & (path == state)[:, None]
        _, gradient, metric = terms.mean.geometry(free[places], weights, terms.data, inside, rows)
        gradient = gradient[columns] - guide.precision @ (free - guide.mean)
        metric = metric[columns][:, columns] + guide.precision
        if terms.has_intercept:  # integrated out
            gradient -= metric[0] * gradient[0] / metric[0, 0]
            metric -= jnp.outer(metric[0], metric[0]) / metric[0, 0]
        metric = metric[shape, shape] * jnp.outer(stretch, stretch)
        root = cholesky(metric + np.diag(terms.bounded / _WIDEST**2))
        step = solve_upper(root, solve_lower(root, gradient[shape] * stretch))
        root /= math.sqrt(1 - _MEMORY**2)
        height = jnp.log(jnp.diag(root)).sum() - size * _LOG_TWO_PI / 2
        return eased + (1 - _MEMORY) * step, root, height

    values = guide.values
    table = (jnp.arange(len(values)), values, terms.eased(values), terms.stretch(values))
    return Kernels(*lax.map(one, table))


def propose_shapes(
    key: PRNGKeyArray,
    terms: ChainTerms,
    kernels: Kernels,
    log_shares: Float[Array, " guides"],
    fresh: Bool[Array, " states"],
    given: Float[Array, "states columns"],
    draw: Bool[Array, ""],
) -> tuple[Float[Array, "states columns"], Scalar]:
    """Each `fresh` regime's, from a mixture of the guides' kernels."""
    logs, eased = jax.nn.log_softmax(log_shares), terms.eased(given)
    for_guides, for_values = uniform_blocks(key, (len(eased),), eased.shape)
    normals, shares = to_normal(for_values), jnp.exp(logs)

    def one(state: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        (eased, total), own = carry, Kernels(*(part[state] for part in kernels))
        centre, root, _ = one_guide(own, pick(for_guides[state], shares))
        value = centre + solve_upper(root, normals[state])
        value = jnp.where(draw & fresh[state], value, eased[state])
        z = ((value[:, None] - own.centres)[:, None, :] * own.roots).sum(axis=0)
        log = logsumexp(logs + own.log_heights - (z**2).sum(axis=0) / 2)
        return put(eased, state, value), total + jnp.where(fresh[state], log, 0.0)

    eased, total = forwards(fresh.sum(), one, (eased, jnp.zeros(())))
    free = terms.with_shape(given, eased)
    return free, total - jnp.where(fresh[:, None], jnp.log(terms.stretch(free)), 0.0).sum()


def propose_intercepts(
    key: PRNGKeyArray,
    terms: ChainTerms,
    path: Int[Array, " dates"],
    centres: Float[Array, " states"],
    weights: Float[Array, " dates"],
    fresh: Bool[Array, " states"],
    given: Float[Array, "states columns"],
    draw: Bool[Array, ""],
) -> tuple[Float[Array, " states"], Float[Array, " dates"], Scalar]:
    """All the occupied regimes' together or none, given the shapes. Also gives the errors."""
    fit = terms.intercepts(given, path, centres, weights)
    (uniforms,) = uniform_blocks(key, centres.shape)
    intercepts = jnp.where(draw & fresh, fit.shifts(to_normal(uniforms)), given[:, 0])
    logs = jnp.log(jnp.diag(fit.root)) - (fit.whitened(intercepts) ** 2 + _LOG_TWO_PI) / 2
    errors = jnp.where(terms.data.observed, fit.errors(intercepts), 0.0)
    return intercepts, errors, jnp.where(fresh, logs, 0.0).sum()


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
    its own. It gives the log prior over the proposal. Student-t errors are weighed as they would
    be under the guide's precisions."""
    given, degrees, occupied = state.precisions, state.degrees, held.any(axis=1)
    squares = data.powers * errors**2 * expected_scales(errors**2, hints.log_precisions, degrees)
    worth = 1.0 if degrees is None else degrees / (degrees + 3)
    counts, squares = (worth * (held * x[None, :]).sum(axis=1) / 2 for x in (data.powers, squares))
    shape = hyper.shape_minimum + given.shape_excess
    shapes = jnp.append(shape + counts, hyper.rate_shape + occupied.sum() * shape)
    rates, variates = hyper.rate_minimum + hints.rate_excess + squares, log_gamma(key, shapes)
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
