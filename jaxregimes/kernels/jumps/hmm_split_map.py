"""Splitting one regime of a normal HMM in two, and merging two into one.

The map of Castellano and Scaccia (2007, section 3.2), which preserves the stationary distribution
and the first two moments. Arrays keep a fixed size: the first `size` regimes are the real ones.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxregimes.kernels.numerics.linalg import solve_dominant
from jaxregimes.kernels.transitions.finite_markov import stationary_law

Scalar = Float[Array, ""]


class HMM(NamedTuple):
    """Spare regimes are never entered, and their rows lead to regime 0."""

    size: Int[Array, ""]  # the number of regimes
    transition: Float[Array, "states states"]
    means: Float[Array, " states"]
    variances: Float[Array, " states"]

    @property
    def active(self) -> Bool[Array, " states"]:
        return jnp.arange(len(self.means)) < self.size

    def others(self, regime: Array) -> Bool[Array, " states"]:
        return self.active & (jnp.arange(len(self.means)) != regime)

    def tidied(self) -> "HMM":
        rows = jnp.where(self.active[None, :], self.transition, 0.0)
        return self._replace(
            transition=jnp.where(self.active[:, None], rows, jnp.eye(len(rows))[:1])
        )

    def moved_last(self, regime: Array) -> "HMM":
        """With this regime and the last one changing places."""
        index, last = jnp.arange(len(self.means)), self.size - 1
        order = jnp.where(index == regime, last, jnp.where(index == last, regime, index))
        return HMM(
            self.size, self.transition[order][:, order], self.means[order], self.variances[order]
        )


class Split(NamedTuple):
    """How to divide a regime. The paper's names are w0, u, v, z1 and z2."""

    weight: Scalar  # the first child's share of the stationary probability
    exits: Float[Array, " states"]  # its share of the flow out to each other regime
    entries: Float[Array, " states"]  # and of the flow in from each
    crossing: Scalar  # the probability of moving from the first child to the second
    separation: Scalar  # of the means
    variance_share: Scalar


class _Flows(NamedTuple):
    rows: Float[Array, "2 states"]
    columns: Float[Array, "2 states"]
    inflow: Scalar  # into the first child from other regimes, over the parent's probability


def crossing_range(hmm: HMM, parent: Array, how: Split) -> tuple[Scalar, Scalar]:
    """The values of `crossing` that give a stochastic matrix; empty if there are none."""
    flows, weight = _flows(hmm, parent, how), how.weight
    first, second = flows.rows.sum(axis=1)
    low = jnp.maximum(flows.inflow / weight - first, 0.0)
    return low, jnp.minimum(((1 - second) * (1 - weight) + flows.inflow) / weight, 1.0) - first


def split(hmm: HMM, parent: Array, how: Split, zero_mean: bool = False) -> tuple[HMM, Scalar]:
    """The first child takes the parent's place and the second comes last. Also gives the log
    Jacobian, over the off-diagonal transition probabilities, the means and the variances."""
    flows, weight, others = _flows(hmm, parent, how), how.weight, hmm.others(parent)
    index = jnp.arange(len(others))
    children = jnp.stack([index == parent, index == hmm.size]).astype(float)
    leaving = flows.rows.sum(axis=1)
    back = (weight * (leaving[0] + how.crossing) - flows.inflow) / (1 - weight)
    among_others = jnp.where(others[:, None] & others[None, :], hmm.transition, 0.0)
    crossings = jnp.stack([how.crossing, back])
    rows = (
        flows.rows
        + crossings[:, None] * children[::-1]
        + (1 - leaving - crossings)[:, None] * children
    )
    transition = among_others + _outer_sum(children, rows) + _outer_sum(flows.columns, children)

    mean = hmm.means[parent]
    variance = hmm.variances[parent]
    shares = jnp.stack([weight, 1 - weight])
    means = mean + how.separation * jnp.sqrt(variance * shares[::-1] / shares) * jnp.array([-1, 1])
    within = (1 - how.separation**2) * variance
    variances = jnp.stack([how.variance_share, 1 - how.variance_share]) * within / shares

    # The chance, from each other regime, of reaching the first child before the second.
    reaches = solve_dominant(jnp.eye(len(index)) - among_others, flows.columns[0])
    balance = shares.prod()
    pairs = jnp.log(hmm.transition[parent] * hmm.transition[:, parent] / balance)
    log_jacobian = (
        jnp.where(others, pairs, 0.0).sum()
        + jnp.log((leaving[0] + how.crossing - (flows.rows[0] * reaches).sum()) / (1 - weight) ** 2)
        + jnp.log(within / balance)
        + (0.0 if zero_mean else jnp.log(variance / balance) / 2)
    )

    def place(old: Array, new: Array) -> Array:
        return jnp.where(index == parent, new[0], jnp.where(index == hmm.size, new[1], old))

    bigger = HMM(hmm.size + 1, transition, place(hmm.means, means), place(hmm.variances, variances))
    return bigger.tidied(), log_jacobian


def merge(hmm: HMM, first: Array) -> tuple[HMM, Split]:
    """Merge the last regime into `first`; also give the split that undoes it."""
    last, matrix, index = hmm.size - 1, hmm.transition, jnp.arange(len(hmm.means))
    law = stationary_law(matrix)
    weight = law[first] / (law[first] + law[last])
    row = weight * matrix[first] + (1 - weight) * matrix[last]
    rows = jnp.where((index == first)[:, None], row[None, :], matrix)
    transition = rows + (index == first)[None, :] * rows[:, last][:, None]

    gap = hmm.means[last] - hmm.means[first]
    own = weight * hmm.variances[first]
    within = own + (1 - weight) * hmm.variances[last]
    variance = within + weight * (1 - weight) * gap**2
    means = jnp.where(index == first, hmm.means[first] + (1 - weight) * gap, hmm.means)
    smaller = HMM(
        last, transition, means, jnp.where(index == first, variance, hmm.variances)
    ).tidied()
    others = smaller.others(first)
    return smaller, Split(
        weight,
        jnp.where(others, weight * matrix[first] / row, 0.5),
        jnp.where(others, matrix[:, first] / (matrix[:, first] + matrix[:, last]), 0.5),
        matrix[first, last],
        gap * jnp.sqrt(weight * (1 - weight) / variance),
        own / within,
    )


def _flows(hmm: HMM, parent: Array, how: Split) -> _Flows:
    others, law = hmm.others(parent)[None, :], stationary_law(hmm.transition)
    exits = jnp.stack([how.exits / how.weight, (1 - how.exits) / (1 - how.weight)])
    entries = jnp.stack([how.entries, 1 - how.entries])
    columns = jnp.where(others, entries * hmm.transition[:, parent][None, :], 0.0)
    rows = jnp.where(others, exits * hmm.transition[parent][None, :], 0.0)
    return _Flows(rows, columns, (law * columns[0]).sum() / law[parent])


def _outer_sum(left: Array, right: Array) -> Array:
    return (left[:, :, None] * right[:, None, :]).sum(axis=0)
