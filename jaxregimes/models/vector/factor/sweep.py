"""The moves of the factor model. Student-t errors are normal given *weights* on their precisions,
which are drawn for the sweep and are no part of the state."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxregimes.kernels.metropolis.scalar_walk import scalar_walk
from jaxregimes.kernels.numerics.linalg import cholesky, solve_lower, solve_upper
from jaxregimes.kernels.numerics.variates import log_gamma, open_uniform, to_normal, uniform_blocks
from jaxregimes.kernels.vector.cells import Reach, move_cells
from jaxregimes.kernels.vector.factor_path import draw_banded
from jaxregimes.models.vector.factor.state import (
    FactorHyper,
    FactorState,
    cell_powers,
    earlier,
    log_kernel,
)
from jaxregimes.models.vector.panel import Table
from jaxregimes.protocol import Data, tempered

Weights = Float[Array, "dates 1+columns"]  # the factor's, then each series'; powers included
_WALK_STEPS = 3


def draw_weights(
    key: PRNGKeyArray, state: FactorState, data: Data, hyper: FactorHyper
) -> tuple[FactorState, Weights]:
    """First the degrees of freedom, with the weights integrated out."""
    powers = jnp.column_stack([data.observed, cell_powers(data)])
    if state.degrees is None:
        return state, powers
    walk_key, gamma_key = jax.random.split(key)
    own = state.errors(state.series(data, hyper)) ** 2 * state.precisions[None]
    squares = jnp.column_stack([state.shocks**2, own]).ravel()
    flat = powers.ravel()

    def log_density(log: Array) -> Array:
        fit = tempered(log_kernel(squares, 2 + jnp.exp(log)), flat).sum()
        return fit + log - jnp.exp(log) / hyper.degrees_mean

    uniforms, width = open_uniform(walk_key, (_WALK_STEPS, 2)), 2 / jnp.sqrt(1 + flat.sum() / 25)
    degrees = 2 + jnp.exp(scalar_walk(uniforms, jnp.log(state.degrees - 2), log_density, width))
    gammas = jnp.exp(log_gamma(gamma_key, jnp.where(flat > 0, flat, 1.0) * (degrees + 1) / 2))
    weights = jnp.where(flat > 0, 2 * gammas / (degrees + squares), 0.0)
    return state._replace(degrees=degrees), weights.reshape(powers.shape)


def move_missing(
    key: PRNGKeyArray, state: FactorState, weights: Weights, data: Data, hyper: FactorHyper
) -> FactorState:
    assert data.cells is not None
    effects = jax.vmap(jnp.diag)(jnp.vstack([jnp.ones_like(state.centres), -state.own_ar]))
    precisions = jnp.pad(weights[:, 1:] * state.precisions[None], ((0, len(effects)), (0, 0)))

    def reach(t: Array) -> Reach:
        near = lax.dynamic_slice_in_dim(precisions, t, len(effects))
        return Reach(effects, jax.vmap(jnp.diag)(near))

    errors = jnp.where(data.observed[:, None], state.errors(state.series(data, hyper)), 0.0)
    normals, units = to_normal(open_uniform(key, state.filled.shape)), hyper.units
    filled = move_cells(normals, units.standard(state.filled), errors, reach, data.cells, data.n)
    return state._replace(filled=units.raw(filled))


def equations(state: FactorState, z: Table) -> tuple[Float[Array, "1+columns window"], Table]:
    """Each date's shock and errors are loadings on a window of the factor, less targets. The
    factor's own target, which is its intercept, is left out."""
    window = 1 + max(len(state.ar), len(state.own_ar))
    own = jnp.vstack([jnp.ones_like(state.loadings), -state.own_ar]) * state.loadings[None]
    parts = (jnp.append(1.0, -state.ar)[None], own.T)
    loadings = jnp.vstack([jnp.pad(part, ((0, 0), (0, window - part.shape[1]))) for part in parts])
    return loadings, state.whitened(z - state.centres[None])


def move_factor(
    key: PRNGKeyArray, state: FactorState, z: Table, weights: Weights, data: Data
) -> FactorState:
    loadings, targets = equations(state, z)
    targets = jnp.column_stack([state.intercepts[state.path], targets])
    weights *= jnp.append(1.0, state.precisions)[None]
    pulls = (tempered(targets, weights)[:, :, None] * loadings[None]).sum(axis=1)
    outer = loadings[:, :, None] * loadings[:, None, :]
    precisions = (weights[:, :, None, None] * outer[None]).sum(axis=1)
    normals = to_normal(open_uniform(key, (data.capacity,)))
    return state._replace(factor=draw_banded(normals, pulls, precisions, data.n))


def move_parameters(
    key: PRNGKeyArray,
    state: FactorState,
    z: Table,
    weights: Weights,
    data: Data,
    hyper: FactorHyper,
) -> FactorState:
    """Three regressions, and then the precisions."""
    (q, columns), p, states = state.own_ar.shape, len(state.ar), len(state.intercepts)
    normal_key, gamma_key = jax.random.split(key)
    blocks = uniform_blocks(normal_key, (states + p,), (columns, 2), (columns, q))
    for_factor, for_loadings, for_own = map(to_normal, blocks)

    held = state.path[None] == jnp.arange(states, dtype=jnp.int8)[:, None]
    design = jnp.vstack([held, earlier(state.factor, p)[:-1].T])
    scales = jnp.append(jnp.full(states, hyper.intercept_scale), hyper.ar_scales(p))
    terms = _regression(for_factor, design, state.factor, weights[:, 0], scales)
    state = state._replace(intercepts=terms[:states], ar=terms[states:])

    each = jax.vmap(_regression, (0, 2, 1, 1, None), 1)
    own = weights[:, 1:] * state.precisions[None]
    regressors = (jnp.ones((data.capacity, 1)), state.factor[:, None])
    design = jnp.stack([state.whitened(x) * jnp.ones((1, columns)) for x in regressors])
    scales = jnp.stack([hyper.centre_scale, hyper.loading_scale])
    centres, loadings = each(for_loadings, design, state.whitened(z), own, scales)
    state = state._replace(centres=centres, loadings=loadings)
    if q:
        rest = z - state.common(state.factor)
        design = earlier(rest, q)[:-1].swapaxes(0, 1)
        state = state._replace(own_ar=each(for_own, design, rest, own, hyper.ar_scales(q)))

    shapes = hyper.precision_shape + cell_powers(data).sum(axis=0) / 2
    rates = hyper.precision_rate + tempered(state.errors(z) ** 2, weights[:, 1:]).sum(axis=0) / 2
    return state._replace(precisions=jnp.exp(log_gamma(gamma_key, shapes)) / rates)


def move_units(
    key: PRNGKeyArray, state: FactorState, weights: Weights, data: Data, hyper: FactorHyper
) -> FactorState:
    """Shift the factor, and then stretch it, with the centres and loadings making up for that. The
    data see neither, so the Gibbs draws would only creep along both."""
    (for_shift,), for_stretch = uniform_blocks(key, (1,), (_WALK_STEPS, 2))
    weights, lasting = weights[:, 0], 1 - state.ar.sum()
    # The zeros before the sample do not shift, which the first shocks feel.
    felt = state._replace(factor=jnp.ones_like(state.factor)).pushes - lasting
    changes = (felt, jnp.full_like(state.intercepts, lasting), -state.loadings)
    values = (state.shocks, state.intercepts, state.centres)
    precisions = (weights, hyper.intercept_scale**-2, hyper.centre_scale**-2)
    terms = list(zip(changes, values, precisions, strict=True))
    precision = sum((w * change**2).sum() for change, _, w in terms)
    slope = -sum(tempered(change * value, w).sum() for change, value, w in terms)
    shift = slope / precision + to_normal(for_shift) / jnp.sqrt(precision)
    state = state._replace(
        factor=state.factor + shift,
        intercepts=state.intercepts + lasting * shift,
        centres=state.centres - state.loadings * shift,
    )

    grows = tempered(state.shocks**2, weights).sum()
    grows += ((state.intercepts / hyper.intercept_scale) ** 2).sum()
    shrinks = ((state.loadings / hyper.loading_scale) ** 2).sum()
    count = data.n + len(state.intercepts) - len(state.loadings)

    def log_density(log: Array) -> Array:
        return count * log - (grows * jnp.exp(2 * log) + shrinks * jnp.exp(-2 * log)) / 2

    width = 1.5 / jnp.sqrt(1.0 + data.n)
    stretch = jnp.exp(scalar_walk(for_stretch, jnp.zeros(()), log_density, width))
    return state._replace(
        factor=jnp.where(data.observed, stretch * state.factor, 0.0),
        intercepts=stretch * state.intercepts,
        loadings=state.loadings / stretch,
    )


def _regression(
    normals: Float[Array, " size"],
    design: Float[Array, "size dates"],
    y: Float[Array, " dates"],
    weights: Float[Array, " dates"],
    scales: Float[Array, " size"],
) -> Float[Array, " size"]:
    weighted = design * weights[None]
    root = cholesky((weighted[:, None] * design[None]).sum(axis=2) + jnp.diag(scales**-2))
    return solve_upper(root, solve_lower(root, (weighted * y[None]).sum(axis=1)) + normals)
