"""The chain of windows of a regime path: a date's state with those of the `p` dates before."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxregimes.kernels.transitions.finite_markov import Transitions
from jaxregimes.models.core.paths import Chains


@dataclass(frozen=True)
class Windows:
    """A path has `p` states before that of the first date."""

    states: int
    p: int

    @property
    def table(self) -> Int[np.ndarray, "windows p+1"]:
        """The states in each possible window, latest first."""
        return np.indices((self.states,) * (self.p + 1)).reshape(self.p + 1, -1).T

    def along(self, path: Int[Array, " dates+p"]) -> Int[Array, "dates p+1"]:
        dates = len(path) - self.p
        return jnp.stack([path[self.p - lag :][:dates] for lag in range(self.p + 1)], axis=1)

    def codes(self, path: Int[Array, " dates+p"]) -> Int[Array, " dates"]:
        """Each date's row of `table`."""
        places = self.states ** np.arange(self.p, -1, -1, dtype=np.int32)
        return (self.along(path) * places[None]).sum(axis=1, dtype=jnp.int32)

    def path(self, codes: Int[Array, " dates"]) -> Int[Array, " dates+p"]:
        """The inverse of `codes`."""
        table = jnp.asarray(self.table, jnp.int8)
        return jnp.concatenate([table[codes[0]][:0:-1], table[codes, 0]])

    def law(self, law: Transitions) -> Transitions:
        table, moves = self.table, law.log_transition
        first = law.log_initial[table[:, -1]] + moves[table[:, 1:], table[:, :-1]].sum(axis=1)
        follows = (table[:, None, :-1] == table[None, :, 1:]).all(axis=2)
        onward: Float[Array, "windows windows"] = moves[table[:, None, 0], table[None, :, 0]]
        return Transitions(first, jnp.where(follows, onward, -jnp.inf))


@dataclass(frozen=True)
class WindowChain(Chains):
    windows: Windows

    def regimes(self, chain: int) -> Int[np.ndarray, " windows"]:
        return self.windows.table[:, 0]
