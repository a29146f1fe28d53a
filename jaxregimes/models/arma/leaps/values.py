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

from jaxregimes.kernels.numerics.linalg import cholesky, solve_lower, solve_upper
from jaxregimes.kernels.numerics.loops import forwards, put
from jaxregimes.kernels.numerics.small import pick
from jaxregimes.kernels.numerics.variates import to_normal, uniform_blocks
from jaxregimes.kernels.paths.guided_paths import one_guide
from jaxregimes.kernels.regression.normal_wishart import Coefficients
from jaxregimes.kernels.regression.student_t import expected_scales
from jaxregimes.models.arma.leaps.terms import ChainTerms, with_intercepts
from jaxregimes.protocol import Data, Scalar

_MEMORY = 0.6  # how much of its guide's distance from the mode a kernel keeps
_WIDEST = 2.0  # a kernel's standard deviation; the ridges bend beyond that
_LIKENESS = 0.2  # the power of a path's probability under a guide that weighs the guide's kernels
_LOG_TWO_PI = math.log(2 * math.pi)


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
    log_chances: Float[Array, " guides"],
    occupied: Bool[Array, " states"],
    fresh: Bool[Array, " states"],
    given: Float[Array, "states columns"],
    draw: Bool[Array, ""],
) -> tuple[Float[Array, "states columns"], Scalar]:
    """Each `fresh` regime's, from the kernels of the guides that make the path likely."""
    logs, eased = jax.nn.log_softmax(_LIKENESS * log_chances), terms.eased(given)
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

    eased, total = forwards(occupied.sum(), one, (eased, jnp.zeros(())))
    free = terms.with_shape(given, eased)
    return free, total - jnp.where(fresh[:, None], jnp.log(terms.stretch(free)), 0.0).sum()


def propose_intercepts(
    key: PRNGKeyArray,
    terms: ChainTerms,
    path: Int[Array, " dates"],
    centres: Float[Array, " states"],
    weights: Float[Array, " dates"],
    occupied: Bool[Array, " states"],
    given: Float[Array, "states columns"],
    draw: Bool[Array, ""],
) -> tuple[Float[Array, "states columns"], Float[Array, " dates"], Scalar]:
    """All together, given the shapes. Also gives the errors."""
    fit = terms.intercepts(given, path, centres, weights)
    (uniforms,) = uniform_blocks(key, centres.shape)
    intercepts = jnp.where(draw, fit.shifts(to_normal(uniforms)), given[:, 0])
    logs = jnp.log(jnp.diag(fit.root)) - (fit.whitened(intercepts) ** 2 + _LOG_TWO_PI) / 2
    errors = jnp.where(terms.data.observed, fit.errors(intercepts), 0.0)
    return with_intercepts(given, intercepts), errors, jnp.where(occupied, logs, 0.0).sum()


def precision_laws(
    squares: Float[Array, " dates"],
    held: Bool[Array, "states dates"],
    logs: Float[Array, " dates"],
    degrees: Scalar | None,
    data: Data,
    shape: Scalar,
    rate: Scalar,
) -> tuple[Float[Array, " states"], Float[Array, " states"]]:
    """The shape and rate of each regime's precision. They are exact for normal errors. Student-t
    errors are weighed as they would be under each date's log precision in `logs`."""
    counts, squares = data.powers, data.powers * squares * expected_scales(squares, logs, degrees)
    counts, squares = (jnp.where(held, x[None, :], 0.0).sum(axis=1) for x in (counts, squares))
    worth = 1.0 if degrees is None else degrees / (degrees + 3)
    return shape + worth * counts / 2, rate + worth * squares / 2
