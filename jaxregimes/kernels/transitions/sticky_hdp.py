"""Updates of a weak-limit sticky HDP given its path.

Follows Bauwens, Carpantier and Dufays (2015), Appendix 1, except that the transition matrix is
drawn last, since the steps before it integrate it out; eta has its exact finite-dimensional
conditional; and the first state counts as a draw from the weights.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxregimes.distributions.formulas import log_gamma_function
from jaxregimes.distributions.sticky_hdp import SMALLEST_CONCENTRATION, StickyHDPHyper
from jaxregimes.kernels.metropolis.scalar_walk import scalar_walk
from jaxregimes.kernels.numerics.small import vectorised
from jaxregimes.kernels.numerics.variates import log_dirichlet, log_gamma, uniform_blocks
from jaxregimes.kernels.paths.chain_path import count_moves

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
    origins: Int[Array, " dates-1"] | None = None,
) -> StickyHDP:
    """Leave p(hyperparameters, weights, matrix | first `n` states) invariant; O(n + states^2).

    The matrix may be several stacked, with `origins` naming the row that made each move.
    """
    origins = path[:-1] if origins is None else origins
    uniform_key, rest_key = jax.random.split(key)
    states = len(law.log_initial)
    for_seats, for_concentration, for_diversity = uniform_blocks(
        uniform_key, (len(path),), (_WALK_STEPS, 2), (_WALK_STEPS, 2)
    )
    counts, earlier = count_moves(origins, path[1:], n - 1, law.log_transition.shape)

    law = update_concentration(
        for_concentration, law, counts, hyper.concentration_shape, hyper.concentration_scale
    )
    tables, overrides = seat_customers(for_seats, law, origins % states, path[1:], earlier, n)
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
        fit = log_dirichlet_multinomial(counts, jnp.maximum(prior, SMALLEST_CONCENTRATION))
        return fit.sum() + shape * log - jnp.exp(log) / scale

    spread = 2 / jnp.sqrt(shape + (counts > 0).sum() / 2)
    log = scalar_walk(uniforms, jnp.log(law.concentration), log_density, spread)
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
        return log_dirichlet_multinomial(dishes, prior) + shape * log - jnp.exp(log) / scale

    return jnp.exp(scalar_walk(uniforms, jnp.log(diversity), log_density, 2 / jnp.sqrt(shape + 1)))


def log_dirichlet_multinomial(counts: Array, prior: Array) -> Array:
    """Along the last axis."""
    both = jnp.stack([prior + counts, prior])
    after, before = vectorised(
        log_gamma_function, jnp.concatenate([both, both.sum(axis=-1, keepdims=True)], axis=-1)
    )
    return (after - before)[..., :-1].sum(axis=-1) - (after - before)[..., -1]


def row_concentrations(law: StickyHDP) -> Float[Array, "states states"]:
    """The Dirichlet parameters of each row of the transition matrix."""
    shared = law.looseness * jnp.exp(law.log_initial)
    own = jnp.tile(jnp.eye(len(shared)), (len(law.log_transition) // len(shared), 1))
    return law.concentration * (shared[None, :] + (1 - law.looseness) * own)


def log_path_prior(
    law: StickyHDP, counts: Float[Array, "states states"], first: Int[Array, ""]
) -> Float[Array, ""]:
    """Of a path with these transition counts and first state, with the matrix integrated out."""
    prior = jnp.maximum(row_concentrations(law), SMALLEST_CONCENTRATION)
    return law.log_initial[first] + log_dirichlet_multinomial(counts, prior).sum()


def log_relabelling_odds(
    law: StickyHDP,
    new: Int[Array, " dates"],
    old: Int[Array, " dates"],
    n: Int[Array, ""] | int,
    first: Array,
    second: Array,
    exempt: Bool[Array, " dates"] | None = None,
) -> Float[Array, ""]:
    """log p(new) - log p(old) with the transition matrix integrated out, for two paths that differ
    only in how they use two states. Moves into `exempt` dates do not come from the matrix."""
    states = len(law.log_initial)
    prior = jnp.maximum(row_concentrations(law), SMALLEST_CONCENTRATION)
    elsewhere = (jnp.arange(states) != first) & (jnp.arange(states) != second)

    def log_prior(path: Array) -> Array:
        origins = path[:-1] if exempt is None else jnp.where(exempt[1:], states, path[:-1])
        posterior = prior + count_moves(origins, path[1:], n - 1, (states + 1, states))[0][:-1]
        rows = jnp.stack([posterior[first], posterior[second]])
        columns = jnp.where(
            elsewhere[None, :], jnp.stack([posterior[:, first], posterior[:, second]]), 1.0
        )
        logs = log_gamma_function(
            jnp.concatenate([rows, columns, rows.sum(axis=1, keepdims=True)], axis=1)
        )
        return law.log_initial[path[0]] + logs[:, :-1].sum() - logs[:, -1].sum()

    heights = lax.map(log_prior, jnp.stack([new, old]))
    return heights[0] - heights[1]


def seat_customers(
    uniforms: Array, law: StickyHDP, origin: Array, target: Array, earlier: Array, n: Array | int
) -> tuple[Array, Array]:
    """Tables per state served from the weights, and tables due to kappa."""
    states = len(law.log_initial)
    origin, target = origin.astype(jnp.int32), target.astype(jnp.int32)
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
    (leaving, staying), weights = jnp.split(logs, [2])
    looseness = jax.nn.sigmoid(leaving - staying)
    law = StickyHDP(diversity, concentration, looseness, jax.nn.log_softmax(weights), counts)
    return law._replace(log_transition=log_dirichlet(rows_key, row_concentrations(law) + counts))
