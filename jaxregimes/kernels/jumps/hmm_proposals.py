"""Proposals that add or remove one regime of a normal HMM whose states are integrated out.

Each gives a proposal and the log of its Hastings-Green factor; the caller multiplies in the ratio
of targets. The target is over unlabelled sets of regimes, so its density carries a factor count!.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxregimes.distributions.formulas import log_gamma_function, log_normal_density
from jaxregimes.kernels.jumps.hmm_split_map import HMM, Scalar, crossing_range, merge, split
from jaxregimes.kernels.numerics.small import choose, grow_or_shrink
from jaxregimes.kernels.numerics.variates import log_gamma, to_normal, uniform_blocks
from jaxregimes.kernels.transitions.finite_markov import stationary_law

_FLOW_VARIATION = 0.5  # the paper's c^2
_RAREST_CROSSING = 1e-3  # as a share of its range
_PERSISTENT_SHARE = 0.3
_BLUR = 3  # standard errors of a mean: children that often switch are harder to tell apart


class RegimePrior(NamedTuple):
    """Precisions are Gamma(`shape`, `rate`), and means N(0, `spread` * variance)."""

    shape: Scalar
    rate: Scalar
    spread: Scalar

    def log_density(self, means: Array, variances: Array, zero_mean: bool) -> Array:
        """Of each regime's mean and variance."""
        value = self.shape * jnp.log(self.rate / variances) - log_gamma_function(self.shape)
        value -= self.rate / variances + jnp.log(variances)
        return (
            value
            if zero_mean
            else value + log_normal_density(means, jnp.sqrt(self.spread * variances))
        )


def split_or_merge(
    key: PRNGKeyArray, hmm: HMM, by_variance: Bool[Array, ""], information: Scalar, zero_mean: bool
) -> tuple[HMM, Scalar]:
    """The paper's move between neighbours in mean, or one between neighbours in variance.

    The second proposes nearly equal means, within what `information` observations can tell apart,
    and at times children that seldom switch with one another, as volatility regimes do.
    """
    uniform_key, gamma_key = jax.random.split(key)
    (for_direction, for_regime), trio, for_children = uniform_blocks(uniform_key, (2,), (3,), (4,))
    for_persistence, for_crossing, for_separation, for_variances = for_children
    states = len(hmm.means)
    grow, along_variance = for_direction < 0.5, by_variance | zero_mean

    def ranks(hmm: HMM) -> Array:
        keys = jnp.where(hmm.active, jnp.where(along_variance, hmm.variances, hmm.means), jnp.inf)
        return (keys[None, :] < keys[:, None]).sum(axis=1)

    chosen = (for_regime * (hmm.size - ~grow)).astype(jnp.int32)
    lower, upper = (jnp.argmax(ranks(hmm) == chosen + i) for i in (0, 1))
    lower = jnp.where(lower == hmm.size - 1, upper, lower)  # where `moved_last` puts it
    merged, undo = merge(hmm.moved_last(upper), lower)
    smaller, parent = choose(grow, (hmm, chosen), (merged, lower.astype(jnp.int32)))

    median = trio.sum() - trio.max() - trio.min()  # Beta(2, 2)
    weight = jnp.where(grow, median, undo.weight)
    lesser = jnp.minimum(weight, 1 - weight)
    total = (1 - lesser * (1 + _FLOW_VARIATION)) / _FLOW_VARIATION / lesser
    shapes = total * jnp.stack([weight, 1 - weight])
    gammas = log_gamma(gamma_key, jnp.broadcast_to(shapes[:, None, None], (2, 2, states)))
    exits, entries = jax.nn.sigmoid(gammas[0] - gammas[1])
    how = choose(grow, undo._replace(weight=weight, exits=exits, entries=entries), undo)

    low, high = crossing_range(smaller, parent, how)
    persistent = by_variance & (for_persistence < _PERSISTENT_SHARE)
    fraction = jnp.where(persistent, _RAREST_CROSSING**for_crossing, for_crossing)
    seen = information * stationary_law(smaller.transition)[parent]
    blur, room = 1 / jnp.sqrt(seen / _BLUR**2 + 6), _separation_limit(smaller, parent, weight)
    separation = jnp.where(by_variance, blur * to_normal(for_separation), room * for_separation)
    share_limit = jnp.where(along_variance, weight, 1.0)
    drawn = how._replace(
        crossing=low + (high - low) * fraction,
        separation=0 * separation if zero_mean else separation,
        variance_share=share_limit * for_variances,
    )
    how = choose(grow, drawn, how)
    bigger, log_jacobian = split(smaller, parent, how, zero_mean)

    fraction = (how.crossing - low) / (high - low)
    log_uniform = (fraction > _RAREST_CROSSING) / (-jnp.log(_RAREST_CROSSING) * fraction)
    crossing = jnp.where(by_variance, 1 + _PERSISTENT_SHARE * (log_uniform - 1), 1.0) / (high - low)
    flows = jnp.stack([how.exits, how.entries])
    normaliser = log_gamma_function(jnp.append(shapes, total)) @ jnp.array([1.0, 1.0, -1.0])
    betas = (shapes[0] - 1) * jnp.log(flows) + (shapes[1] - 1) * jnp.log1p(-flows) - normaliser
    log_proposal = (
        jnp.log(6 * weight * (1 - weight))
        + jnp.where(smaller.others(parent)[None, :], betas, 0.0).sum()
        + jnp.log(crossing / share_limit)
    )
    if not zero_mean:
        log_proposal += jnp.where(
            by_variance, log_normal_density(how.separation, blur), -jnp.log(room)
        )

    neighbours = ranks(bigger)[smaller.size] == ranks(bigger)[parent] + 1
    possible = (smaller.size >= 1) & (smaller.size < states) & (low < high) & neighbours
    possible &= jnp.abs(how.separation) < 1
    return grow_or_shrink(grow, possible, hmm, smaller, bigger, log_jacobian - log_proposal)


def birth_or_death(
    key: PRNGKeyArray, hmm: HMM, prior: RegimePrior, information: Scalar, zero_mean: bool
) -> tuple[HMM, Scalar]:
    """Add a regime drawn from the prior, or remove any one.

    Half of the births make the newcomer rare enough to stay empty over `information` observations.
    """
    uniform_key, gamma_key = jax.random.split(key)
    states = len(hmm.means)
    choices, for_entries, for_row = uniform_blocks(uniform_key, (4,), (states,), (states,))
    for_direction, for_rarity, for_mean, for_victim = choices
    grow, index = for_direction < 0.5, jnp.arange(states)
    count = hmm.size - ~grow
    old, new = index < count, index == count
    rarities = jnp.stack([count, jnp.maximum(count, information / count)])

    entries = 1 - for_entries ** (1 / jnp.where(for_rarity < 0.5, rarities[0], rarities[1]))
    row = jnp.where(old | new, -jnp.log(for_row), 0.0)
    transition = hmm.transition * (1 - entries[:, None]) + entries[:, None] * new[None, :]
    variance = prior.rate / jnp.exp(log_gamma(gamma_key, prior.shape))
    mean = 0.0 if zero_mean else jnp.sqrt(prior.spread * variance) * to_normal(for_mean)
    born = HMM(
        count + 1,
        jnp.where(new[:, None], (row / row.sum())[None, :], transition),
        jnp.where(new, mean, hmm.means),
        jnp.where(new, variance, hmm.variances),
    ).tidied()
    bigger = choose(grow, born, hmm.moved_last((for_victim * hmm.size).astype(jnp.int32)))

    kept = jnp.where(old[None, :], bigger.transition, 0.0)
    remaining = kept.sum(axis=1)
    smaller = bigger._replace(size=count, transition=kept / remaining[:, None]).tidied()
    log_remaining = jnp.where(old, jnp.log(remaining), 0.0).sum()
    log_proposal = (
        jnp.logaddexp(*(count * jnp.log(rarities) + (rarities - 1) * log_remaining))
        - jnp.log(2.0)
        + log_gamma_function(count + 1.0)
        + prior.log_density(bigger.means[count], bigger.variances[count], zero_mean)
    )
    log_factor = (count - 1) * log_remaining - jnp.log(count + 1.0) - log_proposal
    return grow_or_shrink(grow, (count >= 1) & (count < states), hmm, smaller, bigger, log_factor)


def _separation_limit(hmm: HMM, parent: Array, weight: Array) -> Float[Array, ""]:
    """The largest separation that keeps the children between the parent's neighbours in mean."""
    gaps = (hmm.means - hmm.means[parent]) / jnp.sqrt(hmm.variances[parent])
    odds = jnp.sqrt(weight / (1 - weight))
    return jnp.where(hmm.others(parent), jnp.where(gaps < 0, -gaps * odds, gaps / odds), 1.0).min(
        initial=1.0
    )
