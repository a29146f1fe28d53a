"""How the split-and-merge move fits one regime of an ARMA, for each kind of chain.

A regime's values are its free coefficients, its log precision, or both in that order.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxregimes.distributions.formulas import log_error_density
from jaxregimes.distributions.vector_log import vector_log
from jaxregimes.kernels.jumps.hdp_allocations import RegimeFitter
from jaxregimes.kernels.metropolis.manifold_mala import Geometry
from jaxregimes.kernels.numerics.linalg import cholesky, solve_lower, solve_upper
from jaxregimes.kernels.numerics.recursions import running_total
from jaxregimes.kernels.numerics.small import looked_up, product
from jaxregimes.kernels.regression.arma_errors import arma_errors
from jaxregimes.kernels.regression.normal_wishart import Coefficients
from jaxregimes.kernels.regression.precisions import log_precision_prior
from jaxregimes.kernels.regression.student_t import expected_scales
from jaxregimes.models.parts.mean_equation import MeanEquation
from jaxregimes.protocol import Data, Scalar

_MOST_NEWTON_STEPS = 7
_CLOSE_ENOUGH = 1.0  # a Newton step's squared length, in standard errors
_SCANNED_TERMS = 6  # a scan for breaks costs the cube of this a date, so it holds the rest fixed
_REWEIGHTINGS = 5
_LONGEST_STEP = 4.0  # in a coefficient's free value; tanh flattens, and a full step can overshoot


def variance_fitter(
    errors: Float[Array, " dates"], data: Data, shape: Scalar, rate: Scalar, degrees: Scalar | None
) -> RegimeFitter:
    """With any Student-t scales integrated out. Given them, a regime that holds a few outliers
    could never be merged away in favour of the tails."""

    def squares(log: Array) -> Array:
        return errors**2 * expected_scales(errors**2, log, degrees)

    def refit(start: Array, dates: Array) -> tuple[Array, Array]:
        powers, mode = dates * data.powers, start[0]
        for _ in range(1 if degrees is None else _REWEIGHTINGS):
            mode, root = _precision_fit(powers.sum(), (powers * squares(mode)).sum(), shape, rate)
        if degrees is not None:
            root = jnp.sqrt(shape + powers.sum() / 2 * degrees / (degrees + 3))
        return mode[None], root[None, None]

    def pointwise(logs: Array) -> Array:
        return data.powers * log_error_density(errors**2, -logs, degrees)

    def sides(values: Array, dates: Array) -> Array:
        terms = (dates * data.powers)[:, None] * jnp.column_stack([dates, squares(values[0])])
        counts, sums = _sums_either_side(terms)
        return _precision_evidence(counts, sums, shape, rate)[None]

    def log_target(values: Array, path: Array, occupied: Array) -> Array:
        priors = jnp.where(occupied, log_precision_prior(values[:, 0], shape, rate), 0.0)
        return pointwise(values[path, 0]).sum() + priors.sum()

    return RegimeFitter(refit, lambda values: pointwise(values[0]), sides, log_target)


def mean_fitter(
    mean: MeanEquation,
    base: Coefficients,
    columns: np.ndarray,
    others: Float[Array, "dates size"],
    data: Data,
    log_precisions: Float[Array, " dates"] | None,
    shape: Scalar,
    rate: Scalar,
) -> RegimeFitter:
    """For a chain that drives these `columns` of the terms, while the `others` stay as they are.

    `log_precisions` holds each date's, or is None if each regime has its own.
    """
    size, throughout = len(columns), jnp.zeros(data.capacity, jnp.int32)
    weights = data.weights * (1.0 if log_precisions is None else jnp.exp(log_precisions))
    (owned, places), whole = mean.spread(columns), size == mean.size

    def widen(free: Array) -> Array:
        return free if whole else free[..., places]

    def geometry(free: Array, weights: Array) -> Geometry:
        if whole:
            return mean.geometry(free, weights, data)
        height, gradient, metric = mean.geometry(widen(free), weights, data, owned, others)
        return Geometry(height, gradient[columns], metric[columns][:, columns])

    base_root = cholesky(base.precision)
    bounded = mean.bounded[columns]

    def refit(start: Array, dates: Array) -> tuple[Array, Array]:
        def step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            values, _, steps, _ = carry
            free, precision = values[:size], jnp.ones(())
            fit = geometry(free, dates * weights)
            if log_precisions is None:
                own, own_root = _precision_fit(
                    (dates * data.powers).sum(), -2 * fit.log_density, shape, rate
                )
                precision = jnp.exp(own)
            root = cholesky(precision * fit.metric + base.precision)
            pull = (base.precision * (free - base.mean)[None, :]).sum(axis=1)
            whitened = solve_lower(root, precision * fit.gradient - pull)
            move, length = solve_upper(root, whitened), (whitened**2).sum()
            free += move / jnp.maximum(1.0, jnp.abs(move * bounded).max() / _LONGEST_STEP)
            if log_precisions is None:
                free, root = jnp.append(free, own), jnp.pad(root, (0, 1)).at[-1, -1].set(own_root)
            return free, root, steps + 1, length

        def unfinished(carry: tuple[Array, ...]) -> Array:
            _, _, steps, length = carry
            return (steps < _MOST_NEWTON_STEPS) & (length > _CLOSE_ENOUGH)

        first: tuple = (start, jnp.eye(len(start)), jnp.int32(0), jnp.full((), jnp.inf))
        return lax.while_loop(unfinished, step, first)[:2]

    def sides(values: Array, dates: Array) -> Array:
        """With the errors linear in the terms around a centre, and the terms linear in their free
        values around zero. Near a unit root the free values themselves would hardly move them."""
        kept, own = slice(_SCANNED_TERMS), jnp.exp(values[-1]) if log_precisions is None else 1.0
        stretch, (i, j) = np.where(bounded, 4.0, 1.0)[kept], np.triu_indices(len(columns[kept]) + 1)

        def around(terms: Array) -> Array:
            slopes = _slopes(mean, jnp.where(owned, terms[None], others), data, columns[kept])
            products = [own * weights * slopes[a] * slopes[b] for a, b in zip(i, j, strict=True)]
            counts, *sums = _sums_either_side(
                dates[:, None] * jnp.column_stack([data.powers, *products])
            )
            offset = base.mean[kept] - stretch * terms[columns[kept]]
            lift = jnp.column_stack([jnp.diag(stretch), offset])
            prior = product(lift.T, product(base.precision[kept, kept], lift))
            volume, squares = _eliminate_terms(
                {(a, b): prior[a, b] + total for a, b, total in zip(i, j, sums, strict=True)}
            )
            if log_precisions is None:
                return _precision_evidence(counts, squares / own, shape, rate) - volume / 2
            return -(volume + squares) / 2

        terms = mean.terms(widen(values[:size]))
        return lax.map(around, jnp.stack([terms, 0 * terms])) if mean.q else around(terms)[None]

    def along(values: Array, path: Array) -> Array:
        rows = mean.terms(widen(values[:, :size]))[path]
        errors = mean.errors(rows if whole else jnp.where(owned, rows, others), data)
        if log_precisions is None:
            squares = weights * looked_up(jnp.exp, values[:, -1], path) * errors**2
            return (data.powers * values[path, -1] - squares) / 2
        return -weights * errors**2 / 2

    def log_target(values: Array, path: Array, occupied: Array) -> Array:
        z = ((values[:, :size] - base.mean[None, :])[:, :, None] * base_root[None]).sum(axis=1)
        priors = jnp.log(jnp.diag(base_root)).sum() - (z**2 + jnp.log(2 * jnp.pi)).sum(axis=1) / 2
        if log_precisions is None:
            priors += log_precision_prior(values[:, -1], shape, rate)
        return along(values, path).sum() + jnp.where(occupied, priors, 0.0).sum()

    return RegimeFitter(refit, lambda values: along(values[None], throughout), sides, log_target)


def _slopes(mean: MeanEquation, rows: Array, data: Data, columns: np.ndarray) -> list[Array]:
    """Minus each date's error's derivatives in these terms, and then the errors."""
    errors = mean.errors(rows, data)
    lagged = [jnp.pad(errors, (lag, 0))[: len(errors)] for lag in range(1, mean.q + 1)]
    direct = jnp.column_stack([mean.regressors(data), *lagged])[:, columns]
    carried = jax.vmap(arma_errors, (1, None, None), 1)(direct, rows[:, mean.width :], data.n)
    return [*carried.T, errors]


def _sums_either_side(terms: Float[Array, "dates kinds"]) -> list[Float[Array, "2 dates"]]:
    """For each kind, the sums before each date, and from it on."""
    totals = running_total(terms).T
    before = jnp.pad(totals[:, :-1], ((0, 0), (1, 0)))
    return list(jnp.stack([before, totals[:, -1:] - before], axis=1))


def _eliminate_terms(gram: dict[tuple, Array]) -> tuple[Array, Array]:
    """From a Gram matrix's upper triangle: the log determinant of all but its last row and column,
    and the least sum of squares. Entry by entry, so that the work runs along the dates."""
    last, determinant = max(gram)[0], jnp.ones(())
    for k in range(last):
        determinant = determinant * gram[k, k]
        gram = {
            (a, b): entry - gram[k, a] * gram[k, b] / gram[k, k]
            for (a, b), entry in gram.items()
            if a > k
        }
    return vector_log(determinant), gram[last, last]


def _precision_evidence(counts: Array, squares: Array, shape: Scalar, rate: Scalar) -> Array:
    """The log marginal likelihood of normal errors, up to a constant and by Stirling's formula."""
    total = shape + counts / 2
    return (total - 0.5) * vector_log(total) - total * (1 + vector_log(rate + squares / 2))


def _precision_fit(
    count: Array, squares: Array, shape: Scalar, rate: Scalar
) -> tuple[Array, Array]:
    """The mode of a log precision's posterior, and the root of the curvature there."""
    return jnp.log((shape + count / 2) / (rate + squares / 2)), jnp.sqrt(shape + count / 2)
