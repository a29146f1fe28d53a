"""A proposal for a sticky HDP's weights, stickiness and concentration, given a new path.

All three follow the number of kinds of move that a path makes, so a path that needs several more
could never be accepted while they stayed. The proposal is their conditional at the expected table
counts, and the transition matrix is integrated out.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxregimes.distributions.formulas import log_gamma_function
from jaxregimes.distributions.sticky_hdp import StickyHDPHyper
from jaxregimes.kernels.numerics.variates import log_gamma
from jaxregimes.kernels.transitions.sticky_hdp import StickyHDP, row_concentrations


class LawProposal(NamedTuple):
    """What the path adds to the parameters of each prior."""

    dishes: Float[Array, " states"]
    leaves: Float[Array, ""]
    stays: Float[Array, ""]
    shape: Float[Array, ""]
    rate: Float[Array, ""]


def law_proposal(
    counts: Float[Array, "states states"], first: Int[Array, ""], near: StickyHDP
) -> LawProposal:
    """From a path's transition counts and first state, with tables as expected under `near`."""
    prior, own = row_concentrations(near), jnp.eye(len(counts), dtype=bool)
    more = prior * jnp.log1p(jnp.maximum(counts - 1, 0) / (prior + 0.5))
    tables = jnp.where(counts > 0, 1 + more, 0.0)
    shared = near.looseness * jnp.exp(near.log_initial)
    from_weights = tables * jnp.where(own, (shared / (shared + 1 - near.looseness))[None, :], 1.0)
    visits, exits = counts.sum(axis=1), jnp.where(own, 0.0, counts).sum(axis=1)
    waiting = (near.looseness - shared) * jnp.log1p(visits / near.concentration)
    return LawProposal(
        from_weights.sum(axis=0) + (jnp.arange(len(counts)) == first),
        from_weights.sum(),
        (tables - from_weights).sum(),
        jnp.where(own, 0.0, tables).sum(),
        (exits / (visits + near.concentration) + waiting).sum(),
    )


def draw_law(
    key: PRNGKeyArray, proposal: LawProposal, law: StickyHDP, hyper: StickyHDPHyper
) -> StickyHDP:
    """The diversity stays, and so does the matrix, which must be redrawn before it is used."""
    logs = log_gamma(key, _shapes(proposal, law, hyper))
    (concentration, leaving, staying), weights = jnp.split(logs, [3])
    return law._replace(
        concentration=jnp.exp(concentration) / (1 / hyper.concentration_scale + proposal.rate),
        looseness=jax.nn.sigmoid(leaving - staying),
        log_initial=jax.nn.log_softmax(weights),
    )


def log_prior_over_proposal(
    proposal: LawProposal, law: StickyHDP, hyper: StickyHDPHyper
) -> Float[Array, ""]:
    """Given the diversity."""
    none = jax.tree.map(jnp.zeros_like, proposal)
    shapes = jnp.stack([_shapes(proposal, law, hyper), _shapes(none, law, hyper)])
    rates = 1 / hyper.concentration_scale + jnp.stack([proposal.rate, none.rate])
    totals = jnp.stack([shapes[:, 1:3].sum(axis=1), shapes[:, 3:].sum(axis=1)], axis=1)
    logs = log_gamma_function(jnp.concatenate([shapes, totals], axis=1))
    after, before = logs[:, :-2].sum(1) - logs[:, -2:].sum(1) - shapes[:, 0] * jnp.log(rates)
    normalisers = after - before
    return normalisers - (
        jnp.where(proposal.dishes > 0, proposal.dishes * law.log_initial, 0.0).sum()
        + proposal.leaves * jnp.log(law.looseness)
        + proposal.stays * jnp.log1p(-law.looseness)
        + proposal.shape * jnp.log(law.concentration)
        - proposal.rate * law.concentration
    )


def _shapes(proposal: LawProposal, law: StickyHDP, hyper: StickyHDPHyper) -> Array:
    """Of the gamma variates behind the concentration, leaving, staying and each weight."""
    scalars = [
        hyper.concentration_shape + proposal.shape,
        hyper.leave + proposal.leaves,
        hyper.stay + proposal.stays,
    ]
    weights = law.diversity / len(proposal.dishes) + proposal.dishes
    return jnp.concatenate([jnp.stack(scalars), weights])
