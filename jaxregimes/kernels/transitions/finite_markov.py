"""Transition matrices of finite chains given their paths: recurrent ones, and change points."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxregimes.distributions.formulas import log_gamma_function
from jaxregimes.kernels.numerics.small import choose
from jaxregimes.kernels.numerics.variates import log_dirichlet, log_gamma
from jaxregimes.kernels.paths.chain_path import count_transitions


class Transitions(NamedTuple):
    log_initial: Float[Array, " states"]
    log_transition: Float[Array, "states states"]


def stationary_law(transition: Float[Array, "states states"]) -> Float[Array, " states"]:
    """By the subtraction-free elimination of Grassmann, Taksar and Heyman, which stays accurate
    for very persistent chains. A state that leads to state 0 but is never entered gets zero."""
    states, index = len(transition), jnp.arange(len(transition))

    def eliminate(step: Array, matrix: Array) -> Array:
        last = states - 1 - step
        exits = jnp.where(index < last, matrix[last], 0.0)
        entries = jnp.where(index < last, matrix[:, last], 0.0) / exits.sum()
        return (matrix + entries[:, None] * exits[None, :]).at[:, last].set(entries)

    matrix = lax.fori_loop(0, states - 1, eliminate, transition)
    weights = lax.fori_loop(
        1, states, lambda k, w: w.at[k].set((w * matrix[:, k]).sum()), jnp.eye(states)[0]
    )
    return weights / weights.sum()


def with_stationary_start(transition: Float[Array, "states states"]) -> Transitions:
    return Transitions(jnp.log(stationary_law(transition)), jnp.log(transition))


def draw_rows(
    key: PRNGKeyArray,
    concentration: Float[Array, "states states"],
    active: Bool[Array, " states"] | None = None,
) -> Transitions:
    """Dirichlet rows over the `active` states, which must come first, and their stationary law."""
    logs = log_gamma(key, concentration)
    if active is not None:
        logs = jnp.where(active[None, :], logs, -jnp.inf)
    return with_stationary_start(jax.nn.softmax(logs, axis=1))


def update_rows(
    key: PRNGKeyArray,
    law: Transitions,
    path: Int[Array, " dates"],
    n: Int[Array, ""] | int,
    concentration: Float[Array, "states states"],
    active: Bool[Array, " states"] | None = None,
) -> Transitions:
    """Leave p(matrix | path) invariant. The first state is stationary, so the conjugate Dirichlet
    draw is only a proposal, corrected by that state's probability. O(n + states^3)."""
    rows_key, accept_key = jax.random.split(key)
    counts = count_transitions(path, n, len(concentration))[0]
    proposal = draw_rows(rows_key, concentration + counts, active)
    log_ratio = proposal.log_initial[path[0]] - law.log_initial[path[0]]
    accept = jnp.log(jax.random.uniform(accept_key)) < log_ratio
    return choose(accept, proposal, law)


def break_dates(
    path: Int[Array, " dates"], n: Int[Array, ""] | int, breaks: int
) -> Int[Array, " breaks"]:
    """The first date of each later regime of a change-point path; `n` for those not reached."""
    before = (path[None, :] <= jnp.arange(breaks)[:, None]) & (jnp.arange(len(path)) < n)[None, :]
    return before.sum(axis=1, dtype=jnp.int32)


def draw_change_points(
    key: PRNGKeyArray,
    dates: Int[Array, " breaks"],
    n: Int[Array, ""] | int,
    stay: Array,
    leave: Array,
) -> Transitions:
    """Chib's (1998) matrix, from its beta posterior; with `n` = 0, from the prior."""
    logs = log_dirichlet(key, _beta_posterior(dates, n, stay, leave))
    size = len(dates) + 1
    stays, leaves = jnp.append(logs[:, 0], 0.0)[:, None], jnp.append(logs[:, 1], 0.0)[:, None]
    matrix = jnp.where(jnp.eye(size, dtype=bool), stays, -jnp.inf)
    matrix = jnp.where(jnp.eye(size, k=1, dtype=bool), leaves, matrix)
    return Transitions(jnp.log(jnp.eye(size)[0]), matrix)


def log_date_prior(
    dates: Int[Array, " breaks"], n: Int[Array, ""] | int, stay: Array, leave: Array
) -> Array:
    """Log p(break dates) with the stay probabilities integrated out, up to a constant."""
    shapes = _beta_posterior(dates, n, stay, leave)
    logs = log_gamma_function(jnp.concatenate([shapes, shapes.sum(axis=1, keepdims=True)], axis=1))
    return (logs[:, 0] + logs[:, 1] - logs[:, 2]).sum()


def _beta_posterior(dates: Array, n: Array | int, stay: Array, leave: Array) -> Array:
    """A regime of d dates stayed d - 1 times: the count is of self-transitions, not of visits."""
    lengths = dates - jnp.concatenate([jnp.zeros(1, dates.dtype), dates[:-1]])
    return jnp.stack([stay + jnp.maximum(lengths - 1, 0), leave + (dates < n)], axis=1)
