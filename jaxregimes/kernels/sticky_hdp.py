"""Updates of a weak-limit sticky HDP given its path.

Follows Bauwens, Carpantier and Dufays (2015), Appendix 1, except that the transition matrix is
drawn last, since the steps before it integrate it out; eta has its exact finite-dimensional
conditional; and the first state counts as a draw from the weights.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxregimes.distributions.sticky_hdp import StickyHDPHyper
from jaxregimes.kernels.chain_path import count_transitions
from jaxregimes.kernels.random_walk import random_walk
from jaxregimes.kernels.variates import log_dirichlet, log_gamma, open_uniform

_WALK_STEPS = 3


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
    counts, tables, overrides = _seat_customers(uniforms, law, path, n)
    dishes = tables + (jnp.arange(states) == path[0])
    departures = counts.sum(axis=1)

    def log_density(logs: Array) -> Array:
        diversity, concentration = jnp.exp(logs)
        # Both are Dirichlet-multinomial normalisers, so one call to gammaln serves them.
        bases = jnp.concatenate(
            [diversity[None], jnp.full(states, diversity / states), jnp.full(states, concentration)]
        )
        rising = gammaln(bases + jnp.concatenate([dishes.sum()[None], dishes, departures]))
        rising -= gammaln(bases)
        top = hyper.diversity_shape * logs[0] - diversity / hyper.diversity_scale
        rows = (hyper.concentration_shape + tables.sum() + overrides) * logs[1]
        rows -= concentration / hyper.concentration_scale
        return jnp.stack(
            [top - rising[0] + rising[1 : states + 1].sum(), rows - rising[states + 1 :].sum()]
        )

    information = jnp.stack(
        [hyper.diversity_shape, hyper.concentration_shape + (tables.sum() + overrides) / 2]
    )
    logs = random_walk(
        uniforms[len(path) :].reshape(_WALK_STEPS, 2, 2),
        jnp.log(jnp.stack([law.diversity, law.concentration])),
        log_density,
        2 / jnp.sqrt(information),
    )
    diversity, concentration = jnp.exp(logs)
    return _draw_rest(
        rest_key, hyper, diversity, concentration, counts, dishes, overrides, tables.sum()
    )


def row_concentrations(law: StickyHDP) -> Float[Array, "states states"]:
    """The Dirichlet parameters of each row of the transition matrix."""
    shared = law.looseness * jnp.exp(law.log_initial)
    return law.concentration * (shared[None, :] + (1 - law.looseness) * jnp.eye(len(shared)))


def _seat_customers(
    uniforms: Array, law: StickyHDP, path: Array, n: Array | int
) -> tuple[Array, Array, Array]:
    """Transition counts, tables per state served from the weights, and tables due to kappa."""
    states = len(law.log_initial)
    origin, target = path[:-1].astype(jnp.int32), path[1:].astype(jnp.int32)
    counts, earlier = count_transitions(path, n, states)
    shared = (law.concentration * law.looseness * jnp.exp(law.log_initial))[target]
    sticky = jnp.where(origin == target, law.concentration * (1 - law.looseness), 0.0)
    seat = uniforms[: len(origin)] * (earlier + shared + sticky)
    made = jnp.arange(len(origin)) < n - 1
    from_weights = made & (seat <= shared)
    overrides = (made & ~from_weights & (seat <= shared + sticky)).sum()
    tables = ((target[None, :] == jnp.arange(states)[:, None]) & from_weights[None, :]).sum(axis=1)
    return counts, tables.astype(float), overrides.astype(float)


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
