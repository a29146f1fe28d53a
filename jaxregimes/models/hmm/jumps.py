"""The moves that change the number of regimes (Castellano and Scaccia 2007, section 3.2)."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from jaxregimes.distributions.formulas import log_gamma_function
from jaxregimes.kernels.jumps.hmm_proposals import RegimePrior, birth_or_death, split_or_merge
from jaxregimes.kernels.jumps.hmm_split_map import HMM
from jaxregimes.kernels.numerics.small import choose
from jaxregimes.kernels.numerics.variates import open_uniform
from jaxregimes.kernels.paths.forward_backward import log_marginal
from jaxregimes.kernels.transitions import finite_markov
from jaxregimes.models.hmm.state import HMMHyper, HMMState
from jaxregimes.models.parts.regimes import log_normal
from jaxregimes.protocol import Data, Rates, Scalar

MOVES = ("split", "variance-split", "birth")
_ATTEMPTS = {"split": 1, "variance-split": 4, "birth": 1}  # per sweep


def change_size(
    key: PRNGKeyArray,
    state: HMMState,
    data: Data,
    hyper: HMMHyper,
    moves: tuple[str, ...],
    zero_mean: bool,
) -> tuple[HMMState, Rates]:
    """Leave the posterior invariant with the path summed out, so it must be redrawn next."""
    prior = RegimePrior(hyper.precision_shape, hyper.rate_minimum + state.rate_excess, state.spread)
    information = data.powers.sum()
    plan = np.array([MOVES.index(move) for move in moves for _ in range(_ATTEMPTS[move])])

    @jax.jit
    def log_target(hmm: HMM) -> Scalar:
        count, delta, active = hmm.size, hyper.concentration, hmm.active
        cells = jnp.where(active[:, None] & active[None, :], jnp.log(hmm.transition), 0.0)
        rows = (
            count * (log_gamma_function(count * delta) - count * log_gamma_function(delta))
            + (delta - 1) * cells.sum()
        )
        own = jnp.where(active, prior.log_density(hmm.means, hmm.variances, zero_mean), 0.0)
        labels = log_gamma_function(count + 1.0)
        return jnp.log(hyper.count_prior[count - 1]) + labels + rows + own.sum() + _fit(hmm, data)

    def attempt(carry: tuple[HMM, Array], turn: tuple) -> tuple[tuple, Array]:
        (hmm, height), (key, move, threshold) = carry, turn
        proposal, log_factor = lax.cond(
            move == MOVES.index("birth"),
            lambda: birth_or_death(key, hmm, prior, information, zero_mean),
            lambda: split_or_merge(key, hmm, move > 0, information, zero_mean),
        )
        proposed = lax.cond(jnp.isfinite(log_factor), log_target, lambda _: height, proposal)
        accept = threshold < proposed - height + log_factor
        return choose(accept, (proposal, proposed), carry), accept

    threshold_key, *move_keys = jax.random.split(key, len(plan) + 1)
    hmm = HMM(state.size, jnp.exp(state.law.log_transition), state.means, state.variances)
    turns = (jnp.stack(move_keys), plan, jnp.log(open_uniform(threshold_key, plan.shape)))
    (hmm, _), accepted = lax.scan(attempt, (hmm, log_target(hmm)), turns)
    rates = {m.replace("-", "_"): accepted[plan == MOVES.index(m)].mean(dtype=float) for m in moves}
    law = finite_markov.with_stationary_start(hmm.transition)
    return state._replace(size=hmm.size, law=law, means=hmm.means, variances=hmm.variances), rates


def _fit(hmm: HMM, data: Data) -> Scalar:
    """The tempered likelihood summed over paths, on no more states than the count calls for."""
    initial, states = finite_markov.stationary_law(hmm.transition), len(hmm.means)

    def on_first(size: int) -> Scalar:
        errors = data.y[:, None] - hmm.means[None, :size]
        table = data.powers[:, None] * log_normal(errors, -jnp.log(hmm.variances[None, :size]))
        table = jnp.where(hmm.active[None, :size], table, -jnp.inf)
        return log_marginal(initial[:size], hmm.transition[:size, :size], table, data.n)

    if states <= 4:
        return on_first(states)
    return lax.cond(hmm.size <= 4, lambda: on_first(4), lambda: on_first(states))
