"""A draw's one regime chain, summed out. That is exact where there are no MA terms."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxregimes.kernels.numerics.small import pick
from jaxregimes.kernels.paths.forward_backward import filter_states
from jaxregimes.models.parts.regime_model import RegimeModel, simulate_future
from jaxregimes.models.parts.regimes import Regimes, standardise
from jaxregimes.models.parts.transitions import FixedTransitions
from jaxregimes.protocol import RECENT, Data, Future, Group, Hyper, Scalar, State


class Belief(NamedTuple):
    regimes: Regimes  # with no path
    groups: dict[str, Group]  # the same, as it is reported
    log_shares: Float[Array, " states"]
    ages: Float[Array, "states recent"]  # given a state, that it began 0, 1, ... dates ago


def chain_filter(model: RegimeModel, states: int) -> "ChainFilter | None":
    equation = model.equation
    one_chain = len(equation.layout.groups) == 1 and states > 1
    fixed = type(equation.transitions) is FixedTransitions
    return ChainFilter(model) if one_chain and fixed and not equation.mean.q else None


@dataclass(frozen=True)
class ChainFilter:
    model: RegimeModel

    # Short series get many particles, and lose little by drawing the states.
    least_dates = 1000
    starts_from_chain = False

    def begin(self, state: State, data: Data, hyper: Hyper) -> Belief:
        """O(n states^2)."""
        equation, regimes = self.model.equation, self.model.as_regimes(state)
        errors, logs = equation.errors_by_states(regimes, standardise(data, hyper), [0])
        table = regimes.log_density(errors, logs)
        law = (regimes.log_initial[0], regimes.log_transition[0])
        filtered = filter_states(*law, table, data.n).log_probabilities
        ages = lax.fori_loop(
            jnp.maximum(data.n - 1 - RECENT, 0),
            data.n - 1,
            lambda t, ages: _move_on(filtered[t], ages, regimes)[1],
            jnp.zeros((len(regimes.terms), RECENT)),
        )
        (name,), described = equation.layout.groups, self.model.describe(state, data, hyper)
        groups = {name: described.groups[name]._replace(path=regimes.paths[0, :0])}
        regimes = regimes._replace(paths=regimes.paths[:, :0])
        return Belief(regimes, groups, filtered[data.n - 1], ages)

    def absorb(self, belief: Belief, data: Data, hyper: Hyper) -> tuple[Belief, Scalar]:
        equation, regimes = self.model.equation, belief.regimes
        data, t = standardise(data, hyper), data.n - 1
        each = regimes._replace(paths=jnp.arange(len(regimes.terms))[None])
        terms = equation.mean.without_exog(equation.rows(each), data.exog_from(t, 1))
        errors = data.y[t] - terms @ jnp.append(1.0, data._replace(n=t).latest)
        predicted, ages = _move_on(belief.log_shares, belief.ages, regimes)
        joint = predicted + regimes.log_density(errors, equation.log_precisions(each))
        total, likeliest = logsumexp(joint), joint == joint.max()
        groups = {n: g._replace(active=g.active | likeliest) for n, g in belief.groups.items()}
        return Belief(regimes, groups, joint - total, ages), total - jnp.log(hyper.scale)

    def complete(
        self, key: PRNGKeyArray, state: State, belief: Belief, data: Data, hyper: Hyper
    ) -> State:
        regimes, data = self.model.as_regimes(state), standardise(data, hyper)
        return state._replace(paths=self.model.equation.move_path(key, regimes, data)[0])

    def forecast(
        self, key: PRNGKeyArray, belief: Belief, data: Data, hyper: Hyper, horizon: int
    ) -> Future:
        now_key, key = jax.random.split(key)
        last = pick(jax.random.uniform(now_key), jnp.exp(belief.log_shares))
        given = (belief.regimes, last[None], jnp.zeros(0), standardise(data, hyper))
        return simulate_future(key, self.model.equation, *given, hyper, horizon)

    def regimes_now(self, belief: Belief) -> dict[str, Array]:
        ((name, group),), shares = belief.groups.items(), jnp.exp(belief.log_shares)
        ages, by_rank = shares @ belief.ages, jnp.zeros_like(shares).at[group.ranks].add(shares)
        return {name: jnp.concatenate([ages[:1], ages.sum()[None], by_rank])}


def _move_on(log_shares: Array, ages: Array, regimes: Regimes) -> tuple[Array, Array]:
    """The next date's log probabilities of the states, before its value is seen, and their ages."""
    moves = log_shares[:, None] + regimes.log_transition[0]
    predicted = logsumexp(moves, axis=0)
    stayed = jnp.nan_to_num(jnp.exp(jnp.diagonal(moves) - predicted))[:, None]
    return predicted, jnp.concatenate([1 - stayed, stayed * ages[:, :-1]], axis=1)
