"""Forward filtering and backward sampling for a finite hidden Markov chain (Chib 1996).

Every function takes a table of log-likelihoods, a row per date and a column per state. Only the
first `n` rows count; `n` may be traced, so one compilation serves a growing sample.
`sample_path` and `filter_states` also take a transition matrix per date, for the move into it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxregimes.kernels.numerics.forms import Finite, Weights
from jaxregimes.kernels.numerics.loops import unsigned
from jaxregimes.kernels.numerics.recursions import tabulate
from jaxregimes.kernels.numerics.small import (
    on_date,
    pick,
    underflow_margin,
    vector_matrix,
    vectorised,
)
from jaxregimes.runtime.lanes import has_few_lanes


class Filtered(NamedTuple):
    """Log P(state at t | data up to t), and log p(observation t | earlier ones)."""

    log_probabilities: Float[Array, "dates states"]
    log_predictive: Float[Array, " dates"]


def sample_path(
    key: PRNGKeyArray,
    log_initial: Float[Array, " states"],
    log_transition: Float[Array, "states states"],
    log_likelihoods: Float[Array, "dates states"],
    n: Int[Array, ""] | int | None = None,
    log_slices: Float[Array, " dates"] | None = None,
) -> Int[Array, " dates"]:
    """Draw a path from its exact posterior, in O(n states^2). Dates from `n` on get state 0.

    The fast pass works in scaled probabilities and adds a sliver of phantom mass to every state,
    more than underflow can remove. That makes it the envelope of a rejection sampler: a path
    that owes nothing to the phantom mass is an exact draw, and any other is redrawn in log space.

    With `log_slices` this is the beam sampler's pass: a move has weight one if it is at least as
    probable as its date's slice, and zero if not.
    """
    chain = _Chain(jnp.asarray(log_initial), jnp.asarray(log_transition), log_slices)
    log_likelihoods, dates = jnp.asarray(log_likelihoods), len(log_likelihoods)
    n = dates if n is None else n
    uniforms = jax.random.uniform(key, (dates + 1,), log_likelihoods.dtype)
    for_states, (threshold,) = jnp.split(uniforms, [dates])
    path, genuine = _scaled_draw(for_states, chain, log_likelihoods, n)

    def redraw(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        # Tied to the carry, or XLA would hoist this work out of the loop and always do it.
        _, needed = carry
        length = jnp.where(needed, n, 0)
        fresh = jax.random.uniform(jax.random.fold_in(key, length), (dates,), uniforms.dtype)
        table = _log_space_filter(chain, log_likelihoods, length).log_probabilities
        return _log_space_draw(fresh, chain, table, n), jnp.array(False)

    # A loop rather than `cond`, which under vmap would always run the slow branch too.
    return lax.while_loop(lambda carry: carry[1], redraw, (path, ~(threshold < genuine)))[0]


class _Chain(NamedTuple):
    log_initial: Array
    log_transition: Array
    log_slices: Array | None

    def weights(self, logs: Array, t: Array | int) -> Array:
        """Of moves into date t that have these log probabilities."""
        return (
            jnp.exp(logs)
            if self.log_slices is None
            else (logs >= self.log_slices[t]).astype(logs.dtype)
        )

    def log_weights(self, logs: Array, t: Array | int) -> Array:
        return logs if self.log_slices is None else jnp.log(self.weights(logs, t))


def _scaled_draw(
    uniforms: Array, chain: _Chain, log_likelihoods: Array, n: Array | int
) -> tuple[Array, Array]:
    """A path from the padded filter, and the probability that it used no phantom mass."""
    likelihoods = vectorised(jnp.exp, log_likelihoods - log_likelihoods.max(axis=1, keepdims=True))
    phantom, sliced = underflow_margin(likelihoods.dtype), chain.log_slices is not None
    transition = chain.log_transition if sliced else jnp.exp(chain.log_transition)
    arrivals = transition.mT

    def into(t: Array, moves: Array) -> Array:
        return chain.weights(moves, t) if sliced else moves

    def with_date(t: Array, predicted: Array) -> Array:
        return predicted * likelihoods[t] + phantom

    # Blocks need a step that is linear up to scale, and so phantom mass in step with the real.
    scaled = (lambda weights: weights / weights.sum()) if has_few_lanes() else (lambda same: same)

    def forward(t: Array, predicted: Array) -> tuple[Array, Array]:
        joint = with_date(t, scaled(predicted))
        # Dividing last lets the sum and the product overlap; the boost keeps them from underflow.
        onward = vector_matrix(joint, into(t + 1, on_date(transition, t + 1)) * (1 / phantom))
        return onward * (phantom / joint.sum()), joint

    form = Weights(lambda t, now: jnp.log(now.sum()) + jnp.log(with_date(t, scaled(now)).sum()))
    start = chain.weights(chain.log_initial, 0)
    table = tabulate(forward, start, n, jnp.zeros_like(likelihoods), form)[1]

    def backward(t: Array, later: Array) -> tuple[Array, tuple[Array, Array]]:
        onward = jnp.where(t == n - 1, 1.0, into(t + 1, on_date(arrivals, t + 1)[later]))
        state = unsigned(pick(uniforms[t], table[t] * onward))
        return state, (state, 1 - phantom / table[t, state])

    blank, states = (jnp.zeros(len(table), jnp.int32), jnp.ones_like(table[:, 0])), table.shape[1]
    path, genuine = tabulate(backward, unsigned(0), n, blank, Finite(states), reverse=True)[1]
    return path, genuine.prod()


def filter_states(
    log_initial: Float[Array, " states"],
    log_transition: Float[Array, "states states"],
    log_likelihoods: Float[Array, "dates states"],
    n: Int[Array, ""] | int | None = None,
) -> Filtered:
    """The filter in log space: exact whatever the inputs, and several times slower than scaled."""
    chain = _Chain(jnp.asarray(log_initial), jnp.asarray(log_transition), None)
    return _log_space_filter(
        chain, jnp.asarray(log_likelihoods), len(log_likelihoods) if n is None else n
    )


def _log_space_filter(chain: _Chain, log_likelihoods: Array, n: Array | int) -> Filtered:
    def total(t: Array, predicted: Array) -> Array:
        return logsumexp(predicted + log_likelihoods[t])

    def step(t: Array, predicted: Array) -> tuple[Array, Filtered]:
        filtered = predicted + log_likelihoods[t] - (own := total(t, predicted))
        moves = chain.log_weights(on_date(chain.log_transition, t + 1), t + 1)
        return logsumexp(filtered[:, None] + moves, axis=0), Filtered(filtered, own)

    empty = Filtered(jnp.zeros_like(log_likelihoods), jnp.zeros_like(log_likelihoods[:, 0]))
    start = chain.log_weights(chain.log_initial, 0)
    return tabulate(step, start, n, empty, Weights(total, logs=True))[1]


def smooth_states(
    log_initial: Float[Array, " states"],
    log_transition: Float[Array, "states states"],
    log_likelihoods: Float[Array, "dates states"],
    n: Int[Array, ""] | int | None = None,
) -> Float[Array, "dates states"]:
    """P(state at t | the first `n` observations), by Kim's (1994) backward recursion."""
    n = len(log_likelihoods) if n is None else n
    filtered = filter_states(log_initial, log_transition, log_likelihoods, n).log_probabilities

    def step(t: Array, later: Array) -> tuple[Array, Array]:
        origins = jax.nn.softmax(filtered[t][:, None] + log_transition, axis=0)
        return (jnp.where(later[None, :] > 0, origins * later[None, :], 0.0).sum(axis=1),) * 2

    return tabulate(step, jnp.exp(filtered[n - 1]), n - 1, jnp.exp(filtered), reverse=True)[1]


def log_marginal(
    initial: Float[Array, " states"],
    transition: Float[Array, "states states"],
    log_likelihoods: Float[Array, "dates states"],
    n: Int[Array, ""] | int,
) -> Float[Array, ""]:
    """The log-likelihood summed over paths, in scaled probabilities. Every state of finite
    log-likelihood must be one step from every other; if not, use `filter_states`."""
    tops = log_likelihoods.max(axis=1)
    likelihoods = vectorised(jnp.exp, log_likelihoods - tops[:, None])

    def step(t: Array, predicted: Array) -> tuple[Array, Array]:
        joint = predicted * likelihoods[t]
        return vector_matrix(joint, transition) / joint.sum(), joint.sum()

    form = Weights(lambda *given: jnp.log(step(*given)[1]))
    totals = tabulate(step, initial, n, jnp.ones_like(tops), form)[1]
    return jnp.where(jnp.arange(len(tops)) < n, tops + jnp.log(totals), 0.0).sum()


def _log_space_draw(uniforms: Array, chain: _Chain, table: Array, n: Array | int) -> Array:
    def backward(t: Array, later: Array) -> tuple[Array, Array]:
        onward = chain.log_weights(on_date(chain.log_transition, t + 1)[:, later], t + 1)
        joint = table[t] + jnp.where(t == n - 1, 0.0, onward)
        return (unsigned(pick(uniforms[t], jnp.exp(joint - joint.max()))),) * 2

    blank, form = jnp.zeros(len(table), jnp.int32), Finite(table.shape[1])
    return tabulate(backward, unsigned(0), n, blank, form, reverse=True)[1]
