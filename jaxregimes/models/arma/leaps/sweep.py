"""The part of a sweep that needs guides: leaps of each chain, and moves along its ridges."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from jaxregimes.kernels.numerics.small import membership
from jaxregimes.kernels.numerics.stages import in_own_kernel
from jaxregimes.kernels.numerics.variates import open_uniform
from jaxregimes.kernels.regression import normal_wishart
from jaxregimes.models.arma.leaps import ridges
from jaxregimes.models.arma.leaps.chain_view import ChainView
from jaxregimes.models.arma.leaps.leap import Leap
from jaxregimes.models.arma.state import ARMAHyper, ARMAState
from jaxregimes.protocol import Data, Rates, Scalar

# Leaps a sweep: the least, and more by the share of guides that lack the commonest count.
_LEAST_LEAPS, _MEAN_LEAPS, _VARIANCE_LEAPS = 0.2, 4.0, 1.0
_FEW_REGIMES = 3  # leaps to more sets of coefficients than this are seldom accepted


def guided_moves(
    key: PRNGKeyArray, views: list[ChainView], state: ARMAState, data: Data, hyper: ARMAHyper
) -> tuple[ARMAState, Rates]:
    """The transition matrices and the empty regimes must be redrawn afterwards."""
    rates, plain = {}, data._replace(guides=None)
    for view, guides in zip(views, data.guides, strict=True):
        leap_key, ridge_key = jax.random.split(jax.random.fold_in(key, view.chain))
        leaps = partial(_leaps, Leap(view, guides, plain, hyper))
        state, rates[f"{view.name}_leap"] = in_own_kernel(leaps, leap_key, state)
        if len(view.columns):
            state, own = in_own_kernel(partial(_settle, view), ridge_key, state, plain, hyper)
            rates |= own
    return state, rates


def _leaps(leap: Leap, key: PRNGKeyArray, state: ARMAState) -> tuple[ARMAState, Scalar]:
    """Their number depends on the guides alone. Also gives the share accepted."""
    counts = leap.guides.regimes[None, :] == 1 + jnp.arange(leap.view.states)[:, None]
    variety = 1 - counts.mean(axis=1, dtype=float).max()
    hopeful = _MEAN_LEAPS * (leap.guides.regimes <= _FEW_REGIMES).mean(dtype=float)
    expected = _LEAST_LEAPS + variety * (hopeful if len(leap.view.columns) else _VARIANCE_LEAPS)
    key, count_key = jax.random.split(key)

    def attempt(number: Array, carry: tuple[ARMAState, Scalar]) -> tuple[ARMAState, Scalar]:
        state, accepted = leap.attempt(jax.random.fold_in(key, number), carry[0])
        return state, carry[1] + accepted / expected

    attempts = (expected + open_uniform(count_key, ())).astype(jnp.int32)
    return lax.fori_loop(0, attempts, attempt, (state, jnp.zeros(())))


def _settle(
    view: ChainView, key: PRNGKeyArray, state: ARMAState, data: Data, hyper: ARMAHyper
) -> tuple[ARMAState, Rates]:
    """Ridge moves, and then the hierarchy's precision, which they and the leaps integrated out."""
    equation = view.equation
    regimes = state.as_regimes(view.equation.mean)
    path = state.paths[view.chain]
    scales_key, ridge_key, base_key = jax.random.split(key, 3)
    blocks, terms, rates = equation.layout.blocks, view.terms(state, data), {}
    parts = {owner: normal_wishart.part(state.coefficients, c) for owner, c in blocks.items()}
    own = parts[view.chain]
    if len(ridges.directions(terms)):
        weights = equation.with_scales(scales_key, regimes, data).weights
        weights *= jnp.exp(equation.log_precisions(regimes))
        values, rates[f"{view.name}_ridge"] = ridges.follow_ridges(
            ridge_key, terms, own, path, weights, hyper.coefficients
        )
        own = own._replace(values=values)
    occupied = membership(path, data.observed, view.states).any(axis=1)
    parts[view.chain] = normal_wishart.update(
        base_key, own, occupied, hyper.coefficients, keep_mean=True
    )
    joined = normal_wishart.join(list(parts.values()), list(blocks.values()))
    return state._replace(coefficients=joined), rates
