"""A draw of Hamilton's model, and the moves of its parameters given its path."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxregimes.distributions.formulas import from_partial_autocorrelations
from jaxregimes.kernels.metropolis.manifold_mala import Geometry, manifold_mala
from jaxregimes.kernels.numerics.linalg import cholesky, solve_lower, solve_upper
from jaxregimes.kernels.numerics.small import product, vector_matrix
from jaxregimes.kernels.numerics.variates import open_uniform, to_normal
from jaxregimes.kernels.regression.normal_wishart import Coefficients
from jaxregimes.kernels.regression.precisions import Precisions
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
    slopes: Float[Array, " regressors"] | Any = None

    def ar(self, windows: Window) -> Float[Array, "dates p"]:
        return in_states(jax.vmap(_coefficients)(self.free), windows)

    def terms(self, windows: Window) -> Float[Array, "dates 1+p+regressors"]:
        """Those of the usual form that a window implies."""
        means, ar = self.means.values[:, 0][windows], self.ar(windows)
        slopes = [] if self.slopes is None else [jnp.tile(self.slopes, (len(ar), 1))]
        return jnp.column_stack([means[:, 0] - (ar * means[:, 1:]).sum(axis=1), ar, *slopes])


def in_states(values: Array, windows: Window) -> Array:
    return values[jnp.minimum(windows[:, 0], len(values) - 1)]


def draw_means(
    key: PRNGKeyArray,
    state: MeanFormState,
    windows: Window,
    weights: Array,
    data: Data,
    slope_variance: Scalar,
) -> MeanFormState:
    """The errors are linear in the means and the regressors' slopes, so this is a regression with
    these error precisions."""
    ar, base, exog = state.ar(windows), state.means, data.exog_from(0, data.capacity)
    states = len(base.values)
    held = windows[:, :, None] == jnp.arange(states)[None, None]
    design = jnp.column_stack([held[:, 0] - (ar[:, :, None] * held[:, 1:]).sum(axis=1), exog])
    is_mean = jnp.arange(design.shape[1]) < states
    prior = jnp.where(is_mean, base.precision[0, 0], 1 / slope_variance)
    response, weighted = data.y - (ar * data.lagged).sum(axis=1), design * weights[:, None]
    root = cholesky(product(design.T, weighted) + jnp.diag(prior))
    pull = vector_matrix(response, weighted) + is_mean * prior * base.mean[0]
    drawn = solve_upper(root, solve_lower(root, pull) + to_normal(open_uniform(key, prior.shape)))
    return state._replace(
        means=base._replace(values=drawn[:states, None]),
        slopes=None if state.slopes is None else drawn[states:],
    )


def move_ar(
    key: PRNGKeyArray,
    state: MeanFormState,
    windows: Window,
    weights: Array,
    data: Data,
    step_size: Scalar,
) -> tuple[Array, Scalar]:
    """Manifold MALA under uniform partial autocorrelations, on sums that take one pass."""
    y = data.y
    if state.slopes is not None:
        y -= vector_matrix(state.slopes, data.exog_from(0, data.capacity).T)
    deviations = jnp.column_stack([y, data.lagged]) - state.means.values[:, 0][windows]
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
