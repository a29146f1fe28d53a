"""Coordinates for some states of a hidden Markov chain, in each of which a known path would leave a
standard deviation of about a half."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxregimes.kernels.numerics.small import product
from jaxregimes.kernels.volatility.emissions import Emissions, Scalar

Position = Float[Array, "group group+size"]
_LINEAR = -30.0  # below this, the log of a softplus is its argument


class Chart(NamedTuple):
    """A state's row starts with its expected counts of moves: as their roots if large, and their
    logs if small. Its shares of the moves are those over their total, which is auxiliary."""

    sizes: Float[Array, "group 1"]
    leverage: Float[Array, "group terms"]  # the terms' information at unit variance
    prior: Float[Array, "1 terms"]  # their prior's
    log_roots: Float[Array, "group 1"]  # the scale of the log precisions
    floor: Scalar  # about what is added to a state's variance

    def position(self, log_shares: Array, values: Array, normals: Array) -> Position:
        halves = (log_shares + jnp.log(self.sizes) + normals[:, None] * self.sizes**-0.5) / 2
        roots = jnp.exp(jnp.maximum(halves, _LINEAR))
        counts = jnp.where(halves < _LINEAR, halves, roots + jnp.log(-jnp.expm1(-roots)))
        terms, logs = values[:, :-1], values[:, -1:]
        return jnp.hstack([counts, terms * self._term_roots(logs), logs * self.log_roots])

    def read(self, position: Position) -> tuple[Array, Array, Scalar]:
        """The log shares, the values, and what turns their log density into the position's."""
        counts, terms, logs = jnp.split(position, [len(position), position.shape[1] - 1], axis=1)
        bounded, logs = jnp.maximum(counts, _LINEAR), logs / self.log_roots
        halves, roots = jnp.log(jax.nn.softplus(bounded)), self._term_roots(logs)
        log_counts = 2 * jnp.where(counts < _LINEAR, counts, halves)
        excess = jax.nn.logsumexp(log_counts, axis=1, keepdims=True) - jnp.log(self.sizes)
        jacobian = (jax.nn.log_sigmoid(bounded) - halves).sum() - jnp.log(roots).sum()
        rest = jacobian - (self.sizes * excess**2).sum() / 2
        return jax.nn.log_softmax(log_counts, axis=1), jnp.hstack([terms / roots, logs]), rest

    def _term_roots(self, log_precisions: Array) -> Array:
        precisions = jnp.exp(-jnp.logaddexp(-log_precisions, jnp.log(self.floor)))
        return jnp.sqrt(self.leverage * precisions + self.prior) / 2


def charts_from_sample(
    held: Bool[Array, "group sample"],
    sample: Int[Array, " sample"],
    spacing: int,
    n: Int[Array, ""] | int,
    emissions: Emissions,
) -> Callable[[Float[Array, " sample"]], Chart]:
    """From the states of one date in every `spacing`. Each is given one more, average, date.

    There is a chart for each lift of those dates' log variance. It rests on no other date's, so a
    move that lifts them all can be reversed.
    """
    _, regressors, powers, persistent = emissions.seen
    squares = jnp.stack([*regressors, jnp.ones_like(powers)]) ** 2 * powers[None]
    inside = sample < n
    sizes = (held.sum(axis=1, keepdims=True) + 1.0) * spacing
    sampled, means, persistent = squares[:-1, sample], squares.sum(axis=1) / n, persistent[sample]

    def chart(lift: Array) -> Chart:
        inverse = inside / (persistent * jnp.exp(lift))
        average = means * (inverse.sum() + 1) / (inside.sum() + 1)
        return Chart(
            sizes,
            (product(held, (sampled * inverse[None]).T) + average[None, :-1]) * spacing,
            jnp.diag(emissions.base.precision)[None],
            jnp.sqrt(sizes / 2 + emissions.shape) / 2,
            emissions.floor * average[-1],
        )

    return chart
