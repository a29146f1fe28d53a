"""The law of a whole path of a finite Markov chain, and program pieces built on it."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray
from numpyro.distributions import Beta, Dirichlet, Distribution, constraints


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


# From a chain's matrix and its rows' Dirichlet parameters to a matrix for each date.
Vary = Callable[[Array, Array], Array]


def finite_chain(
    name: str, concentration: Float[Array, "states states"], length: int, vary: Vary | None = None
) -> Int[Array, " length"]:
    """Sample Dirichlet rows as `{name}_transition` and a stationary path as `{name}_path`."""
    transition = numpyro.sample(f"{name}_transition", Dirichlet(concentration).to_event(1))
    moves = transition if vary is None else vary(transition, concentration)
    return numpyro.sample(f"{name}_path", MarkovChain(stationary(transition), moves, length))


def other_states(states: int) -> Int[np.ndarray, "states states-1"]:
    return np.nonzero(~np.eye(states, dtype=bool))[1].reshape(states, states - 1)


def tilt(
    log_transition: Float[Array, "states states"],
    slopes: Float[Array, "states states-1 columns"],
    covariates: Float[Array, "dates columns"],
) -> Float[Array, "dates states states"]:
    """Each date's log matrix, with the log odds of each move against staying linear in them."""
    placed = other_states(len(slopes))[:, :, None] == np.arange(len(slopes))
    full = (placed[..., None] * slopes[:, :, None, :]).sum(axis=1)
    return jax.nn.log_softmax(
        log_transition[None] + (full[None] * covariates[:, None, None]).sum(3)
    )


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
