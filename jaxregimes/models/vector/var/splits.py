"""A VAR's regimes as rows of numbers, for splits and merges."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, PRNGKeyArray

from jaxregimes.distributions.formulas import log_normal_density
from jaxregimes.kernels.numerics.linalg import cholesky, solve_lower, solve_upper
from jaxregimes.kernels.numerics.small import product, select
from jaxregimes.kernels.vector.regression import (
    fit_root,
    log_root_prior,
    root_from_free,
    root_to_free,
)
from jaxregimes.models.core.blocks import RegimeRows, Rows, split_regimes
from jaxregimes.models.vector.var.emission import VAREmission
from jaxregimes.models.vector.var.prior import VARHyper
from jaxregimes.models.vector.var.state import Owners, VARState, states_of
from jaxregimes.models.vector.var.sweep import errors_of, regressors
from jaxregimes.protocol import Data, Rates, Scalar

_LONGEST_ROW = 100  # a fit costs its length cubed, and a normal approximation that long is poor


def split_chain(
    key: PRNGKeyArray,
    state: VARState,
    fresh: VARState,
    owners: Owners,
    chain: int,
    data: Data,
    hyper: VARHyper,
) -> tuple[VARState, Rates]:
    """One attempt on standardised data, with any Student-t scales integrated out. A row is a
    regime's coefficients, and then `root_to_free` of its covariance, so far as the chain has them.

    Args:
        fresh: A draw from the prior, for the empty regimes.
    """
    columns, has_root = data.y.shape[1], owners.covariance == chain
    has_mean = any(owner == chain for owner, _ in state.coefficients(owners))
    own = state.owned(owners, chain)[1] if has_mean else np.zeros(0, int)
    size, means, scales = len(own) * columns, hyper.means[own], hyper.scales[own]

    def as_rows(state: VARState) -> Rows:
        parts = [state.owned(owners, chain)[0].reshape(-1, size)] if has_mean else []
        return jnp.column_stack(parts + ([jax.vmap(root_to_free)(state.roots)] if has_root else []))

    def with_rows(rows: Rows, path: Array) -> VARState:
        moved = state._replace(paths=state.paths.at[chain].set(path))
        if has_mean:
            moved = moved.with_owned(owners, chain, rows[:, :size].reshape(len(rows), -1, columns))
        if has_root:
            moved = moved._replace(
                roots=jax.vmap(root_from_free, (0, None))(rows[:, size:], columns)
            )
        return moved

    def log_prior(row: Array) -> Scalar:
        log = log_normal_density(row[:size] - means.ravel(), scales.ravel()).sum()
        if not has_root:
            return log
        return log + log_root_prior(
            root_from_free(row[size:], columns), hyper.degrees, hyper.scatter
        )

    def log_densities(rows: Rows, path: Array) -> Array:
        moved = with_rows(rows, path)
        return VAREmission(owners, moved).log_densities(moved.paths, data)

    if (values := as_rows(state)).shape[1] > _LONGEST_ROW:
        return state, {}
    # What the other chains leave to explain does not depend on this one's rows or path.
    left = errors_of(with_rows(0 * values[:1], 0 * state.paths[chain]), owners, data)
    both = jnp.column_stack([regressors(data)[:, own], left])

    def refit(start: Array, weights: Array) -> tuple[Array, Array]:
        """One round of generalised least squares, as if the errors were normal."""
        sums, count = product(both.T, both * weights[:, None]), len(own)
        if has_root:
            precision = _precision(root_from_free(start[size:], columns))
        else:
            held = (
                states_of(owners.covariance, state.paths)[None]
                == jnp.arange(len(state.roots))[:, None]
            )
            shares = (held * weights[None]).sum(axis=1) + 1e-6
            precision = (jax.vmap(_precision)(state.roots) * shares[:, None, None]).sum(
                0
            ) / shares.sum()

        def metric(precision: Array) -> Array:
            return jnp.kron(sums[:count, :count], precision) + jnp.diag(scales.ravel() ** -2)

        mode = jnp.zeros(0)
        if has_mean:
            pull = product(sums[:count, count:], precision) + means / scales**2
            factor = cholesky(metric(precision))
            mode = solve_upper(factor, solve_lower(factor, pull.ravel()))
        if not has_root:
            return mode, factor
        lift = jnp.concatenate([-mode.reshape(count, columns), jnp.eye(columns)])
        scatter = hyper.scatter + product(lift.T, product(sums, lift))
        root, curvature = fit_root(hyper.degrees + weights.sum(), scatter)
        factor = cholesky(block_diag(metric(_precision(root)), curvature))
        return jnp.append(mode, root_to_free(root)), factor

    rows = RegimeRows(values, as_rows(fresh), log_prior, log_densities, refit)
    (path, values), accepted = split_regimes(
        key, rows, select(state.laws, chain), state.paths[chain], data
    )
    return with_rows(values, path), {f"{owners.groups[chain]}_split": accepted}


def _precision(root: Array) -> Array:
    return product(root, root.T)
