"""Hamilton's (1989) filter for one regime chain, or for two together."""

from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxregimes.kernels.numerics.recursions import tabulate
from jaxregimes.kernels.numerics.small import on_date, product, underflow_margin


def summed_chains(count: int) -> list[int]:
    """The work grows as the product of the chains' sizes, so any others stay as they were drawn."""
    return sorted({0, count - 1})


def predict_states(
    log_initials: Sequence[Float[Array, " states"]],
    log_moves: Sequence[Float[Array, "*dates states states"]],
    log_densities: Float[Array, "dates cells"],
    n: Int[Array, ""] | int,
) -> Float[Array, "dates cells"]:
    """Each date's probability of each pair of states, given the dates before; O(n states^3).
    The second chain's state varies fastest along the cells."""
    first, second = [*map(jnp.exp, log_initials), jnp.ones(1)][:2]
    first_moves, second_moves = [*map(jnp.exp, log_moves), jnp.ones((1, 1))][:2]
    likelihoods = jnp.exp(log_densities - log_densities.max(axis=1, keepdims=True))
    likelihoods = likelihoods.reshape(-1, len(first), len(second))
    margin = underflow_margin(likelihoods.dtype)

    def step(t: Array, predicted: Array) -> tuple[Array, Array]:
        joint = predicted * (likelihoods[t] + margin)
        onward = product(joint / joint.sum(), on_date(second_moves, t + 1))
        return product(on_date(first_moves, t + 1).T, onward), predicted

    start = first[:, None] * second[None, :]
    return tabulate(step, start, n, jnp.ones_like(likelihoods))[1].reshape(log_densities.shape)
