"""The laws of a finite Markov chain's probabilities, and of its whole path."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray
from numpyro.distributions import Dirichlet, Distribution, constraints


class SparseDirichlet(Dirichlet):
    """Its density stays finite where a probability has underflowed to zero, as those of empty
    regimes do. NumPyro's kernels add it to every other site's, though it is constant for them."""

    def log_prob(self, value: Any) -> Any:
        return super().log_prob(jnp.maximum(value, jnp.finfo(jnp.result_type(value)).tiny))


class MarkovChain(Distribution):
    """Paths of `length` states, from initial probabilities and a row-stochastic matrix, or one
    for the move into each date."""

    pytree_data_fields = ("initial", "transition")

    def __init__(
        self,
        initial: Float[Array, " states"],
        transition: Float[Array, "*length states states"],
        length: int,
    ) -> None:
        self.initial, self.transition = jnp.asarray(initial), jnp.asarray(transition)
        super().__init__(event_shape=(length,))

    @constraints.dependent_property(is_discrete=True, event_dim=1)
    def support(self) -> constraints.Constraint:
        return constraints.independent(constraints.integer_interval(0, len(self.initial) - 1), 1)

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Int[Array, "*shape"]:
        def step(probabilities: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            uniform, t = row
            cumulative = jnp.cumsum(probabilities, axis=-1)
            state = (cumulative[..., :-1] <= uniform[..., None] * cumulative[..., -1:]).sum(-1)
            return self._rows(t + 1, state), state

        uniforms = jax.random.uniform(key, self.event_shape + sample_shape)
        first = jnp.broadcast_to(self.initial, sample_shape + self.initial.shape)
        return jnp.moveaxis(lax.scan(step, first, (uniforms, jnp.arange(len(uniforms))))[1], 0, -1)

    def log_prob(self, value: Int[Array, "*batch length"]) -> Float[Array, "*batch"]:
        rows = self._rows(jnp.arange(1, value.shape[-1]), value[..., :-1])
        moves = jnp.take_along_axis(rows, value[..., 1:, None].astype(int), axis=-1)[..., 0]
        return jnp.log(self.initial[value[..., 0]]) + jnp.log(moves).sum(-1)

    def _rows(self, t: Array, origin: Array) -> Array:
        return self.transition[origin] if self.transition.ndim == 2 else self.transition[t, origin]
