"""The law of a whole path of a finite Markov chain, and program pieces built on it."""

import jax
import jax.numpy as jnp
import numpyro
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray
from numpyro.distributions import Beta, Dirichlet, Distribution, constraints


class MarkovChain(Distribution):
    """Paths of `length` states, from initial probabilities and a row-stochastic matrix."""

    pytree_data_fields = ("initial", "transition")

    def __init__(
        self,
        initial: Float[Array, " states"],
        transition: Float[Array, "states states"],
        length: int,
    ) -> None:
        self.initial, self.transition = jnp.asarray(initial), jnp.asarray(transition)
        super().__init__(event_shape=(length,))

    @constraints.dependent_property(is_discrete=True, event_dim=1)
    def support(self) -> constraints.Constraint:
        return constraints.independent(constraints.integer_interval(0, len(self.initial) - 1), 1)

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Int[Array, "*shape"]:
        def step(probabilities: Array, uniform: Array) -> tuple[Array, Array]:
            cumulative = jnp.cumsum(probabilities, axis=-1)
            state = (cumulative[..., :-1] <= uniform[..., None] * cumulative[..., -1:]).sum(-1)
            return self.transition[state], state

        uniforms = jax.random.uniform(key, self.event_shape + sample_shape)
        first = jnp.broadcast_to(self.initial, sample_shape + self.initial.shape)
        return jnp.moveaxis(lax.scan(step, first, uniforms)[1], 0, -1)

    def log_prob(self, value: Int[Array, "*batch length"]) -> Float[Array, "*batch"]:
        moves = self.transition[value[..., :-1], value[..., 1:]]
        return jnp.log(self.initial[value[..., 0]]) + jnp.log(moves).sum(-1)


def finite_chain(
    name: str, concentration: Float[Array, "states states"], length: int
) -> Int[Array, " length"]:
    """Sample Dirichlet rows as `{name}_transition` and a stationary path as `{name}_path`."""
    transition = numpyro.sample(f"{name}_transition", Dirichlet(concentration).to_event(1))
    return numpyro.sample(f"{name}_path", MarkovChain(stationary(transition), transition, length))


def change_point_chain(
    name: str, stay: Float[Array, ""], leave: Float[Array, ""], breaks: int, length: int
) -> Int[Array, " length"]:
    """Chib's (1998) chain: sample beta `{name}_stay` probabilities and `{name}_path`.

    Paths need not reach the last regime, so the prior is normalised at every length.
    """
    stays = numpyro.sample(f"{name}_stay", Beta(jnp.full(breaks, stay), leave).to_event(1))
    transition = jnp.diag(jnp.append(stays, 1.0)) + jnp.diag(1 - stays, k=1)
    return numpyro.sample(f"{name}_path", MarkovChain(jnp.eye(breaks + 1)[0], transition, length))


def stationary(transition: Float[Array, "states states"]) -> Float[Array, " states"]:
    states = len(transition)
    return jnp.maximum(jnp.linalg.solve(jnp.eye(states) - transition.T + 1, jnp.ones(states)), 0.0)
