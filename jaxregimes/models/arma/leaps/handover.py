"""The variance's part in a leap of the mean: a new path wherever the errors have changed much."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxregimes.kernels.jumps.hdp_window import redraw_window
from jaxregimes.kernels.numerics.recursions import running_total
from jaxregimes.kernels.numerics.small import membership, select
from jaxregimes.kernels.numerics.variates import log_uniform, to_normal, uniform_blocks
from jaxregimes.kernels.paths.chain_path import count_transitions
from jaxregimes.kernels.regression.precisions import log_precision_prior
from jaxregimes.kernels.transitions.sticky_hdp import log_path_prior
from jaxregimes.models.arma.state import ARMAHyper, ARMAState
from jaxregimes.models.parts.equation import Equation
from jaxregimes.models.parts.layout import NO_CHAIN, Layout
from jaxregimes.models.parts.regimes import log_normal
from jaxregimes.protocol import Data, Scalar

_CHANGES = (2.0, 12.0)  # the range of the factor by which a squared error must have changed
_REACHES = (2.0, 24.0)  # and of the dates either side that are then redrawn
_SPARE_SPREAD = 1.2  # of a spare regime's log precision


def follows(layout: Layout, chain: int) -> bool:
    """Whether the variance has a chain to itself, other than this one."""
    return layout.variance_owner not in (NO_CHAIN, chain, *layout.blocks)


def hand_over(
    key: PRNGKeyArray,
    equation: Equation,
    state: ARMAState,
    errors: Float[Array, "2 dates"],
    data: Data,
    hyper: ARMAHyper,
) -> tuple[ARMAState, Scalar]:
    """From the errors before and after: the state with the variance's proposed path, and what that
    adds to the log acceptance ratio, apart from the likelihood.

    The window, and the law that empty regimes' precisions are drawn from, treat both sets of errors
    alike. So the reverse leap has the same ones.
    """
    chain, states = equation.layout.variance_owner, len(state.precisions.logs)
    path = state.paths[chain]
    law = select(state.laws, chain)
    key, path_key = jax.random.split(key)
    (for_change, for_reach), for_spares = uniform_blocks(key, (2,), (states,))
    larger, smaller = (errors**2).max(axis=0), (errors**2).min(axis=0)
    changed = data.observed & (larger > log_uniform(for_change, *_CHANGES) * (1 + smaller))

    def redraw() -> tuple[Array, Array, Array]:
        dates, reach = jnp.arange(len(path)), log_uniform(for_reach, *_REACHES).astype(jnp.int32)
        totals = jnp.append(0, running_total(changed.astype(jnp.int32)))
        near = totals[jnp.minimum(dates + reach + 1, len(path))] > totals[(dates - reach).clip(0)]
        centre = -jnp.log(jnp.where(changed, larger, 0.0).sum() / changed.sum())
        in_use = membership(path, data.observed, states).any(axis=1)
        spares = centre + _SPARE_SPREAD * to_normal(for_spares)
        logs = jnp.where(in_use, state.precisions.logs, spares)
        bonuses = log_precision_prior(logs, *state.precision_prior(hyper))
        bonuses -= log_normal(logs - centre, -2 * jnp.log(_SPARE_SPREAD))

        regimes = state.as_regimes(equation.mean)
        tables = data.powers[None, :, None] * regimes.log_density(
            errors[..., None], logs[None, None]
        )
        drawn, (backwards, onwards) = redraw_window(
            path_key, path, near & data.observed, law, tables, bonuses, data.n
        )

        def log_prior(path: Array) -> Array:
            occupied = membership(path, data.observed, states).any(axis=1)
            moves = log_path_prior(law, count_transitions(path, data.n, states)[0], path[0])
            return moves + jnp.where(occupied, bonuses, 0.0).sum()

        before, after = lax.map(log_prior, jnp.stack([path, drawn]))
        return drawn, logs, after - before + backwards - onwards

    path, logs, gain = lax.cond(
        changed.any(), redraw, lambda: (path, state.precisions.logs, jnp.zeros(()))
    )
    precisions = state.precisions._replace(logs=logs)
    return state._replace(paths=state.paths.at[chain].set(path), precisions=precisions), gain
