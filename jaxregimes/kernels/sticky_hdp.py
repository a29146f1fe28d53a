"""Updates of a weak-limit sticky HDP given its path.

Follows Bauwens, Carpantier and Dufays (2015), Appendix 1, except that the transition matrix is
drawn last, since the steps before it integrate it out; eta has its exact finite-dimensional
conditional; and the first state counts as a draw from the weights.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxregimes.distributions.sticky_hdp import SMALLEST_CONCENTRATION, StickyHDPHyper
from jaxregimes.kernels.chain_path import count_transitions
from jaxregimes.kernels.random_walk import random_walk
from jaxregimes.kernels.variates import log_dirichlet, log_gamma, open_uniform

_WALK_STEPS = 2


class StickyHDP(NamedTuple):
    diversity: Float[Array, ""]  # eta
    concentration: Float[Array, ""]  # alpha + kappa
    looseness: Float[Array, ""]  # 1 - rho, which keeps its precision when rho is nearly one
    log_initial: Float[Array, " states"]  # the top-level weights
    log_transition: Float[Array, "states states"]


def draw_prior(key: PRNGKeyArray, hyper: StickyHDPHyper, states: int) -> StickyHDP:
    scalar_key, rest_key = jax.random.split(key)
    shapes = jnp.stack([hyper.diversity_shape, hyper.concentration_shape])
    scales = jnp.stack([hyper.diversity_scale, hyper.concentration_scale])
    diversity, concentration = jnp.exp(log_gamma(scalar_key, shapes)) * scales
    nothing = jnp.zeros((states, states))
    return _draw_rest(
        rest_key, hyper, diversity, concentration, nothing, nothing[0], nothing[0, 0], 0
    )


def update(
    key: PRNGKeyArray,
    law: StickyHDP,
    path: Int[Array, " dates"],
    n: Int[Array, ""] | int,
    hyper: StickyHDPHyper,
) -> StickyHDP:
    """Leave p(hyperparameters, weights, matrix | first `n` states) invariant; O(n + states^2)."""
    uniform_key, rest_key = jax.random.split(key)
    states = len(law.log_initial)
    uniforms = open_uniform(uniform_key, (len(path) + 4 * _WALK_STEPS,))
    for_concentration, for_diversity = uniforms[len(path) :].reshape(2, _WALK_STEPS, 2)
    counts, earlier = count_transitions(path, n, states)

    law = update_concentration(
        for_concentration, law, counts, hyper.concentration_shape, hyper.concentration_scale
    )
    tables, overrides = seat_customers(uniforms, law, path, earlier, n)
    dishes = tables + (jnp.arange(states) == path[0])
    diversity = update_diversity(
        for_diversity, law.diversity, dishes, hyper.diversity_shape, hyper.diversity_scale
    )
    return _draw_rest(
        rest_key, hyper, diversity, law.concentration, counts, dishes, overrides, tables.sum()
    )


def update_concentration(
    uniforms: Float[Array, "steps 2"],
    law: StickyHDP,
    counts: Float[Array, "states states"],
    shape: Array,
    scale: Array,
) -> StickyHDP:
    """Move alpha + kappa given the transition counts, with the matrix and the tables integrated
    out. Given the tables, whose number follows it closely, it would barely move."""

    def log_density(log: Array) -> Array:
        prior = row_concentrations(law._replace(concentration=jnp.exp(log)))
        fit = _log_dirichlet_multinomial(counts, jnp.maximum(prior, SMALLEST_CONCENTRATION))
        return fit.sum() + shape * log - jnp.exp(log) / scale

    spread = 2 / jnp.sqrt(shape + (counts > 0).sum() / 2)
    log = random_walk(uniforms, jnp.log(law.concentration), log_density, spread)
    return law._replace(concentration=jnp.exp(log))


def update_diversity(
    uniforms: Float[Array, "steps 2"],
    diversity: Array,
    dishes: Float[Array, " states"],
    shape: Array,
    scale: Array,
) -> Float[Array, ""]:
    """Move eta given the draws from the top-level weights, with those weights integrated out."""

    def log_density(log: Array) -> Array:
        prior = jnp.full(len(dishes), jnp.exp(log) / len(dishes))
        return _log_dirichlet_multinomial(dishes, prior) + shape * log - jnp.exp(log) / scale

    return jnp.exp(random_walk(uniforms, jnp.log(diversity), log_density, 2 / jnp.sqrt(shape + 1)))


def _log_dirichlet_multinomial(counts: Array, prior: Array) -> Array:
    """Along the last axis, in one call to gammaln."""
    both = jnp.stack([prior + counts, prior])
    after, before = gammaln(jnp.concatenate([both, both.sum(axis=-1, keepdims=True)], axis=-1))
    return (after - before)[..., :-1].sum(axis=-1) - (after - before)[..., -1]


def row_concentrations(law: StickyHDP) -> Float[Array, "states states"]:
    """The Dirichlet parameters of each row of the transition matrix."""
    shared = law.looseness * jnp.exp(law.log_initial)
    return law.concentration * (shared[None, :] + (1 - law.looseness) * jnp.eye(len(shared)))


def log_relabelling_odds(
    law: StickyHDP,
    new: Int[Array, " dates"],
    old: Int[Array, " dates"],
    n: Int[Array, ""] | int,
    first: Array,
    second: Array,
) -> Float[Array, ""]:
    """log p(new) - log p(old) with the transition matrix integrated out, for two paths that differ
    only in how they use two states."""
    states, prior = (
        len(law.log_initial),
        jnp.maximum(row_concentrations(law), SMALLEST_CONCENTRATION),
    )
    elsewhere = (jnp.arange(states) != first) & (jnp.arange(states) != second)

    def log_prior(path: Array) -> Array:
        posterior = prior + count_transitions(path, n, states)[0]
        rows = jnp.stack([posterior[first], posterior[second]])
        columns = jnp.where(
            elsewhere[None, :], jnp.stack([posterior[:, first], posterior[:, second]]), 1.0
        )
        logs = gammaln(jnp.concatenate([rows, columns, rows.sum(axis=1, keepdims=True)], axis=1))
        return law.log_initial[path[0]] + logs[:, :-1].sum() - logs[:, -1].sum()

    heights = lax.map(log_prior, jnp.stack([new, old]))
    return heights[0] - heights[1]


def seat_customers(
    uniforms: Array, law: StickyHDP, path: Array, earlier: Array, n: Array | int
) -> tuple[Array, Array]:
    """Tables per state served from the weights, and tables due to kappa."""
    states = len(law.log_initial)
    origin, target = path[:-1].astype(jnp.int32), path[1:].astype(jnp.int32)
    shared = (law.concentration * law.looseness * jnp.exp(law.log_initial))[target]
    sticky = jnp.where(origin == target, law.concentration * (1 - law.looseness), 0.0)
    seat = uniforms[: len(origin)] * (earlier + shared + sticky)
    made = jnp.arange(len(origin)) < n - 1
    from_weights = made & (seat <= shared)
    overrides = (made & ~from_weights & (seat <= shared + sticky)).sum()
    tables = ((target[None, :] == jnp.arange(states)[:, None]) & from_weights[None, :]).sum(axis=1)
    return tables.astype(float), overrides.astype(float)


def _draw_rest(
    key: PRNGKeyArray,
    hyper: StickyHDPHyper,
    diversity: Array,
    concentration: Array,
    counts: Array,
    dishes: Array,
    overrides: Array,
    tables: Array | int,
) -> StickyHDP:
    top_key, rows_key = jax.random.split(key)
    beta = jnp.stack([hyper.leave + tables, hyper.stay + overrides])
    logs = log_gamma(top_key, jnp.concatenate([beta, diversity / len(dishes) + dishes]))
    looseness = jax.nn.sigmoid(logs[0] - logs[1])
    law = StickyHDP(diversity, concentration, looseness, jax.nn.log_softmax(logs[2:]), counts)
    return law._replace(log_transition=log_dirichlet(rows_key, row_concentrations(law) + counts))
