"""A finite chain whose number of states is unknown (Robert, Rydén and Titterington 2000)."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxregimes.distributions.chains import Vary, finite_chain
from jaxregimes.distributions.sticky_hdp import SMALLEST_CONCENTRATION
from jaxregimes.kernels.numerics.small import choose
from jaxregimes.kernels.paths.chain_path import count_transitions
from jaxregimes.kernels.transitions import finite_markov, sticky_hdp
from jaxregimes.models.core.chains import Chain, log_labellings, simplex
from jaxregimes.protocol import Count, Scalar
from jaxregimes.runtime.lazy import lazy

numpyro = lazy("numpyro")
dist = lazy("numpyro.distributions")


class SizedTransitions(NamedTuple):
    size: Count  # states from this one on are never entered
    log_initial: Float[Array, " states"]
    log_transition: Float[Array, "states states"]


@dataclass(frozen=True)
class ReversibleJumpChain(Chain):
    """A uniform number of states, symmetric Dirichlet rows and a stationary start. The prior's one
    number is the Dirichlet's parameter."""

    unbounded = sized = True

    def program(
        self, name: str, hyper: Scalar, length: int, vary: Vary | None = None
    ) -> Int[Array, " length"]:
        size = numpyro.sample(f"{name}_regimes", dist.DiscreteUniform(1, self.states))
        return finite_chain(name, self._concentration(size, hyper), length, vary)

    def sites(self, law: SizedTransitions) -> dict[str, Array]:
        return {"regimes": law.size, "transition": simplex(law.log_transition)}

    def law_at(self, sites: dict[str, Array]) -> SizedTransitions:
        size = jnp.int32(sites["regimes"])
        matrix = jnp.where(self._first(size)[None, :], sites["transition"], 0.0)
        return SizedTransitions(size, *finite_markov.with_stationary_start(matrix))

    def counted(self, law: SizedTransitions, held: Bool[Array, " states"]) -> Array:
        return self._first(law.size)

    def draw_prior(self, key: PRNGKeyArray, hyper: Scalar) -> SizedTransitions:
        size_key, rows_key = jax.random.split(key)
        size = jax.random.randint(size_key, (), 1, self.states + 1, jnp.int32)
        return self._draw_rows(rows_key, size, self._concentration(size, hyper))

    def update(
        self, key: PRNGKeyArray, law: SizedTransitions, path: Array, n: Count, hyper: Scalar
    ) -> SizedTransitions:
        """The size stays: only jumps change it."""
        rows, prior = finite_markov.Transitions(*law[1:]), self._concentration(law.size, hyper)
        moved = finite_markov.update_rows(key, rows, path, n, prior, self._first(law.size))
        return SizedTransitions(law.size, *moved)

    def start(self, uniforms: Array, n: Count, hyper: Scalar) -> tuple[SizedTransitions, Array]:
        size = 1 + (uniforms[-1] * min(self.states, 4)).astype(jnp.int32)
        even = jnp.tile(self._first(size) / size.astype(float), (self.states, 1))
        law = SizedTransitions(size, *finite_markov.with_stationary_start(even))
        return law, self.stretches(uniforms, n, size)

    def propose_law(
        self,
        key: PRNGKeyArray,
        given: SizedTransitions,
        near: SizedTransitions,
        path: Array,
        n: Count,
        hyper: Scalar,
        draw: Array,
    ) -> tuple[SizedTransitions, Scalar]:
        """Of the size that is `given`."""
        counts = count_transitions(path, n, self.states)[0]
        prior = self._concentration(given.size, hyper)
        law = choose(draw, self._draw_rows(key, given.size, prior + counts), given)
        weight = sticky_hdp.log_dirichlet_multinomial(counts, prior).sum()
        return law, weight + law.log_initial[path[0]] + log_labellings(counts, path[0], given.size)

    def _first(self, size: Count) -> Bool[Array, " states"]:
        return jnp.arange(self.states) < size

    def _concentration(self, size: Count, hyper: Scalar) -> Float[Array, "states states"]:
        row = jnp.where(self._first(size), hyper, SMALLEST_CONCENTRATION)
        return jnp.tile(row, (self.states, 1))

    def _draw_rows(self, key: PRNGKeyArray, size: Count, concentration: Array) -> SizedTransitions:
        return SizedTransitions(
            size, *finite_markov.draw_rows(key, concentration, self._first(size))
        )
