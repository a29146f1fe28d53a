"""Births and deaths of whole states in a weak-limit infinite HMM, with the path summed out.

A Gibbs sweep can add a state only for a date or two, and most such states are gone before they
grow. This move puts a state to use on all the dates that suit it, or takes it out of use, at the
cost of one filter. It redraws all that belongs to one slot: its weight, the moves into and out of
it, and its values.

Write a[k] for the concentration times state k's weight. Holding the other a[k] fixed leaves the
prior of the other moves as it was, so all but the slot's own a[k] can come from their prior.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxregimes.distributions.formulas import log_gamma_function
from jaxregimes.kernels.numerics.linalg import cholesky, solve_upper
from jaxregimes.kernels.numerics.small import choose, pick
from jaxregimes.kernels.numerics.variates import log_gamma, open_uniform, to_normal, uniform_blocks
from jaxregimes.kernels.paths.stretches import Stretches, Table, lay_out
from jaxregimes.kernels.transitions.sticky_hdp import StickyHDP
from jaxregimes.kernels.volatility.emissions import Emissions, Scalar

_TRIES = 24
_ANCHORS, _LEAST_SPACING = 16, 8
_IN_USE = 0.3  # entries to a state over the sample, roughly counted
_BIRTH_SHAPE = 0.7  # of the gamma proposal for a new state's a[k]
_FEW_ENTRIES = 10.0  # a death prefers states with no more than about this many


class _Mixture(NamedTuple):
    law: StickyHDP
    values: Float[Array, "states size"]
    log_likelihood: Scalar


def renew_states(
    key: PRNGKeyArray,
    law: StickyHDP,
    values: Float[Array, "states size"],
    path: Int[Array, " dates"],
    n: Int[Array, ""] | int,
    emissions: Emissions,
    concentration_prior: tuple[Scalar, Scalar],
) -> tuple[StickyHDP, Float[Array, "states size"], Scalar]:
    """Also gives the share of tries accepted. The path must be redrawn before it is next used.

    It keeps the states of the first date and of a few anchors, which cut the series into stretches
    that are filtered side by side.
    """
    phase_key, key = jax.random.split(key)
    spacing = max(-(-len(path) // _ANCHORS), _LEAST_SPACING)
    dates, labels = (
        lay_out(open_uniform(phase_key, ()), len(path), spacing),
        jnp.arange(len(values)),
    )
    own, inside = path[jnp.minimum(dates, n - 1)], dates < n
    kept = (dates == 0) | (jnp.arange(spacing) == spacing - 1)[:, None] | ~inside
    before = jnp.roll(own[-1][None] == labels[:, None], 1, axis=1).astype(float)
    seen = jax.tree.map(lambda column: column[dates], emissions.seen)
    emissions = emissions._replace(seen=seen._replace(powers=seen.powers * inside))

    def likelihoods(slot: Array, values: Array) -> Float[Array, "spacing stretches"]:
        return jnp.where(kept & (own != slot), 0.0, jnp.exp(emissions.pointwise(values[slot])))

    def log_likelihood(law: StickyHDP, table: Table) -> Scalar:
        stretches = Stretches(before, jnp.exp(law.log_transition), table, inside & (dates > 0))
        return law.log_initial[path[0]] + stretches.log_likelihood()

    def attempt(carry: tuple[_Mixture, Table], key: PRNGKeyArray) -> tuple[tuple, Array]:
        now, table = carry
        slot, law, values, margin = _propose(key, *now[:2], n, emissions, *concentration_prior)
        table = lax.dynamic_update_index_in_dim(table, likelihoods(slot, values), slot, 1)
        fit = lax.cond(margin > -jnp.inf, log_likelihood, lambda *_: margin, law, table)
        accept = fit - now.log_likelihood + margin > 0
        now = choose(accept, _Mixture(law, values, fit), now)
        table = lax.dynamic_update_index_in_dim(table, likelihoods(slot, now.values), slot, 1)
        return (now, table), accept

    table = lax.map(lambda slot: likelihoods(slot, values), labels).swapaxes(0, 1)
    start = _Mixture(law, values, log_likelihood(law, table))
    (last, _), accepted = lax.scan(attempt, (start, table), jax.random.split(key, _TRIES))
    return last.law, last.values, accepted.mean(dtype=float)


def _propose(
    key: PRNGKeyArray,
    law: StickyHDP,
    values: Array,
    n: Array | int,
    emissions: Emissions,
    shape: Scalar,
    scale: Scalar,
) -> tuple[Array, StickyHDP, Array, Scalar]:
    """A slot, a proposal, and how far its log-likelihood may fall short and yet be accepted."""
    (uniform_key, weight_key, moves_key), states = jax.random.split(key, 3), len(values)
    (for_kind, for_slot, threshold), for_terms = uniform_blocks(
        uniform_key, (3,), (values.shape[1] - 1,)
    )
    birth, logs = for_kind < 0.5, jnp.log(law.concentration) + law.log_initial
    chances = _chances(law, n, birth)
    own = jnp.arange(states) == (slot := pick(for_slot, chances))
    others = jnp.where(own, 0.0, jnp.exp(logs)).sum()

    # The gamma laws of a[k] for this move and for its reverse. A death's is nearly the prior.
    in_use = jnp.stack([birth, ~birth])
    shapes = jnp.where(in_use, _BIRTH_SHAPE, law.diversity / states)
    rates = 1 / scale + in_use * states * _BIRTH_SHAPE / others / 4
    drawn = log_gamma(weight_key, jnp.stack([shapes[0], emissions.shape]))
    both = jnp.stack([drawn[0] - jnp.log(rates[0]), logs[slot]])
    log_priors = law.diversity / states * both - jnp.exp(both) / scale
    log_priors += (shape - law.diversity) * jnp.log(others + jnp.exp(both))
    log_proposals = shapes * (both + jnp.log(rates)) - rates * jnp.exp(both)
    log_ratios = log_priors - log_proposals + log_gamma_function(shapes)

    logs = jnp.where(own, both[0], logs)
    wanted = jnp.stack(
        [jnp.exp(logs), jnp.full(states, jnp.exp(both[0])), jnp.full(states, others)]
    )
    row, entering, passing = log_gamma(moves_key, wanted)
    rest = jax.nn.log_softmax(law.log_transition, axis=1, where=~own[None])
    moves = jnp.where(own[None], entering[:, None], rest + passing[:, None])
    moves = jax.nn.log_softmax(jnp.where(own[:, None], row[None], moves), axis=1)
    proposal = law._replace(
        concentration=others + jnp.exp(both[0]),
        log_initial=jax.nn.log_softmax(logs),
        log_transition=moves,
    )
    base = emissions.base
    terms = base.mean + solve_upper(cholesky(base.precision), to_normal(for_terms))
    fresh = jnp.append(terms, drawn[1] - jnp.log(emissions.rate))

    chosen = jnp.log(_chances(proposal, n, ~birth)[slot] / chances[slot])
    margin = log_ratios[0] - log_ratios[1] + chosen - jnp.log(threshold)
    margin = jnp.where(jnp.isfinite(margin), margin, -jnp.inf)
    return slot, proposal, jnp.where(own[:, None], fresh[None], values), margin


def _chances(law: StickyHDP, n: Array | int, birth: Array) -> Float[Array, " states"]:
    """Of choosing each slot: a birth takes one that is out of use, and a death one in use."""
    flows = jnp.exp(law.log_initial[:, None] + law.log_transition)
    entries = n * jnp.where(jnp.eye(len(flows), dtype=bool), 0.0, flows).sum(axis=0)
    weights = jnp.where(
        birth, entries < _IN_USE, (entries >= _IN_USE) / (_FEW_ENTRIES + entries) ** 0.5
    )
    return weights / weights.sum()
