"""The Gibbs moves of a switching VAR's parameters and missing values, given its paths."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from jaxregimes.kernels.numerics.small import product
from jaxregimes.kernels.numerics.variates import open_uniform, to_normal
from jaxregimes.kernels.regression.conjugate import totals_by_state
from jaxregimes.kernels.vector.cells import Reach, move_cells
from jaxregimes.kernels.vector.regression import draw_coefficients, draw_root
from jaxregimes.models.vector.var.prior import VARHyper
from jaxregimes.models.vector.var.state import Owners, Sample, VARState, states_of
from jaxregimes.protocol import Data


def move_coefficients(
    key: PRNGKeyArray, state: VARState, owners: Owners, sample: Sample, data: Data, hyper: VARHyper
) -> VARState:
    """The intercepts and lags together if they share a chain, and otherwise in turn."""
    regressors = jnp.column_stack([jnp.ones(data.capacity), sample.lags[:-1]])
    precisions = jax.vmap(product)(state.roots, state.roots.mT)

    def draw(key: PRNGKeyArray, state: VARState, values: Array, owner: int, rows: slice) -> Array:
        own, x = states_of(owner, state.paths), regressors[:, rows]
        # The dates of a regime are further split by covariance, unless that has the same chain.
        kinds, paired = len(precisions), precisions[None].repeat(len(values), axis=0)
        cells = own * kinds + states_of(owners.covariance, state.paths)
        if owner == owners.covariance:
            kinds, paired, cells = 1, precisions[:, None], own
        both = jnp.column_stack([x, state.errors(owners, state.paths, sample)])
        sums = _outer_totals(x, both, cells, len(values) * kinds, data)
        grams, crosses = jnp.split(sums.reshape(len(values), kinds, *sums.shape[1:]), [len(x.T)], 3)
        prior = (hyper.means[rows], hyper.scales[rows] ** -2)
        return jax.vmap(draw_coefficients, (0, 0, None, None, 0, 0, 0))(
            to_normal(open_uniform(key, values.shape)), values, *prior, grams, crosses, paired
        )

    intercepts = state.intercepts[:, None]
    if owners.intercepts == owners.lags:
        whole = jnp.concatenate([intercepts, state.lags], axis=1)
        whole = draw(key, state, whole, owners.lags, slice(None))
        return state._replace(intercepts=whole[:, 0], lags=whole[:, 1:])
    intercept_key, lag_key = jax.random.split(key)
    intercepts = draw(intercept_key, state, intercepts, owners.intercepts, slice(1))
    state = state._replace(intercepts=intercepts[:, 0])
    return state._replace(lags=draw(lag_key, state, state.lags, owners.lags, slice(1, None)))


def move_covariances(
    key: PRNGKeyArray, state: VARState, owners: Owners, sample: Sample, data: Data, hyper: VARHyper
) -> VARState:
    errors = jnp.column_stack([state.errors(owners, state.paths, sample), jnp.ones(data.capacity)])
    own, count = states_of(owners.covariance, state.paths), len(state.roots)
    sums = _outer_totals(errors, errors, own, count, data)
    degrees, scatters = hyper.degrees + sums[:, -1, -1], hyper.scatter[None] + sums[:, :-1, :-1]
    return state._replace(
        roots=jax.vmap(draw_root)(jax.random.split(key, count), degrees, scatters)
    )


def move_missing(
    key: PRNGKeyArray, state: VARState, owners: Owners, data: Data, hyper: VARHyper
) -> VARState:
    """What the temperature takes from a date goes to standard normals about its stand-ins."""
    assert data.cells is not None
    p, columns = data.presample.shape
    powers, paths = jnp.pad(data.powers, (0, p)), jnp.pad(state.paths, ((0, 0), (0, p)))

    def reach(t: Array) -> Reach:
        states = lax.dynamic_slice_in_dim(paths, t, p + 1, axis=1)
        lags = state.lags[jnp.broadcast_to(states_of(owners.lags, states), p + 1)[1:]]
        onward = -lags.reshape(p, p, columns, columns)[jnp.arange(p), jnp.arange(p)]
        roots = state.roots[states_of(owners.covariance, states)]
        weights = lax.dynamic_slice_in_dim(powers, t, p + 1)[:, None, None]
        effects = jnp.concatenate([jnp.eye(columns)[None], onward])
        return Reach(effects, weights * jax.vmap(product)(roots, roots.mT))

    errors = state.errors(owners, state.paths, state.sample(data, hyper))
    filled = move_cells(
        to_normal(open_uniform(key, state.filled.shape)),
        hyper.units.standard(state.filled),
        jnp.where(data.observed[:, None], errors, 0.0),
        reach,
        data.cells,
        data.n,
        (hyper.units.standard(data.y), 1 - data.powers),
    )
    return state._replace(filled=hyper.units.raw(filled))


def _outer_totals(left: Array, right: Array, cells: Array, count: int, data: Data) -> Array:
    terms = (left * data.powers[:, None])[:, :, None] * right[:, None, :]
    return totals_by_state(terms, jnp.broadcast_to(cells, data.capacity), data.n, count)
