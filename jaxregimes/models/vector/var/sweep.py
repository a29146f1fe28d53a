"""The Gibbs moves of a switching VAR's parameters and missing values, given its paths.

They take standardised data, whose `weights` hold any scales that make Student-t errors normal.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxregimes.kernels.numerics.small import product
from jaxregimes.kernels.numerics.variates import open_uniform, to_normal
from jaxregimes.kernels.regression.conjugate import totals_by_state
from jaxregimes.kernels.vector import regression
from jaxregimes.kernels.vector.cells import Reach, move_cells
from jaxregimes.models.vector.var.emission import VAREmission
from jaxregimes.models.vector.var.prior import VARHyper
from jaxregimes.models.vector.var.state import Owners, VARState, states_of
from jaxregimes.protocol import Data


def regressors(data: Data) -> Float[Array, "capacity size"]:
    """A one, the lags and any exog: what the rows of the coefficients multiply."""
    lags = data.lagged.reshape(data.capacity, data.presample.size)
    return jnp.column_stack([jnp.ones(data.capacity), lags, data.exog_from(0, data.capacity)])


def errors_of(state: VARState, owners: Owners, data: Data) -> Float[Array, "capacity columns"]:
    return VAREmission(owners, state).errors(state.paths, data)


def move_coefficients(
    key: PRNGKeyArray, state: VARState, owners: Owners, data: Data, hyper: VARHyper
) -> VARState:
    """Those that share a chain together, and each chain's in turn."""
    precisions = jax.vmap(product)(state.roots, state.roots.mT)
    for number, owner in enumerate(dict.fromkeys(own for own, _ in state.coefficients(owners))):
        values, rows = state.owned(owners, owner)
        own, x = states_of(owner, state.paths), regressors(data)[:, rows]
        # The dates of a regime are further split by covariance, unless that has the same chain.
        kinds, paired = len(precisions), precisions[None].repeat(len(values), axis=0)
        cells = own * kinds + states_of(owners.covariance, state.paths)
        if owner == owners.covariance:
            kinds, paired, cells = 1, precisions[:, None], own
        both = jnp.column_stack([x, errors_of(state, owners, data)])
        sums = _outer_totals(x * data.weights[:, None], both, cells, len(values) * kinds, data)
        grams, crosses = jnp.split(
            sums.reshape(len(values), kinds, *sums.shape[1:]), [len(rows)], 3
        )
        normals = to_normal(open_uniform(jax.random.fold_in(key, number), values.shape))
        values = jax.vmap(regression.draw_coefficients, (0, 0, None, None, 0, 0, 0))(
            normals, values, hyper.means[rows], hyper.scales[rows] ** -2, grams, crosses, paired
        )
        state = state.with_owned(owners, owner, values)
    return state


def move_covariances(
    key: PRNGKeyArray, state: VARState, owners: Owners, data: Data, hyper: VARHyper
) -> VARState:
    errors = errors_of(state, owners, data)
    weighted = jnp.column_stack([errors * data.weights[:, None], data.powers])
    errors = jnp.column_stack([errors, jnp.ones(data.capacity)])
    own, count = states_of(owners.covariance, state.paths), len(state.roots)
    sums = _outer_totals(weighted, errors, own, count, data)
    degrees, scatters = hyper.degrees + sums[:, -1, -1], hyper.scatter[None] + sums[:, :-1, :-1]
    return state._replace(
        roots=jax.vmap(regression.draw_root)(jax.random.split(key, count), degrees, scatters)
    )


def move_missing(
    key: PRNGKeyArray, state: VARState, owners: Owners, data: Data, stand_ins: Array
) -> Float[Array, "slots columns"]:
    """Standardised values. What the temperature takes from a date goes to standard normals about
    its `stand_ins`."""
    assert data.cells is not None
    p, columns = data.presample.shape
    weights, paths = jnp.pad(data.weights, (0, p)), jnp.pad(state.paths, ((0, 0), (0, p)))

    def reach(t: Array) -> Reach:
        states = lax.dynamic_slice_in_dim(paths, t, p + 1, axis=1)
        lags = state.lags[states_of(owners.lags, states)[1:]]
        onward = -lags.reshape(p, p, columns, columns)[jnp.arange(p), jnp.arange(p)]
        roots = state.roots[states_of(owners.covariance, states)]
        own = lax.dynamic_slice_in_dim(weights, t, p + 1)[:, None, None]
        effects = jnp.concatenate([jnp.eye(columns)[None], onward])
        return Reach(effects, own * jax.vmap(product)(roots, roots.mT))

    return move_cells(
        to_normal(open_uniform(key, state.filled.shape)),
        data.y[data.cells.dates],
        jnp.where(data.observed[:, None], errors_of(state, owners, data), 0.0),
        reach,
        data.cells,
        data.n,
        (stand_ins, 1 - data.powers),
    )


def _outer_totals(left: Array, right: Array, cells: Array, count: int, data: Data) -> Array:
    return totals_by_state(left[:, :, None] * right[:, None, :], cells, data.n, count)
