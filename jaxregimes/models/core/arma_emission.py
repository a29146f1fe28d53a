"""The emission of an ARMA, whose linear form gives exact gaps and less noisy forecasts."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxregimes.distributions.formulas import log_error_density, unit_errors
from jaxregimes.kernels.numerics.splitmix import quick_key
from jaxregimes.kernels.numerics.variates import open_uniform, to_normal
from jaxregimes.kernels.paths.arma_emissions import ARMAEmissions
from jaxregimes.kernels.paths.klaassen import klaassen_move
from jaxregimes.kernels.prediction.mixtures import error_tail
from jaxregimes.kernels.regression.arma_errors import arma_errors
from jaxregimes.kernels.regression.arma_forecast import arma_future
from jaxregimes.kernels.regression.arma_gaps import draw_missing
from jaxregimes.kernels.regression.precisions import SMALLEST_LOG
from jaxregimes.kernels.regression.student_t import draw_scales
from jaxregimes.models.core.emission import DateLaw, Emission, Memory
from jaxregimes.models.core.paths import Chains, Paths, States, with_state
from jaxregimes.protocol import Data, Future, Scalar, side_key


@dataclass(frozen=True)
class LocationScale(DateLaw):
    """Normal, or Student-t with the same variance."""

    mean: Scalar
    log_variance: Scalar
    degrees: Scalar | None

    def log_density(self, y: Array) -> Scalar:
        return log_error_density((y - self.mean) ** 2, self.log_variance, self.degrees)

    def draw(self, key: PRNGKeyArray) -> Array:
        error = unit_errors(open_uniform(quick_key(key), (2,)), self.degrees)
        return self.mean + jnp.sqrt(_variances(self.log_variance)) * error

    def summary(self, key: PRNGKeyArray, y: Array) -> tuple[Array, Array, Array]:
        tail = error_tail((y - self.mean) ** 2 * jnp.exp(-self.log_variance), self.degrees)
        low = y < self.mean
        return self.mean, jnp.where(low, tail, 1 - tail), jnp.where(low, 1 - tail, tail)

    def future(self, draw: Array) -> Future:
        share = 1.0 if self.degrees is None else (self.degrees - 2) / self.degrees
        return Future(
            draw, self.mean, jnp.sqrt(share * _variances(self.log_variance)), self.degrees
        )


class Terms(NamedTuple):
    """y = intercept + ar . earlier values + ma . earlier errors + an error."""

    intercept: Float[Array, "*dates"]
    ar: Float[Array, "*dates p"]
    ma: Float[Array, "*dates q"]
    log_variance: Float[Array, "*dates"]

    @property
    def coefficients(self) -> Float[Array, "dates 1+p+q"]:
        return jnp.concatenate([self.intercept[:, None], self.ar, self.ma], axis=1)

    def residuals(self, data: Data) -> Float[Array, " dates"]:
        """Before the MA terms."""
        return data.y - self.intercept - (self.ar * data.lagged).sum(axis=1)


class ARMAEmission(Emission):
    """A subclass needs `terms` and `q`. Errors before the sample are zero."""

    @abstractmethod
    def terms(self, states: States, row: Any) -> Terms:
        """Of one date, with any regressors taken into its intercept."""

    @property
    def degrees(self) -> Scalar | None:
        """Of Student-t errors."""
        return None

    def law(self, states: States, memory: Memory, row: Any) -> LocationScale:
        terms = self.terms(states, row)
        echo = (terms.ar * memory.values).sum() + (terms.ma * memory.errors).sum()
        return LocationScale(terms.intercept + echo, terms.log_variance, self.degrees)

    def terms_along(self, paths: Any, data: Data) -> Terms:
        return jax.vmap(self.terms)(list(paths), self.rows(data, 0, data.capacity))

    def errors(self, paths: Paths, data: Data) -> Float[Array, " capacity"]:
        terms = self.terms_along(paths, data)
        return arma_errors(terms.residuals(data), terms.ma, data.n)

    def weights(
        self, key: PRNGKeyArray, paths: Paths, data: Data, unseen: Array | bool = False
    ) -> Float[Array, " capacity"]:
        """On the squared errors, under fresh scales that make any Student-t errors normal."""
        precisions = 1 / _variances(self.terms_along(paths, data).log_variance)
        if self.degrees is None:
            return data.powers * precisions
        squares = self.errors(paths, data) ** 2 * precisions
        scales = draw_scales(key, squares, data.powers, self.degrees, unseen)
        return data.powers * precisions * scales

    def move_path(
        self,
        key: PRNGKeyArray,
        chains: Chains,
        chain: int,
        data: Data,
        counted: Array | bool = True,
    ) -> Int[Array, " capacity"]:
        """With MA terms, the block move of Bauwens, Carpantier and Dufays (2015, section 3.1)."""
        if not self.q:
            return super().move_path(key, chains, chain, data, counted)
        assert self.degrees is None

        def in_state(state: Array) -> ARMAEmissions:
            paths = with_state(list(chains.paths), chain, jnp.full(data.capacity, state))
            terms, powers = self.terms_along(paths, data), data.powers
            weights, logs = powers * jnp.exp(-terms.log_variance), -powers * terms.log_variance / 2
            return ARMAEmissions(terms.residuals(data), terms.ma, weights, logs)

        table = jax.vmap(in_state, out_axes=1)(jnp.arange(chains.sizes[chain]))
        law = chains.log_initial[chain], chains.moves(chain)
        return klaassen_move(key, chains.paths[chain], *law, table, data.n)[0]

    def future(self, key: PRNGKeyArray, paths: Paths, memory: Memory, rows: Any) -> Future:
        """Each date is normal given the paths alone. Sums of Student-t errors are not Student-t,
        so the earlier ones stay simulated."""
        if self.degrees is not None:
            return super().future(quick_key(key), paths, memory, rows)
        terms = jax.vmap(self.terms)(list(paths), rows)
        shocks = to_normal(open_uniform(quick_key(key), paths.shape[1:]))
        variances = _variances(terms.log_variance)
        draws, mean, variance = arma_future(shocks, terms.coefficients, variances, *memory)
        return Future(draws, mean, jnp.sqrt(variance))

    def move_gaps(
        self, key: PRNGKeyArray, chains: Chains, data: Data, fresh: bool
    ) -> tuple[Paths, Float[Array, " capacity"]]:
        """An exact draw of them all."""
        return chains.paths, draw_missing(
            jax.random.normal(key, (data.capacity,)),
            self.terms_along(chains.paths, data).coefficients,
            self.weights(side_key(key), chains.paths, data, data.missing & fresh),
            data.y,
            data.missing,
            data.presample,
            data.n,
        )


def _variances(logs: Array) -> Array:
    """A vague prior's draws would overflow."""
    return jnp.exp(jnp.minimum(logs, -SMALLEST_LOG))
