"""The sticky hierarchical Dirichlet process chain in its weak limit (Fox et al. 2011)."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxregimes.distributions.chains import Vary, sample_path, sample_probabilities
from jaxregimes.runtime.lazy import lazy

numpyro = lazy("numpyro")
dist = lazy("numpyro.distributions")

# Keeps the logs of gamma variates finite; an event this unlikely is never drawn.
SMALLEST_CONCENTRATION = 1e-30


class StickyHDPHyper(NamedTuple):
    """Gamma(shape, scale) priors on eta and alpha + kappa, and a beta prior on rho."""

    diversity_shape: Float[Array, ""]
    diversity_scale: Float[Array, ""]
    concentration_shape: Float[Array, ""]
    concentration_scale: Float[Array, ""]
    stay: Float[Array, ""]
    leave: Float[Array, ""]


def sticky_hdp_chain(
    name: str, hyper: StickyHDPHyper, states: int, length: int, vary: Vary | None = None
) -> Int[Array, " length"]:
    """Sample sites `{name}_diversity` (eta), `_concentration` (alpha + kappa), `_stickiness`
    (rho = kappa / (alpha + kappa)), `_weights`, `_transition` and `_path`; return the path."""
    diversity = numpyro.sample(
        f"{name}_diversity", dist.Gamma(hyper.diversity_shape, 1 / hyper.diversity_scale)
    )
    concentration = numpyro.sample(
        f"{name}_concentration",
        dist.Gamma(hyper.concentration_shape, 1 / hyper.concentration_scale),
    )
    stickiness = numpyro.sample(f"{name}_stickiness", dist.Beta(hyper.stay, hyper.leave))
    weights = sample_probabilities(f"{name}_weights", jnp.full(states, diversity / states))
    rows = concentration * ((1 - stickiness) * weights[None, :] + stickiness * jnp.eye(states))
    rows = jnp.maximum(rows, SMALLEST_CONCENTRATION)
    transition = sample_probabilities(f"{name}_transition", rows)
    moves = transition if vary is None else vary(transition, rows)
    return sample_path(name, weights, moves, length)
