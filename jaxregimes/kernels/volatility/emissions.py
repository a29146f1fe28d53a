"""The states of a mixture of normal regressions, as the moves that sum out their path see them.

A state's *values* are its terms and then its log precision.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxregimes.distributions.vector_log import vector_log
from jaxregimes.kernels.numerics.small import vector_matrix
from jaxregimes.kernels.regression.normal_wishart import Coefficients
from jaxregimes.kernels.regression.precisions import SMALLEST_LOG
from jaxregimes.runtime.lanes import is_vmapped

Scalar = Float[Array, ""]


class Observations(NamedTuple):
    """A date's variance is `persistent` over its state's precision, plus a floor."""

    y: Float[Array, "*dates"]
    regressors: list[Float[Array, "*dates"]]
    powers: Float[Array, "*dates"]
    persistent: Float[Array, "*dates"]

    def errors(self, values: Float[Array, "*states size"]) -> Array:
        return self.y - sum(values[..., i] * x for i, x in enumerate(self.regressors))

    def variances(self, values: Float[Array, "*states size"]) -> Array:
        return self.persistent * jnp.exp(-jnp.maximum(values[..., -1], SMALLEST_LOG))


class Emissions(NamedTuple):
    seen: Observations
    floor: Scalar
    base: Coefficients
    shape: Scalar  # of the precisions' gamma prior
    rate: Scalar

    def pointwise(self, values: Float[Array, "*states size"]) -> Array:
        """Tempered log-likelihoods, up to a constant. The states broadcast against the dates."""
        errors, variances = self.seen.errors(values), self.seen.variances(values) + self.floor
        return -self.seen.powers * (errors**2 / variances + vector_log(variances)) / 2

    def lifted(self, lift: Float[Array, "*dates"]) -> "Emissions":
        """With this added to each date's log variance."""
        persistent = self.seen.persistent * jnp.exp(lift).reshape(self.seen.y.shape)
        return self._replace(seen=self.seen._replace(persistent=persistent))

    def slopes(
        self, values: Float[Array, "states 1 size"], weights: Float[Array, "steps states stretches"]
    ) -> tuple[Float[Array, "states size"], Float[Array, "steps stretches"]]:
        """Of the weighted sum of `pointwise`, in the values and in the log of `persistent`.
        `jax.grad` would keep several tables."""

        def terms(now: Observations, weights: Array) -> list[Array]:
            own, errors = now.variances(values), now.errors(values)
            inverse = 1 / (own + self.floor)
            weights *= now.powers * inverse
            slopes = [errors * x for x in now.regressors] + [own * (1 - errors**2 * inverse) / 2]
            return [weights * slope for slope in slopes]

        def add(totals: list[Array], row: tuple[Observations, Array]) -> tuple[list[Array], Array]:
            new = terms(*row)
            return jax.tree.map(jnp.add, totals, new), functools.reduce(jnp.add, new[-1])

        if is_vmapped():
            tables = jax.vmap(terms)(self.seen, weights)
            totals, by_date = [table.sum(axis=0) for table in tables], tables[-1].sum(axis=1)
        else:
            zeros = [jnp.zeros_like(weights[0])] * values.shape[-1]
            totals, by_date = lax.scan(add, zeros, (self.seen, weights))
        return jnp.stack([total.sum(axis=1) for total in totals], axis=1), -by_date

    def log_prior(self, values: Float[Array, " size"]) -> Scalar:
        """Up to a constant."""
        gap = values[:-1] - self.base.mean
        distance = (vector_matrix(gap, self.base.precision) * gap).sum()
        return self.shape * values[-1] - self.rate * jnp.exp(values[-1]) - distance / 2
