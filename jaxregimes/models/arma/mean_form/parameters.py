"""A draw of Hamilton's model, and the moves of its parameters given its path."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxregimes.distributions.formulas import from_partial_autocorrelations
from jaxregimes.kernels.metropolis.manifold_mala import Geometry, manifold_mala
from jaxregimes.kernels.numerics.linalg import cholesky, solve_lower, solve_upper
from jaxregimes.kernels.numerics.small import product, vector_matrix
from jaxregimes.kernels.regression.normal_wishart import Coefficients
from jaxregimes.kernels.regression.precisions import SMALLEST_LOG, Precisions
from jaxregimes.kernels.transitions.finite_markov import Transitions
from jaxregimes.models.parts.recurrent import Path
from jaxregimes.protocol import Data, Scalar

Window = Int[Array, "dates p+1"]  # each date's state and those before it, latest first
_LANGEVIN_STEPS = 2


class MeanFormState(NamedTuple):
    """What does not switch has one row."""

    law: Transitions
    path: Path
    means: Coefficients
    free: Float[Array, "#states p"]  # atanh of the partial autocorrelations
    precisions: Precisions
    degrees: Scalar | None

    def terms(self, windows: Window) -> Float[Array, "dates 1+p"]:
        """The intercept and AR terms that a window implies."""
        means = self.means.values[:, 0][windows]
        ar = in_states(jax.vmap(_coefficients)(self.free), windows)
        return jnp.column_stack([means[:, 0] - (ar * means[:, 1:]).sum(axis=1), ar])

    def log_variances(self, windows: Window) -> Float[Array, " dates"]:
        return -jnp.maximum(in_states(self.precisions.logs, windows), SMALLEST_LOG)

    def errors(self, windows: Window, data: Data) -> Float[Array, " dates"]:
        terms = self.terms(windows)
        return data.y - terms[:, 0] - (terms[:, 1:] * data.lagged).sum(axis=1)


def in_states(values: Array, windows: Window) -> Array:
    return values[jnp.minimum(windows[:, 0], len(values) - 1)]


def draw_means(
    normals: Array, state: MeanFormState, windows: Window, weights: Array, data: Data
) -> Coefficients:
    """The errors are linear in the means, so this is a regression with these error precisions."""
    ar, base = state.terms(windows)[:, 1:], state.means
    held = windows[:, :, None] == jnp.arange(len(normals))[None, None]
    design = held[:, 0] - (ar[:, :, None] * held[:, 1:]).sum(axis=1)
    response, weighted = data.y - (ar * data.lagged).sum(axis=1), design * weights[:, None]
    root = cholesky(product(design.T, weighted) + base.precision[0, 0] * jnp.eye(len(normals)))
    pull = vector_matrix(response, weighted) + base.precision[0, 0] * base.mean[0]
    return base._replace(values=solve_upper(root, solve_lower(root, pull) + normals)[:, None])


def move_ar(
    key: PRNGKeyArray,
    state: MeanFormState,
    windows: Window,
    weights: Array,
    data: Data,
    step_size: Scalar,
) -> tuple[Array, Scalar]:
    """Manifold MALA under uniform partial autocorrelations, on sums that take one pass."""
    deviations = jnp.column_stack([data.y, data.lagged]) - state.means.values[:, 0][windows]
    sets = jnp.arange(len(state.free))

    def move(key: PRNGKeyArray, free: Array, own: Array) -> tuple[Array, Scalar]:
        held = weights * (in_states(sets, windows) == own)
        sums = product(deviations.T, deviations * held[:, None])
        gram, cross = sums[1:, 1:], sums[0, 1:]

        def geometry(at: Array) -> Geometry:
            ar, slopes = _coefficients(at), jax.jacfwd(_coefficients)(at)
            left, partials = cross - vector_matrix(ar, gram), jnp.tanh(at)
            return Geometry(
                (ar * (cross + left)).sum() / 2 + jnp.log1p(-(partials**2)).sum(),
                vector_matrix(left, slopes) - 2 * partials,
                product(slopes.T, product(gram, slopes)) + 4 / 3 * jnp.eye(len(at)),
            )

        return manifold_mala(key, free, geometry, step_size, _LANGEVIN_STEPS)

    free, chances = jax.vmap(move)(jax.random.split(key, len(sets)), state.free, sets)
    return free, chances.mean()


def _coefficients(free: Float[Array, " p"]) -> Float[Array, " p"]:
    return from_partial_autocorrelations(jnp.tanh(free))
