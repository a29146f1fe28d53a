"""Hamilton's (1989) filter as a particle's belief, with all its chains summed out."""

import math
from collections import OrderedDict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxregimes.kernels.numerics.small import on_date, pick
from jaxregimes.kernels.paths.joint_chains import by_origin, filter_cells, move_on, sample_paths
from jaxregimes.models.core.model import ChainModel
from jaxregimes.models.core.paths import MOST_CELLS, Chains
from jaxregimes.protocol import RECENT, Data, Future, Group, Hyper, Scalar, State


class Belief(NamedTuple):
    state: State  # whose paths have one date, which means nothing
    groups: OrderedDict[str, Group]  # each chain's regimes as they are reported, with no path
    log_shares: Float[Array, " cells"]
    # Given a cell, the probability that a chain's regime began 0, 1, ... dates ago.
    ages: Float[Array, "chains recent cells"]


def chain_filter(model: ChainModel, sizes: Sequence[int]) -> "ChainFilter | None":
    """For independent chains of these sizes, and an emission with no MA terms."""
    cells = math.prod(sizes)
    return ChainFilter(model) if cells > 1 and (cells <= MOST_CELLS or len(sizes) == 1) else None


@dataclass(frozen=True)
class ChainFilter:
    model: ChainModel

    # Short series get many particles, and lose little by drawing the states.
    least_dates = 1000
    starts_from_chain = False

    def begin(self, state: State, data: Data, hyper: Hyper) -> Belief:
        draw = self.model.unpack(state, data, hyper)
        chains, (initials, moves) = draw.chains, draw.summed_laws()
        filtered = filter_cells(initials, moves, draw.log_densities_by_cell(), data.n)

        def age(t: Array, ages: Array) -> Array:
            return _aged(ages, filtered[t], [on_date(own, t + 1) for own in moves], chains)

        none = jnp.zeros((len(moves), RECENT, filtered.shape[1]))
        ages = lax.fori_loop(jnp.maximum(data.n - 1 - RECENT, 0), data.n - 1, age, none)
        groups = list(self.model.describe(state, data, hyper).groups.items())[: len(moves)]
        return Belief(
            self.model.with_paths(state, chains.paths[:, :1]),
            OrderedDict((name, group._replace(path=group.path[:0])) for name, group in groups),
            filtered[data.n - 1],
            ages,
        )

    def absorb(self, belief: Belief, data: Data, hyper: Hyper) -> tuple[Belief, Scalar]:
        draw, t = self.model.unpack(belief.state, data, hyper), data.n - 1
        chains, emission = draw.chains, draw.emission
        states, memory, row = emission.inputs_on(t, chains.paths, draw.data)
        fits = chains.in_each_cell(
            lambda own: emission.law(own, memory, row).log_density(draw.data.y[t]), states
        )
        moves = [on_date(chains.moves_after(c, t, 1, None), 0) for c in chains.summed]
        joint = belief.log_shares
        for chain, own in enumerate(moves):
            joint = logsumexp(by_origin(joint, moves, chain) + own[None, :, :, None], axis=1)
        joint = joint.ravel() + jnp.where(jnp.isnan(fits), -jnp.inf, fits)
        total, likeliest = logsumexp(joint), chains.in_cell(jnp.argmax(joint), states)

        groups = OrderedDict()
        for chain, (name, group) in enumerate(belief.groups.items()):
            regime = jnp.asarray(chains.regimes(chain))[likeliest[chain]]
            groups[name] = group._replace(active=group.active.at[regime].set(True))
        ages = _aged(belief.ages, belief.log_shares, moves, chains)
        gain = total - draw.log_volumes()[t]
        if data.cells is not None:  # the state has yet to be given values for what is absent
            gain = jnp.where(data.cells.slots[t] >= 0, jnp.nan, gain)
        return Belief(belief.state, groups, joint - total, ages), gain

    def complete(
        self, key: PRNGKeyArray, state: State, belief: Belief, data: Data, hyper: Hyper
    ) -> State:
        draw = self.model.unpack(state, data, hyper)
        paths = sample_paths(key, *draw.summed_laws(), draw.log_densities_by_cell(), data.n)
        return self.model.with_paths(state, paths)

    def forecast(
        self, key: PRNGKeyArray, belief: Belief, data: Data, hyper: Hyper, horizon: int
    ) -> Future:
        now_key, key = jax.random.split(key)
        draw = self.model.unpack(belief.state, data, hyper, horizon)
        cell = pick(jax.random.uniform(now_key), jnp.exp(belief.log_shares))
        return draw.forecast(key, list(jnp.asarray(draw.chains.cells)[cell]), horizon)

    def regimes_now(self, belief: Belief) -> dict[str, Array]:
        shares, found = jnp.exp(belief.log_shares), {}
        sizes = [len(group.active) for group in belief.groups.values()]
        for chain, (name, group) in enumerate(belief.groups.items()):
            by_regime = shares.reshape(math.prod(sizes[:chain]), sizes[chain], -1).sum(axis=(0, 2))
            ages = (belief.ages[chain] * shares[None]).sum(axis=1)
            by_rank = jnp.zeros_like(by_regime).at[group.ranks].add(by_regime)
            found[name] = jnp.concatenate([ages[:1], ages.sum()[None], by_rank, by_regime])
        return found


def _aged(ages: Array, log_shares: Array, log_moves: Sequence[Array], chains: Chains) -> Array:
    """`Belief.ages` one date later. That date's value says nothing more of them, given its cell."""
    shares, moves = jnp.exp(log_shares), [*map(jnp.exp, log_moves)]
    predicted = move_on(shares, moves)

    def of_chain(chain: int) -> Array:
        same = chains.regimes(chain)[:, None] == chains.regimes(chain)[None]
        staying = [own * same if c == chain else own for c, own in enumerate(moves)]
        earlier = jnp.concatenate([shares[None], shares[None] * ages[chain, :-1]])
        stayed = jnp.nan_to_num(jax.vmap(move_on, (0, None))(earlier, staying) / predicted[None])
        return jnp.concatenate([1 - stayed[:1], stayed[1:]])

    return jnp.stack([of_chain(chain) for chain in range(len(moves))])
