"""A hidden Markov chain over several stretches of dates, by Baum and Welch's recursions.

The stretches are of equal length, and run side by side along the last axis. So a CPU vectorises
them. Probabilities are scaled, and may underflow to NaN.
"""

import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxregimes.distributions.vector_log import vector_log
from jaxregimes.kernels.numerics.forms import Affine, Weights
from jaxregimes.kernels.numerics.recursions import tabulate
from jaxregimes.runtime.lanes import has_few_lanes

Table = Float[Array, "steps states stretches"]
Laid = Float[Array, "spacing stretches"]  # a value for each date, as `lay_out` orders them


class Stretches(NamedTuple):
    """On a date that is not `linked` to the one before, every state has a weight of one. The
    matrix's rows need not sum to one."""

    before: Float[Array, "states stretches"]  # the law of the state before each stretch
    transition: Float[Array, "states states"]
    likelihoods: Table
    linked: Bool[Array, "steps stretches"]

    def log_likelihood(self) -> Float[Array, ""]:
        return vector_log(self._filter()[2]).sum()

    def expectations(self) -> tuple[Table, Float[Array, "states states"]]:
        """Each state's chances, and the expected counts of moves. By Fisher's identity they are
        the log-likelihood's slopes in the logs of the likelihoods and of the matrix."""
        last, earliers, totals = self._filter()
        if has_few_lanes():
            return self._expectations_in_blocks(last, earliers, totals)

        # The weights are carried, or XLA would work them out again for each of their uses.
        def backward(t: Array, carry: tuple[Array, ...]) -> tuple[tuple, Array]:
            weights, smoothed, pairs = carry
            later = jnp.where(self.linked[t][None], _through(self.transition.T, weights), 1.0)
            pairs += earliers[t][:, None] * weights[None]
            return (weigh(t - 1, later), earliers[t] * later, pairs), smoothed

        def weigh(t: Array | int, later: Array | float) -> Array:
            return later * self.likelihoods[t] * gains[t][None]

        gains, blank = self.linked / totals, jnp.zeros_like(earliers)
        end = (weigh(-1, 1.0), last, jnp.zeros((len(last), *last.shape), last.dtype))
        (*_, pairs), smoothed = tabulate(backward, end, len(totals), blank, reverse=True)
        return smoothed, pairs.sum(axis=2) * self.transition

    def _filter(self) -> tuple[Array, Table, Float[Array, "steps stretches"]]:
        """The last filtered law, the one before each date, and each date's predictive density."""

        each = _one_by_one(self._forward) if has_few_lanes() else self._forward
        joint, (earliers, totals) = each(self.before, self.likelihoods, self.linked)
        total = _added(joint)
        return joint / total[None], earliers, jnp.concatenate([totals[1:], total[None]])

    def _forward(self, before: Array, likelihoods: Table, linked: Array) -> tuple[Array, tuple]:
        def step(t: Array, joint: Array) -> tuple[Array, tuple[Array, Array]]:
            total = _added(joint)
            earlier = joint / total[None]
            predicted = jnp.where(linked[t][None], _through(self.transition, earlier), 1.0)
            return predicted * likelihoods[t], (earlier, total)

        blank = (jnp.zeros_like(likelihoods), jnp.ones_like(likelihoods[:, 0]))
        return tabulate(step, before, len(linked), blank, Weights(lambda _, x: jnp.log(x.sum())))

    def _expectations_in_blocks(self, last: Array, earliers: Table, totals: Array) -> tuple:
        gains = self.likelihoods * self.linked[:, None] / totals[:, None]

        def messages(gains: Table, linked: Array) -> Table:
            def step(t: Array, later: Array) -> tuple[Array, Array]:
                onward = _through(self.transition.T, later * gains[t])
                return jnp.where(linked[t][None], onward, 1.0), later

            blank = jnp.ones_like(gains)
            return tabulate(step, blank[0], len(gains), blank, Affine(), reverse=True)[1]

        laters = _one_by_one(messages)(gains, self.linked)
        pairs = (earliers[:, :, None] * (laters * gains)[:, None]).sum(axis=(0, 3))
        return jnp.concatenate([earliers[1:], last[None]]) * laters, pairs * self.transition


def lay_out(uniform: Array, capacity: int, spacing: int) -> Int[Array, "spacing stretches"]:
    """Every date once, and some beyond the last. The last row holds the anchors."""
    total = -(-capacity // spacing) * spacing
    return (jnp.arange(total).reshape(-1, spacing).T + (uniform * spacing).astype(int)) % total


def decay_around(terms: Laid, rate: Float[Array, ""]) -> Laid:
    """The sum of all earlier dates' terms, the latest in full and each before it at `rate` times
    the next. The dates form a ring."""

    def alone(terms: Laid) -> tuple[Array, Laid]:
        def step(t: Array, total: Array) -> tuple[Array, Array]:
            return rate * total + terms[t], total

        blank = jnp.zeros_like(terms)
        return tabulate(step, blank[0], len(terms), blank, Affine())

    ends, within = (_one_by_one(alone) if has_few_lanes() else alone)(terms)
    spacing, stretches = terms.shape
    lags = (np.arange(stretches)[:, None] - np.arange(stretches)[None] - 1) % stretches
    reach = rate ** jnp.asarray(spacing * lags, terms.dtype) / (1 - rate**terms.size)
    fading = rate ** jnp.arange(spacing, dtype=terms.dtype)
    return within + fading[:, None] * (reach * ends[None]).sum(axis=1)[None]


def _one_by_one(function: Callable[..., Any]) -> Callable[..., Any]:
    """Gives it each stretch as if it were the only one, since a `Form` sums up one recursion."""

    def one(*parts: Array) -> Any:
        found = function(*(part[..., None] for part in parts))
        return jax.tree.map(lambda leaf: leaf[..., 0], found)

    return jax.vmap(one, -1, -1)


def _through(matrix: Float[Array, "states states"], weights: Array) -> Array:
    return _added(row[:, None] * weight[None] for row, weight in zip(matrix, weights, strict=True))


def _added(terms: Iterable[Array]) -> Array:
    """Written out, so that it is vectorised along the stretches."""
    return functools.reduce(jnp.add, terms)
