"""A proposal for part of a sticky HDP chain's path, after its observations there have changed.

It may open regimes or close them. With it, a change in the mean equation can take a burst of large
errors over from the variance, or hand one back, in a single step.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxregimes.kernels.numerics.loops import unsigned
from jaxregimes.kernels.numerics.small import membership
from jaxregimes.kernels.paths.chain_path import count_moves
from jaxregimes.kernels.paths.forward_backward import log_marginal, sample_path
from jaxregimes.kernels.transitions.sticky_hdp import StickyHDP, row_concentrations

_RAREST_MOVE = 1e-12
_LARGEST_BONUS = 12.0


def redraw_window(
    key: PRNGKeyArray,
    path: Int[Array, " dates"],
    window: Bool[Array, " dates"],
    law: StickyHDP,
    tables: Float[Array, "2 dates states"],
    bonuses: Float[Array, " states"],
    n: Int[Array, ""],
) -> tuple[Int[Array, " dates"], Float[Array, " 2"]]:
    """A path that differs only in the window, and the log probabilities of proposing the old path
    and the new. `tables` holds the log-likelihoods before and after the change.

    Both directions use the moves expected from the dates outside the window. A state that is
    empty there gains its `bonus` on entry. Three passes, O(n states^2).
    """
    states, dates = len(bonuses), jnp.arange(len(path))
    labels = jnp.arange(states)
    origins = jnp.where(window[:-1] | window[1:], states, path[:-1])
    rows = count_moves(origins, path[1:], n - 1, (states + 1, states))[0][:-1]
    rows += row_concentrations(law)
    spare = ~membership(path, (dates < n) & ~window, states).any(axis=1)
    gains = jnp.exp(jnp.where(spare, jnp.clip(bonuses, -_LARGEST_BONUS, _LARGEST_BONUS), 0.0))
    entries = jnp.where(labels[:, None] == labels[None, :], 1.0, gains[None, :])
    transition = jnp.clip(entries * rows / rows.sum(axis=1, keepdims=True), _RAREST_MOVE, 1)
    initial = jnp.clip(gains * jnp.exp(law.log_initial), _RAREST_MOVE, 1)

    fixed = jnp.where(labels[None, :] == path[:, None], 0.0, -jnp.inf)
    before, after = jnp.where(window[None, :, None], tables, fixed[None])
    log_initial, log_transition = jnp.log(initial), jnp.log(transition)
    drawn = sample_path(key, log_initial, log_transition, after, n)
    drawn = jnp.where(window, drawn, path).astype(path.dtype)

    def log_probability(path: Array, table: Array) -> Array:
        path = unsigned(path)
        moves = jnp.append(log_initial[path[0]], log_transition[path[:-1], path[1:]])
        along = jnp.where(dates < n, moves + table[unsigned(dates), path], 0.0).sum()
        return along - log_marginal(initial, transition, table, n)

    return drawn, jnp.stack([log_probability(path, before), log_probability(drawn, after)])
