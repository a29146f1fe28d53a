"""The part of a sweep that needs guides: leaps, and moves along the coefficients' ridges."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from jaxregimes.kernels.numerics.small import membership, pick
from jaxregimes.kernels.numerics.stages import in_own_kernel
from jaxregimes.kernels.numerics.variates import open_uniform
from jaxregimes.kernels.regression import normal_wishart
from jaxregimes.models.arma.leaps import ridges
from jaxregimes.models.arma.leaps.leap import Leap
from jaxregimes.models.arma.leaps.terms import ChainTerms
from jaxregimes.models.arma.state import ARMAState
from jaxregimes.protocol import Rates, Scalar

_ATTEMPTS = 2


def guided_moves(key: PRNGKeyArray, leap: Leap, state: ARMAState) -> tuple[ARMAState, Rates]:
    """The transition matrices and the empty regimes' precisions must be redrawn afterwards."""
    key, settle_key = jax.random.split(key)
    state, accepted = in_own_kernel(partial(_leaps, leap), key, state)
    state, rates = in_own_kernel(partial(_settle, leap), settle_key, state)
    return state, rates | {"leap": accepted}


def _leaps(leap: Leap, key: PRNGKeyArray, state: ARMAState) -> tuple[ARMAState, Scalar]:
    """Each moves all chains, or one. Also gives the share accepted."""
    chains = np.eye(len(state.paths), dtype=bool)
    choices = jnp.asarray(np.vstack([chains.any(axis=0), chains]))
    blocks = leap.equation.layout.blocks
    chances = jnp.array([2.0, *(2.0 if group in blocks else 1.0 for group in range(len(chains)))])

    def attempt(state: ARMAState, key: PRNGKeyArray) -> tuple[ARMAState, Array]:
        key, choice_key = jax.random.split(key)
        return leap.attempt(key, state, choices[pick(open_uniform(choice_key, ()), chances)])

    state, accepted = lax.scan(attempt, state, jax.random.split(key, _ATTEMPTS))
    return state, accepted.mean(dtype=float)


def _settle(leap: Leap, key: PRNGKeyArray, state: ARMAState) -> tuple[ARMAState, Rates]:
    """Ridge moves, and then the hierarchy's precision, which they and the leaps integrated out."""
    equation, data, hyper, rates = leap.equation, leap.data, leap.hyper.coefficients, {}
    layout, blocks = equation.layout, equation.layout.blocks
    for owner, columns in blocks.items():
        key, scales_key, ridge_key, base_key = jax.random.split(key, 4)
        regimes, path = state.as_regimes(equation.mean), layout.path(state.paths, owner)
        terms = ChainTerms(equation.mean, columns, equation.rows(regimes), data)
        parts = {other: normal_wishart.part(state.coefficients, c) for other, c in blocks.items()}
        own = parts[owner]
        if len(ridges.directions(terms)):
            weights = equation.with_scales(scales_key, regimes, data).weights
            weights *= jnp.exp(equation.log_precisions(regimes))
            values, rates[f"{layout.name(owner)}_ridge"] = ridges.follow_ridges(
                ridge_key, terms, own, path, weights, hyper
            )
            own = own._replace(values=values)
        occupied = membership(path, data.observed, len(own.values)).any(axis=1)
        parts[owner] = normal_wishart.update(base_key, own, occupied, hyper, keep_mean=True)
        joined = normal_wishart.join(list(parts.values()), list(blocks.values()))
        state = state._replace(coefficients=joined)
    return state, rates
