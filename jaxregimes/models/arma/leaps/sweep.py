"""The part of a sweep that needs guides."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxregimes.kernels.numerics.small import membership, pick
from jaxregimes.kernels.numerics.variates import uniform_blocks
from jaxregimes.kernels.regression import normal_wishart
from jaxregimes.models.arma.leaps.leap import Leap, Moving
from jaxregimes.models.arma.state import ARMAState
from jaxregimes.protocol import Scalar

# How often a turn replaces all paths, that of a chain of coefficients, the variance's, or none.
_ALL, _COEFFICIENTS, _VARIANCE, _NONE = 2.0, 2.0, 1.0, 1.0


def guided_moves(leap: Leap, key: PRNGKeyArray, state: ARMAState) -> tuple[ARMAState, Scalar]:
    """One turn of leaps, and the share of them accepted. The transition matrices and the empty
    regimes' precisions must be redrawn afterwards."""
    layout, states, groups = leap.equation.layout, leap.chain.states, len(state.paths)
    key, leap_key, base_key = jax.random.split(key, 3)
    (for_kind,), for_terms = uniform_blocks(key, (1,), (states,))
    driving = np.isin(np.arange(groups), list(layout.blocks))
    kinds = np.vstack([np.ones(groups), np.eye(groups), np.zeros(groups)]).astype(bool)
    chances = [
        _ALL,
        *np.where(driving, _COEFFICIENTS, _VARIANCE),
        _NONE * leap.equation.mean.bounded.any(),
    ]
    paths = jnp.asarray(kinds)[pick(for_kind, jnp.array(chances))]
    # With no new path, half the regimes get new AR and MA terms, which takes them along ridges.
    terms = (paths & driving).any() | paths.all() | (~paths.any() & (for_terms < 0.5))
    state, accepted = leap.turn(leap_key, state, Moving(paths, terms))

    parts = [
        normal_wishart.update(
            jax.random.fold_in(base_key, number),
            normal_wishart.part(state.coefficients, columns),
            membership(layout.path(state.paths, owner), leap.data.observed, states).any(axis=1),
            leap.hyper.coefficients,
            keep_mean=True,
        )
        for number, (owner, columns) in enumerate(layout.blocks.items())
    ]
    joined = normal_wishart.join(parts, list(layout.blocks.values()))
    return state._replace(coefficients=joined), accepted
