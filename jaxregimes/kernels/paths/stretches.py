"""A hidden Markov chain over several stretches of dates, by Baum and Welch's recursions.

The stretches are of equal length, and run side by side along the last axis. So a CPU vectorises
them, and an accelerator takes few steps. Probabilities are scaled, and may underflow to NaN.
"""

import functools
from collections.abc import Iterable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxregimes.distributions.vector_log import vector_log
from jaxregimes.kernels.numerics.loops import backwards, forwards, put

Table = Float[Array, "steps states stretches"]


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

        def backward(t: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
            filtered, later, smoothed, pairs = carry
            weights = later * self.likelihoods[t] * self.linked[t][None] / totals[t][None]
            onward = jnp.where(self.linked[t][None], _through(self.transition.T, weights), 1.0)
            pairs += earliers[t][:, None] * weights[None]
            return earliers[t], onward, put(smoothed, t, filtered * later), pairs

        no_pairs = jnp.zeros((len(last), *last.shape), last.dtype)
        end = (last, jnp.ones_like(last), jnp.zeros_like(earliers), no_pairs)
        *_, smoothed, pairs = backwards(len(totals), backward, end)
        return smoothed, pairs.sum(axis=2) * self.transition

    def _filter(self) -> tuple[Array, Table, Float[Array, "steps stretches"]]:
        """The last filtered law, the one before each date, and each date's predictive density."""

        def forward(t: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
            joint, earliers, totals = carry
            total = _added(joint)
            earlier = joint / total[None]
            predicted = jnp.where(self.linked[t][None], _through(self.transition, earlier), 1.0)
            return predicted * self.likelihoods[t], put(earliers, t, earlier), put(totals, t, total)

        start = (
            self.before,
            jnp.zeros_like(self.likelihoods),
            jnp.ones_like(self.likelihoods[:, 0]),
        )
        joint, earliers, totals = forwards(len(self.linked), forward, start)
        total = _added(joint)
        return joint / total[None], earliers, jnp.concatenate([totals[1:], total[None]])


def _through(matrix: Float[Array, "states states"], weights: Array) -> Array:
    return _added(row[:, None] * weight[None] for row, weight in zip(matrix, weights, strict=True))


def _added(terms: Iterable[Array]) -> Array:
    """Written out, so that it is vectorised along the stretches."""
    return functools.reduce(jnp.add, terms)
