"""One draw of a model's chains: their paths, and the probabilities that they move by."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxregimes.kernels.numerics.small import on_date
from jaxregimes.kernels.paths.chain_path import simulate_path
from jaxregimes.protocol import Count

Paths = Int[Array, "chains dates"]
States = Sequence[Int[Array, ""]]  # of each chain, on one date
Moves = Float[Array, "*dates states states"]  # logs; one matrix, or one for each date

MOST_CELLS = 128  # combinations of several chains' states that are summed over


@dataclass(frozen=True)
class Chains:
    """Independent chains with one transition matrix each. A subclass lets the matrices vary."""

    paths: Paths
    log_initial: Any  # indexed by the chain, and then by the state
    log_transition: Any

    @classmethod
    def of(cls, paths: Paths, laws: Sequence[Any]) -> "Chains":
        return cls(paths, [law.log_initial for law in laws], [law.log_transition for law in laws])

    @property
    def sizes(self) -> list[int]:
        return [len(own) for own in self.log_initial]

    @property
    def summed(self) -> list[int]:
        """The chains that predictions sum out. The work grows as the product of their sizes, so
        if that is large, all but the first and last stay as they were drawn."""
        every = list(range(len(self.sizes)))
        return every if math.prod(self.sizes) <= MOST_CELLS else sorted({0, every[-1]})

    @property
    def cells(self) -> Int[np.ndarray, "cells summed"]:
        """Every combination of the summed chains' states."""
        return np.indices([self.sizes[c] for c in self.summed]).reshape(len(self.summed), -1).T

    def with_path(self, chain: int, path: Int[Array, " dates"]) -> "Chains":
        return replace(self, paths=self.paths.at[chain].set(path.astype(self.paths.dtype)))

    def regimes(self, chain: int) -> Int[np.ndarray, " states"]:
        """The regime that each state is reported as."""
        return np.arange(self.sizes[chain])

    def moves(self, chain: int) -> Moves:
        """Into the sample's dates."""
        return self.log_transition[chain]

    def moves_after(self, chain: int, n: Count, dates: int, leader: Array | None) -> Moves:
        """Into some dates after the first `n`, on which the first chain follows `leader`."""
        return self.log_transition[chain]

    def log_next(self, chain: int, t: Count, leader: Array | None = None) -> Array:
        """The law of a chain's state on date t, given the paths before it."""
        moves = on_date(self.moves_after(chain, t, 1, leader), 0)
        return jnp.where(t > 0, moves[self.paths[chain, t - 1]], self.log_initial[chain])

    def simulate(self, uniforms: Float[Array, "chains horizon"], n: Count, last: States) -> Paths:
        """The paths after the first `n` dates, which ended in the states `last`."""
        paths: list[Array] = []
        for chain, own in enumerate(uniforms):
            moves = self.moves_after(chain, n, len(own), paths[0] if paths else None)
            paths.append(simulate_path(own, on_date(moves, 0)[last[chain]], moves))
        return jnp.stack(paths)

    def in_each_cell(self, work: Callable[[States], Any], states: States) -> Any:
        """`work` on one date's states, with the summed chains' set to each cell in turn.

        Each chain has a `vmap` of its own, so what depends on one alone is not done in every cell.
        """

        def vary(chains: list[int], states: States) -> Any:
            if not chains:
                return jax.tree.map(lambda part: part[None], work(states))
            chain, *others = chains
            each = jax.vmap(lambda own: vary(others, with_state(states, chain, own)))
            found = each(jnp.arange(self.sizes[chain]))
            return jax.tree.map(lambda part: part.reshape(-1, *part.shape[2:]), found)

        return vary(self.summed, states)

    def in_cell(self, cell: Int[Array, ""], states: States) -> States:
        """One date's states, with the summed chains' set to this cell."""
        own = dict(zip(self.summed, jnp.asarray(self.cells)[cell], strict=True))
        return [own.get(chain, state) for chain, state in enumerate(states)]


def with_state(states: States, chain: int, state: Array) -> States:
    return [*states[:chain], state, *states[chain + 1 :]]
