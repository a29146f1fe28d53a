"""The law that a draw of a switching VAR gives each date, on standardised data."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxregimes.distributions.formulas import log_spherical_density
from jaxregimes.kernels.numerics.linalg import cholesky
from jaxregimes.kernels.numerics.small import product, vector_matrix
from jaxregimes.kernels.numerics.splitmix import quick_key
from jaxregimes.kernels.numerics.variates import log_gamma, open_uniform, to_normal
from jaxregimes.kernels.prediction.mixtures import error_tail
from jaxregimes.kernels.vector.cells import absent_given_known
from jaxregimes.kernels.vector.regression import covariance_factor
from jaxregimes.models.core.emission import DateLaw, Emission, Memory
from jaxregimes.models.core.paths import Paths, States
from jaxregimes.models.vector.panel import absent
from jaxregimes.models.vector.var.state import Owners, VARState, states_of
from jaxregimes.protocol import Count, Data, Future, Scalar

Row = Float[Array, " columns"]


@dataclass(frozen=True)
class VectorLaw(DateLaw):
    """Normal, or Student-t with the same covariance."""

    mean: Row
    root: Float[Array, "columns columns"]  # of the precision
    factor: Float[Array, "columns columns"]  # the covariance's lower Cholesky factor
    log_root: Scalar  # the log of the root's determinant
    degrees: Scalar | None

    def square(self, y: Row) -> Scalar:
        """The squared Mahalanobis distance."""
        return (vector_matrix(y - self.mean, self.root) ** 2).sum()

    def log_density(self, y: Row) -> Scalar:
        return self.log_root + log_spherical_density(self.square(y), self.degrees, len(y))

    def draw(self, key: PRNGKeyArray) -> Row:
        scale_key, key = jax.random.split(quick_key(key))
        return self.shocked(scale_key, to_normal(open_uniform(key, self.mean.shape)))

    def shocked(self, key: PRNGKeyArray, normals: Row) -> Row:
        return self.mean + self._spread(key, 0, 0.0) * vector_matrix(normals, self.factor.T)

    def summary(self, key: PRNGKeyArray, y: Row) -> tuple[Array, Array, Array]:
        tail = error_tail((y - self.mean) ** 2 / (self.factor**2).sum(axis=1), self.degrees)
        low = y < self.mean
        return self.mean, jnp.where(low, tail, 1 - tail), jnp.where(low, 1 - tail, tail)

    def future(self, draw: Row) -> Future:
        share = 1.0 if self.degrees is None else (self.degrees - 2) / self.degrees
        return _future(draw, self.mean, jnp.sqrt(share) * self.factor, self.degrees)

    def given_known(
        self, key: PRNGKeyArray, y: Row, lacking: Bool[Array, " columns"]
    ) -> tuple[Scalar, Row]:
        """The log density of the known values, and `y` with the others drawn given them."""
        (scale_key, key), precision = jax.random.split(key), product(self.root, self.root.T)
        slope, normals = (
            vector_matrix(self.mean - y, precision),
            to_normal(open_uniform(key, y.shape)),
        )
        step, noise, log_root = absent_given_known(normals, lacking, slope, precision)
        square, known = self.square(y + step), (~lacking).sum()
        log = self.log_root - log_root + log_spherical_density(square, self.degrees, known)
        return log, y + step + self._spread(scale_key, known, square) * noise

    def _spread(self, key: PRNGKeyArray, known: Any, square: Any) -> Scalar | float:
        """The factor on normal errors that makes them Student-t, given some known ones."""
        if self.degrees is None:
            return 1.0
        gamma = jnp.exp(log_gamma(key, (self.degrees + known) / 2))
        return jnp.sqrt((self.degrees - 2 + square) / (2 * gamma))


class VAREmission(Emission):
    """`log_anchors` is each date's log prior density of its missing values."""

    def __init__(self, owners: Owners, state: VARState, log_anchors: Any = 0.0) -> None:
        self._owners, self._state, self._log_anchors = owners, state, log_anchors
        self._factors = jax.vmap(covariance_factor)(state.roots)
        self._log_roots = jnp.log(jnp.diagonal(state.roots, axis1=1, axis2=2)).sum(axis=1)

    def law(self, states: States, memory: Memory, row: Any) -> VectorLaw:
        inputs, parts = (
            (jnp.ones(1), memory.values.ravel(), row),
            self._state.coefficients(self._owners),
        )
        mean: Any = sum(
            vector_matrix(x, part[states_of(owner, states)])
            for x, (owner, part) in zip(inputs, parts, strict=False)
        )
        own, state = states_of(self._owners.covariance, states), self._state
        return VectorLaw(
            mean, state.roots[own], self._factors[own], self._log_roots[own], state.degrees
        )

    def errors(self, paths: Paths, data: Data) -> Float[Array, "capacity columns"]:
        return self.by_date(lambda law, y: y - law.mean, paths, data)

    def log_densities(self, paths: Paths, data: Data) -> Float[Array, " capacity"]:
        return super().log_densities(paths, data) - self._log_anchors

    def log_arrival(self, law: Any, data: Data, t: Count) -> Scalar:
        if data.cells is None:
            return law.log_density(data.y[t])
        return law.given_known(jax.random.key(0), data.y[t], absent(data)[t])[0]

    def future(self, key: PRNGKeyArray, paths: Paths, memory: Memory, rows: Any) -> Future:
        """Each date is normal given the paths alone. Sums of Student-t errors are not Student-t,
        so the earlier ones stay simulated."""
        if self._state.degrees is not None:
            return super().future(quick_key(key), paths, memory, rows)
        size = memory.values.size

        def step(carry: tuple[Array, ...], given: tuple) -> tuple[tuple, Future]:
            (drawn, expected, spread), (states, row, normals) = carry, given
            law = self.law(states, memory._replace(values=drawn), row)
            mean = self.law(states, memory._replace(values=expected), row).mean
            value = law.mean + vector_matrix(normals, law.factor.T)
            lags = self._state.lags[states_of(self._owners.lags, states)]
            shared = product(spread, lags)
            covariance = product(lags.T, shared) + product(law.factor, law.factor.T)
            spread = jnp.block([[covariance, shared.T], [shared, spread]])[:size, :size]
            onward = (jnp.append(value, drawn)[:size], jnp.append(mean, expected)[:size], spread)
            return onward, _future(value, mean, cholesky(covariance), None)

        start = (memory.values.ravel(), memory.values.ravel(), jnp.zeros((size, size)))
        normals = to_normal(open_uniform(quick_key(key), (paths.shape[1], memory.values.shape[1])))
        return lax.scan(step, start, (list(paths), rows, normals))[1]

    def shocked(
        self, key: PRNGKeyArray, paths: Paths, memory: Memory, rows: Any, shocks: Array
    ) -> Float[Array, "horizon columns"]:
        def step(values: Array, given: tuple) -> tuple[Array, Row]:
            key, states, row, normals = given
            value = self.law(states, memory._replace(values=values), row).shocked(key, normals)
            return jnp.concatenate([value[None], values])[: len(values)], value

        keys = jax.random.split(quick_key(key), len(shocks))
        return lax.scan(step, memory.values, (keys, list(paths), rows, shocks))[1]


def _future(draw: Row, mean: Row, factor: Array, degrees: Scalar | None) -> Future:
    return Future(draw, mean, jnp.sqrt((factor**2).sum(axis=1)), degrees, root=factor)
