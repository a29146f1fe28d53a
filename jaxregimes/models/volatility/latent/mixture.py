"""The infinite mixture of normals behind SV-IHMM, SV-DPM and the plain infinite HMM."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int8, PRNGKeyArray

from jaxregimes.distributions.hierarchies import regime_coefficients, regime_precisions
from jaxregimes.kernels.numerics.small import pick
from jaxregimes.kernels.numerics.splitmix import quick_key
from jaxregimes.kernels.numerics.variates import open_uniform, to_normal, uniform_blocks
from jaxregimes.kernels.paths.chain_path import simulate_path
from jaxregimes.kernels.regression import normal_wishart, precisions
from jaxregimes.kernels.regression.conjugate import draw_regressions, totals_by_state
from jaxregimes.kernels.regression.floored_precisions import ScaledErrors, update_precisions
from jaxregimes.kernels.regression.normal_wishart import Coefficients
from jaxregimes.kernels.regression.precisions import Precisions
from jaxregimes.kernels.transitions.sticky_hdp import StickyHDP
from jaxregimes.kernels.volatility.emissions import Emissions, Observations
from jaxregimes.kernels.volatility.log_volatility import AR1
from jaxregimes.kernels.volatility.state_birth import renew_states
from jaxregimes.kernels.volatility.state_group import move_group
from jaxregimes.kernels.volatility.state_pair import move_pair
from jaxregimes.models.parts.mean_equation import MeanEquation
from jaxregimes.models.volatility.latent.infinite_chain import InfiniteChain
from jaxregimes.models.volatility.latent.prior import VolatilityHyper
from jaxregimes.protocol import Data, Rates, Scalar, side_key

# Of the sweeps. For the group, a few long trajectories go further than many short ones.
_SHARES = {"group": 0.2, "pair": 0.4, "births": 0.4}
GROUP_ACCEPTANCE = {"group": 0.7}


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
        """Two to fifteen states, each taking the dates in one band of local volatility.

        `squares` are the squared errors and `variances` a moving average of them.
        """
        states, size = self.chain.states, self.mean.size
        for_heights, for_count = uniform_blocks(key, (data.capacity,), ())
        count = jnp.minimum(2 + (14 * for_count).astype(int), states - 1)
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
        data: Data,
        hyper: VolatilityHyper,
        step_sizes: Rates,
        latent: tuple[AR1, Array] | None,
    ) -> tuple[Components, Float[Array, " capacity"], Rates]:
        """Leave the posterior invariant. `log_variance` is what all states share on each date, and
        any `latent` part of it must then be lifted by the second result."""
        terms_key, base_key, precision_key, law_key, path_key = jax.random.split(key, 5)
        states, path, floor = self.chain.states, parts.path, hyper.units.rounding
        persistent = jnp.exp(jnp.where(data.observed, log_variance, 0.0))
        weights = data.powers / (persistent * jnp.exp(parts.log_variances)[path] + floor)
        regressors = self.mean.regressors(data)
        coefficients = draw_regressions(
            terms_key, parts.coefficients, data.y, regressors, weights, path, data.n
        )
        squares = self.mean.unexplained(coefficients.values[path], data) ** 2
        sizes = totals_by_state(jnp.ones_like(weights), path, data.n, states)
        occupied = sizes > 0
        coefficients = normal_wishart.update(base_key, coefficients, occupied, hyper.coefficients)
        errors = ScaledErrors(squares / persistent, floor / persistent, data.powers, path, data.n)
        inverse = update_precisions(
            precision_key, parts.precisions, occupied, errors, hyper.precisions
        )
        law = self.chain.update(law_key, parts.law, path, sizes, data.n, hyper.chain)
        emissions = Emissions(
            Observations(data.y, list(regressors.T), data.powers, persistent),
            floor,
            coefficients,
            hyper.precisions.shape_minimum + inverse.shape_excess,
            hyper.precisions.rate_minimum + inverse.rate_excess,
        )
        values = jnp.column_stack([coefficients.values, inverse.logs])
        rates: Rates = {}
        lift = jnp.zeros(data.capacity)
        if self.chain.markov and not self.chain.beam:  # the beam's slices need the old path
            given = (law, values, path, data.n, emissions)
            prior = (hyper.chain.concentration_shape, hyper.chain.concentration_scale)
            law, values, lift, rates = _move_with_path_summed(
                side_key(key), given, (step_sizes["group"], latent), prior
            )
            emissions = emissions.lifted(lift)
        table = lax.map(emissions.pointwise, values).T  # `vmap` would not run along the dates
        path, own = self.chain.draw_path(path_key, law, path, occupied, table, data.n)
        moved = Components(
            path.astype(jnp.int8),
            law,
            coefficients._replace(values=values[:, :-1]),
            inverse._replace(logs=values[:, -1]),
        )
        return moved, lift, rates | own


def _move_with_path_summed(
    key: PRNGKeyArray, given: tuple, for_group: tuple, concentration_prior: tuple[Scalar, Scalar]
) -> tuple[StickyHDP, Array, Array, Rates]:
    """A move of the group, or of a pair, or births and deaths. The rate of one that is not tried
    is zero, or for the group its target, which leaves its step size alone."""
    choice_key, key = jax.random.split(key)
    idle = {name: jnp.full((), GROUP_ACCEPTANCE.get(name, 0.0)) for name in _SHARES}

    def move(name: str, kernel: Callable[..., tuple], *more: Any) -> tuple:
        law, values, rate, *lift = kernel(key, *given, *more)
        return law, values, lift[0] if lift else jnp.zeros(len(given[2])), idle | {name: rate}

    moves = [
        partial(move, "group", move_group, *for_group),
        partial(move, "pair", move_pair),
        partial(move, "births", renew_states, concentration_prior),
    ]
    return lax.switch(pick(open_uniform(choice_key, ()), jnp.array([*_SHARES.values()])), moves)
