"""Program pieces for finite chains, and the formulas of their matrices."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxregimes.runtime.lazy import lazy

numpyro = lazy("numpyro")
dist = lazy("numpyro.distributions")

# From a chain's matrix and its rows' Dirichlet parameters to a matrix for each date.
Vary = Callable[[Array, Array], Array]


def sample_path(name: str, initial: Array, transition: Array, length: int) -> Int[Array, " length"]:
    """Sample the site `{name}_path`."""
    from jaxregimes.distributions.markov_chain import MarkovChain

    return numpyro.sample(f"{name}_path", MarkovChain(initial, transition, length))


def sample_probabilities(name: str, concentration: Array) -> Array:
    """Sample a Dirichlet vector, or a matrix of such rows."""
    from jaxregimes.distributions.markov_chain import SparseDirichlet

    return numpyro.sample(name, SparseDirichlet(concentration).to_event(concentration.ndim - 1))


def finite_chain(
    name: str, concentration: Float[Array, "states states"], length: int, vary: Vary | None = None
) -> Int[Array, " length"]:
    """Sample Dirichlet rows as `{name}_transition` and a stationary path as `{name}_path`."""
    transition = sample_probabilities(f"{name}_transition", concentration)
    moves = transition if vary is None else vary(transition, concentration)
    return sample_path(name, stationary(transition), moves, length)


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
    stays = numpyro.sample(f"{name}_stay", dist.Beta(jnp.full(breaks, stay), leave).to_event(1))
    return sample_path(name, *change_point_law(stays), length)


def change_point_law(stays: Float[Array, " breaks"]) -> tuple[Array, Array]:
    """The first state's probabilities, and the transition matrix."""
    transition = jnp.diag(jnp.append(stays, 1.0)) + jnp.diag(1 - stays, k=1)
    return jnp.eye(len(stays) + 1)[0], transition


def stationary(transition: Float[Array, "states states"]) -> Float[Array, " states"]:
    states = len(transition)
    return jnp.maximum(jnp.linalg.solve(jnp.eye(states) - transition.T + 1, jnp.ones(states)), 0.0)
