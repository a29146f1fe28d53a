"""Moves of a program's continuous sites given its paths: NUTS, and jumps between spike and slab.

A regime's parameters are as well known as it has dates, and that changes with every path. So the
mass matrix is not learnt in warm-up: it is the prior's precision plus each date's information,
measured once, times the dates that the regime holds.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxregimes.distributions.shrinkage import TruncatedMixture
from jaxregimes.kernels.numerics.variates import open_uniform
from jaxregimes.protocol import Rates, Scalar

Free = Float[Array, " size"]

_CLIMBING_STEPS = 600
_MAX_DOUBLINGS = 7
_JUMPS = 4  # per site and sweep


class Scales(NamedTuple):
    centre: Free
    prior_precision: Free
    information: Free  # per date


def measure_scales(
    draws: Float[Array, "draws size"],
    log_densities: Callable[[Free], Float[Array, "states dates"]],
    shares: Free,
) -> Scales:
    """At the fit in which every regime explains the whole series, as `log_densities` has it.

    A normal around the prior's draws stands in for the prior, since a hierarchical one would
    collapse onto regimes that are all alike. `shares` counts the rows that each value enters.
    """
    low, middle, high = jnp.nanquantile(draws, jnp.array([0.16, 0.5, 0.84]), axis=0)
    spread = jnp.clip(jnp.nan_to_num((high - low) / 2, nan=1.0), 1e-8, 1e8)
    optimiser = optax.adam(optax.exponential_decay(0.3, _CLIMBING_STEPS, 1e-4), b2=0.9)

    def cost(z: Free) -> Scalar:
        return (z**2).sum() / 2 - log_densities(middle + spread * z).sum(axis=1).mean()

    def climb(_: Array, carry: tuple) -> tuple:
        z, memory = carry
        slope = jnp.clip(jnp.nan_to_num(jax.grad(cost)(z)), -1e15, 1e15)
        updates, memory = optimiser.update(slope, memory)
        return z + updates, memory

    start = jnp.zeros_like(middle)
    centre = (
        middle
        + spread * lax.fori_loop(0, _CLIMBING_STEPS, climb, (start, optimiser.init(start)))[0]
    )

    def information(direction: Free) -> Scalar:
        return (jax.jvp(log_densities, (centre,), (direction,))[1] ** 2).mean(axis=1).sum()

    found = lax.map(information, jnp.eye(len(centre)))
    return Scales(centre, spread**-2, jnp.nan_to_num(found, posinf=0.0) / shares)


def nuts_move(
    key: PRNGKeyArray,
    free: Free,
    log_target: Callable[[Free], Scalar],
    mass: Free,
    step_size: Scalar,
) -> tuple[Free, Rates]:
    """The step is shortened at random, for regimes far tighter than the whole series."""
    from blackjax.mcmc import nuts

    step_key, nuts_key = jax.random.split(key)
    step = 0.5 * step_size * 0.25 ** (jax.random.uniform(step_key) ** 2)
    moved, info = nuts.build_kernel()(
        nuts_key, nuts.init(free, log_target), log_target, step, 1 / mass, _MAX_DOUBLINGS
    )
    rates = {"nuts": jnp.nan_to_num(info.acceptance_rate), "no_divergence": 1.0 - info.is_divergent}
    return moved.position, rates


def jump(
    key: PRNGKeyArray,
    free: Free,
    place: slice,
    law: TruncatedMixture,
    shape: tuple[int, ...],
    log_target: Callable[[Free], Scalar],
) -> Free:
    """Metropolis steps that redraw one value of a site from its spike or a slab, at even odds."""
    parts = (law.weights > 0, law.loc, law.scale, law.low, law.high)
    table = [jnp.broadcast_to(x, (*shape, x.shape[-1])).reshape(-1, x.shape[-1]) for x in parts]

    def attempt(carry: tuple[Array, Array], uniforms: Array) -> tuple[tuple, None]:
        for_site, for_part, for_position, threshold = uniforms
        (current, height), which = carry, (for_site * len(table[0])).astype(int)
        weights, loc, scale, low, high = (part[which] for part in table)
        even = TruncatedMixture(weights, loc, scale, low, high, flat=law.flat)
        old, new = current[place.start + which], even.from_uniforms(for_part, for_position)
        proposal = current.at[place.start + which].set(new)
        proposed = log_target(proposal)
        accept = jnp.log(threshold) < proposed - height + even.log_prob(old) - even.log_prob(new)
        return (jnp.where(accept, proposal, current), jnp.where(accept, proposed, height)), None

    return lax.scan(attempt, (free, log_target(free)), open_uniform(key, (_JUMPS, 4)))[0][0]
