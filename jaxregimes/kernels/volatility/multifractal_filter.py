"""The exact filter of the binomial multifractal (Calvet and Fisher 2004).

Its transition matrix is the Kronecker product of those of the slower and the faster multipliers, so
a step is two small matrix products, of about 2.8^k operations rather than 4^k.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxregimes.kernels.numerics.forms import Weights
from jaxregimes.kernels.numerics.recursions import tabulate
from jaxregimes.kernels.numerics.small import product

Factors = tuple[Float[Array, "slow slow"], Float[Array, "fast fast"]]  # both symmetric
_MOST_BLOCKED = 16  # states; blocks multiply the work by their number


def high_counts(components: int) -> np.ndarray:
    """For each joint state, how many of its multipliers are high."""
    return np.bitwise_count(np.arange(2**components)).astype(int)


def renewal_probabilities(
    slowest: Array, growth: Array, components: int
) -> Float[Array, " components"]:
    return -jnp.expm1(growth ** jnp.arange(components) * jnp.log1p(-slowest))


def transition_factors(renewals: Float[Array, " components"]) -> Factors:
    """Each multiplier is redrawn with its own probability, and so flips with half of it."""

    def joint(part: Array) -> Array:
        states = np.arange(2 ** len(part))
        flips = (states[:, None] ^ states[None, :])[..., None] >> np.arange(len(part))[::-1] & 1
        return jnp.where(flips, part[None, None] / 2, 1 - part[None, None] / 2).prod(axis=2)

    return joint(renewals[: len(renewals) // 2]), joint(renewals[len(renewals) // 2 :])


def propagate(probabilities: Float[Array, " states"], factors: Factors) -> Float[Array, " states"]:
    slow, fast = factors
    return product(slow, product(probabilities.reshape(len(slow), len(fast)), fast)).ravel()


def run_filter(
    predicted: Float[Array, " states"],
    factors: Factors,
    log_likelihoods: Float[Array, "levels dates"],
    variances: Float[Array, " states"],
    n: Int[Array, ""] | int,
) -> tuple[Float[Array, " states"], Float[Array, " dates"], Float[Array, " dates"]]:
    """From each date's fit at each count of high multipliers: the law of the state after the first
    `n` dates, and their predictive log densities and variances."""
    tops, counts = log_likelihoods.max(axis=0), high_counts(len(log_likelihoods) - 1)
    likelihoods = jnp.exp(log_likelihoods - tops[None])

    def step(t: Array, predicted: Array) -> tuple[Array, tuple[Array, Array]]:
        joint = predicted * likelihoods[:, t][counts]
        onward = propagate(joint, factors) * (1 / joint.sum())
        return onward, (joint.sum(), (predicted * variances).sum())

    form = Weights(lambda *given: jnp.log(step(*given)[1][0]))
    blank, blocked = (jnp.ones_like(tops),) * 2, len(predicted) <= _MOST_BLOCKED
    predicted, (totals, spreads) = tabulate(step, predicted, n, blank, form if blocked else None)
    return predicted, tops + jnp.log(totals), spreads
