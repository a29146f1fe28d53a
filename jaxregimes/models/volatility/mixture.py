"""The infinite mixture of normals behind SV-IHMM, SV-DPM and the plain infinite HMM."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int8, PRNGKeyArray

from jaxregimes.distributions.hierarchies import regime_coefficients, regime_precisions
from jaxregimes.kernels.metropolis.scalar_walk import scalar_walk
from jaxregimes.kernels.numerics.small import vector_matrix
from jaxregimes.kernels.numerics.splitmix import quick_key
from jaxregimes.kernels.numerics.variates import open_uniform, to_normal, uniform_blocks
from jaxregimes.kernels.paths.chain_path import simulate_path
from jaxregimes.kernels.regression import normal_wishart, precisions
from jaxregimes.kernels.regression.conjugate import draw_regressions, totals_by_state
from jaxregimes.kernels.regression.normal_wishart import Coefficients
from jaxregimes.kernels.regression.precisions import Precisions
from jaxregimes.kernels.transitions.sticky_hdp import StickyHDP
from jaxregimes.kernels.volatility.state_pair import Emissions, move_pair
from jaxregimes.models.parts.mean_equation import MeanEquation
from jaxregimes.models.volatility.infinite_chain import InfiniteChain
from jaxregimes.models.volatility.latent_prior import VolatilityHyper
from jaxregimes.protocol import Data, Rates, Scalar, side_key

_SHIFT_STEPS = 3


class Components(NamedTuple):
    path: Int8[Array, " capacity"]
    law: StickyHDP
    coefficients: Coefficients
    precisions: Precisions

    @property
    def log_variances(self) -> Float[Array, " states"]:
        return -jnp.maximum(self.precisions.logs, precisions.SMALLEST_LOG)


@dataclass(frozen=True)
class Mixture:
    chain: InfiniteChain
    mean: MeanEquation

    def program(self, hyper: VolatilityHyper, length: int) -> tuple[Array, Array]:
        """Each date's terms of the mean, and log variance."""
        path = self.chain.program(hyper.chain, length)
        terms = regime_coefficients(hyper.coefficients, self.chain.states, self.mean.size)
        return terms[path], -jnp.log(regime_precisions(hyper.precisions, self.chain.states))[path]

    def sites(self, parts: Components, n: int) -> dict[str, Array]:
        own = self.chain.sites(parts.law) | {"state_path": parts.path[:n]}
        return own | parts.coefficients.sites() | parts.precisions.sites()

    def draw_prior(self, key: PRNGKeyArray, length: int, hyper: VolatilityHyper) -> Components:
        law_key, path_key, terms_key, precision_key = jax.random.split(quick_key(key), 4)
        states = self.chain.states
        law = self.chain.draw_prior(law_key, hyper.chain)
        path = simulate_path(open_uniform(path_key, (length,)), law.log_initial, law.log_transition)
        return Components(
            path.astype(jnp.int8),
            law,
            normal_wishart.draw_prior(terms_key, hyper.coefficients, states, self.mean.size),
            precisions.draw_prior(precision_key, hyper.precisions, states),
        )

    def start(self, key: PRNGKeyArray, squares: Array, variances: Array, data: Data) -> Components:
        """Three to six states, each taking the dates in one band of local volatility.

        `squares` are the squared errors and `variances` a moving average of them.
        """
        states, size = self.chain.states, self.mean.size
        for_heights, for_count = uniform_blocks(key, (data.capacity,), ())
        count = jnp.minimum(3 + (4 * for_count).astype(int), states - 1)
        heights = jnp.log(variances) + 0.1 * to_normal(for_heights)
        ranks = jnp.argsort(jnp.argsort(jnp.where(data.observed, heights, jnp.inf)))
        path = jnp.minimum(ranks * count // data.n, count - 1).astype(jnp.int8)
        sizes, sums = totals_by_state(
            jnp.column_stack([jnp.ones_like(squares), squares]), path, data.n, states
        ).T
        typical = sums.sum() / data.n
        return Components(
            path,
            self.chain.start(),
            Coefficients(jnp.zeros(size), jnp.eye(size), jnp.zeros((states, size))),
            Precisions(jnp.ones(()), typical, jnp.log((sizes + 1) / (sums + typical))),
        )

    def update(
        self,
        key: PRNGKeyArray,
        parts: Components,
        log_variance: Array,
        blur: Array,
        data: Data,
        hyper: VolatilityHyper,
    ) -> tuple[Components, Rates]:
        """Leave the posterior invariant, given each date's persistent log variance."""
        terms_key, base_key, precision_key, law_key, path_key = jax.random.split(key, 5)
        states, path = self.chain.states, parts.path
        weights = data.powers * jnp.exp(-log_variance)
        coefficients = draw_regressions(
            terms_key,
            parts.coefficients,
            data.y,
            self.mean.regressors(data),
            weights * jnp.exp(parts.precisions.logs)[path],
            path,
            data.n,
        )
        squares = self.mean.unexplained(coefficients.values[path], data) ** 2 + blur
        terms = jnp.column_stack([jnp.ones_like(weights), data.powers, weights * squares])
        sizes, counts, sums = totals_by_state(terms, path, data.n, states).T
        occupied = sizes > 0
        coefficients = normal_wishart.update(base_key, coefficients, occupied, hyper.coefficients)
        inverse = precisions.update(
            precision_key, parts.precisions, occupied, counts, sums, hyper.precisions
        )
        law = self.chain.update(law_key, parts.law, path, sizes, data.n, hyper.chain)
        parts, rates = Components(path, law, coefficients, inverse), {}
        if self.chain.markov and not self.chain.beam:  # the beam's slices need the old path
            parts, rates["pair"] = self._move_pair(side_key(key), parts, weights, blur, data, hyper)
            _, law, coefficients, inverse = parts

        squares = self.mean.residuals(coefficients.values, data) ** 2 + blur[:, None]
        table = (
            data.powers[:, None] * inverse.logs[None, :]
            - weights[:, None] * jnp.exp(inverse.logs)[None, :] * squares
        )
        path, own = self.chain.draw_path(path_key, law, path, occupied, table / 2, data.n)
        return parts._replace(path=path.astype(jnp.int8)), rates | own

    def _move_pair(
        self,
        key: PRNGKeyArray,
        parts: Components,
        weights: Array,
        blur: Array,
        data: Data,
        hyper: VolatilityHyper,
    ) -> tuple[Components, Scalar]:
        """A state's values are its terms and then its log precision."""
        path, law, base, inverse = parts
        shape = hyper.precisions.shape_minimum + inverse.shape_excess
        rate = hyper.precisions.rate_minimum + inverse.rate_excess

        def pointwise(values: Array) -> Array:
            squares = self.mean.unexplained(values[None, :-1], data) ** 2 + blur
            return (data.powers * values[-1] - weights * jnp.exp(values[-1]) * squares) / 2

        def log_prior(values: Array) -> Scalar:
            gap = values[:-1] - base.mean
            distance = (vector_matrix(gap, base.precision) * gap).sum()
            return shape * values[-1] - rate * jnp.exp(values[-1]) - distance / 2

        emissions = Emissions(pointwise, log_prior)
        values = jnp.column_stack([base.values, inverse.logs])
        law, values, accepted = move_pair(key, law, values, path, data.n, emissions)
        base, inverse = base._replace(values=values[:, :-1]), inverse._replace(logs=values[:, -1])
        return Components(path, law, base, inverse), accepted

    def shift(
        self,
        key: PRNGKeyArray,
        parts: Components,
        slope: Scalar,
        information: Scalar,
        hyper: VolatilityHyper,
    ) -> tuple[Components, Scalar]:
        """Raise the latent log variance and lower every state's by one amount, which no data can
        see. `slope` and `information` describe the latent path's prior in that amount."""
        top, now = hyper.precisions, parts.precisions
        shape, total = top.shape_minimum + now.shape_excess, jnp.exp(now.logs).sum()

        def log_density(amount: Array) -> Array:
            excess = now.rate_excess * jnp.exp(-amount)
            rate = (top.rate_minimum + excess) * jnp.exp(amount)
            states = len(now.logs) * shape * jnp.log(rate) - rate * total
            return (
                states
                - top.rate_shape * amount
                - excess / top.rate_scale
                - amount * (slope + information * amount / 2)
            )

        spread = 2 / jnp.sqrt(information + top.rate_shape)
        amount = scalar_walk(
            open_uniform(key, (_SHIFT_STEPS, 2)), jnp.zeros(()), log_density, spread
        )
        moved = Precisions(now.shape_excess, now.rate_excess * jnp.exp(-amount), now.logs + amount)
        return parts._replace(precisions=moved), amount
