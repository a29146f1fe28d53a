"""Transition probabilities that are a multinomial logit in covariates (Filardo 1994)."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxregimes.distributions.chains import other_states
from jaxregimes.kernels.metropolis.manifold_mala import Geometry, manifold_mala
from jaxregimes.kernels.transitions.finite_markov import (
    Transitions,
    stationary_law,
    with_stationary_start,
)

_LANGEVIN_STEPS = 3
_RIDGE = 0.1  # keeps the steps finite in a log odds' exponential tail


def update(
    key: PRNGKeyArray,
    law: Transitions,
    slopes: Float[Array, "states states-1 columns"],
    path: Int[Array, " dates"],
    covariates: Float[Array, "dates columns"],
    n: Int[Array, ""] | int,
    concentration: Float[Array, "states states"],
    slope_scale: float,
) -> tuple[Transitions, Float[Array, "states states-1 columns"]]:
    """Leave p(matrix at zero covariates, slopes | path) invariant, by manifold MALA on each row.

    The first state is stationary under that matrix, whose rows are Dirichlet. O(n states^3).
    """
    states, others = len(concentration), jnp.asarray(other_states(len(concentration)))
    # The Dirichlet prior is one more row of counts, at zero covariates.
    design = jnp.pad(jnp.pad(covariates[1:], ((0, 1), (0, 0))), ((0, 0), (1, 0)), constant_values=1)
    prior = jnp.tile(jnp.full(design.shape[1], slope_scale**-2).at[0].set(0.0), states - 1)

    def move_row(row: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        (logs, slopes), order = carry, jnp.append(row, others[row])
        places = (order[None, :] == jnp.arange(states)[:, None]).argmax(axis=1)
        made = (path[:-1] == row) & (jnp.arange(1, len(path)) < n)
        seen = made[:, None] & (path[1:, None] == order[None, :])
        counts = jnp.concatenate([seen, concentration[row, order][None]])
        totals = counts.sum(axis=1, keepdims=True)

        def evaluate(free: Array) -> tuple[Array, Array]:
            odds = (design[:, None, :] * free.reshape(1, states - 1, -1)).sum(axis=2)
            table = jax.nn.log_softmax(jnp.pad(odds, ((0, 0), (1, 0))))
            return table, logs.at[row].set(table[-1, places])

        def geometry(free: Array) -> Geometry:
            table, matrix = evaluate(free)
            chances = jnp.exp(table[:, 1:])
            spread = chances[:, :, None] * (jnp.eye(states - 1)[None] - chances[:, None, :])
            metric = jnp.einsum("t,tij,ta,tb->iajb", totals[:, 0], spread, design, design)
            first = jnp.log(stationary_law(jnp.exp(matrix))[path[0]])
            return Geometry(
                (counts * table).sum() - (prior * free**2).sum() / 2 + first,
                ((counts[:, 1:] - totals * chances).T @ design).ravel() - prior * free,
                metric.reshape(len(free), -1) + jnp.diag(prior + _RIDGE),
            )

        free = jnp.column_stack([logs[row, others[row]] - logs[row, row], slopes[row]]).ravel()
        step_size = 1.2 * len(free) ** (-1 / 6)
        free, _ = manifold_mala(
            jax.random.fold_in(key, row), free, geometry, step_size, _LANGEVIN_STEPS
        )
        return evaluate(free)[1], slopes.at[row].set(free.reshape(states - 1, -1)[:, 1:])

    logs, slopes = lax.fori_loop(0, states, move_row, (law.log_transition, slopes))
    return with_stationary_start(jnp.exp(logs)), slopes
