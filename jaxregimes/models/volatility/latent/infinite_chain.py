"""The state laws of the volatility mixtures: an infinite HMM (Teh et al. 2006) or a Dirichlet
process mixture, each in its weak limit or under the beam sampler."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxregimes.distributions import chains as programs
from jaxregimes.distributions.sticky_hdp import SMALLEST_CONCENTRATION
from jaxregimes.kernels.numerics.small import pick
from jaxregimes.kernels.numerics.variates import (
    log_dirichlet,
    log_gamma,
    open_uniform,
    uniform_blocks,
)
from jaxregimes.kernels.paths.chain_path import count_transitions
from jaxregimes.kernels.paths.forward_backward import sample_path
from jaxregimes.kernels.transitions import beam, sticky_hdp
from jaxregimes.kernels.transitions.sticky_hdp import StickyHDP
from jaxregimes.models.core.chains import simplex
from jaxregimes.protocol import Count, Rates, Scalar
from jaxregimes.runtime.lazy import lazy

numpyro = lazy("numpyro")
dist = lazy("numpyro.distributions")

_WALK_STEPS = 3


class InfiniteHyper(NamedTuple):
    """Gamma(shape, scale) priors on eta and alpha."""

    diversity_shape: Scalar
    diversity_scale: Scalar
    concentration_shape: Scalar
    concentration_scale: Scalar


@dataclass(frozen=True)
class InfiniteChain:
    """Its law is a `StickyHDP` with no stickiness. If not `markov`, every row is the weights."""

    states: int
    markov: bool
    beam: bool

    def program(self, hyper: InfiniteHyper, length: int) -> Int[Array, " length"]:
        diversity = numpyro.sample(
            "state_diversity", dist.Gamma(hyper.diversity_shape, 1 / hyper.diversity_scale)
        )
        if self.beam:
            kept = numpyro.sample(
                "state_sticks", dist.Beta(jnp.full(self.states - 1, diversity), 1.0).to_event(1)
            )
            weights = numpyro.deterministic(
                "state_weights", jnp.append(1.0, jnp.cumprod(kept)) * jnp.append(1 - kept, 1.0)
            )
        else:
            weights = numpyro.sample(
                "state_weights", dist.Dirichlet(jnp.full(self.states, diversity / self.states))
            )
        rows = jnp.tile(weights, (self.states, 1))
        if self.markov:
            concentration = numpyro.sample(
                "state_concentration",
                dist.Gamma(hyper.concentration_shape, 1 / hyper.concentration_scale),
            )
            prior = jnp.maximum(concentration * rows, SMALLEST_CONCENTRATION)
            rows = numpyro.sample("state_transition", dist.Dirichlet(prior).to_event(1))
        return programs.sample_path("state", weights, rows, length)

    def sites(self, law: StickyHDP) -> dict[str, Array]:
        sites = self.scalars(law) | {"state_weights": simplex(law.log_initial)}
        if self.beam:
            tails = jax.lax.cumlogsumexp(law.log_initial, reverse=True)
            sites["state_sticks"] = jnp.minimum(
                simplex(jnp.diff(tails)), 1 - jnp.finfo(tails.dtype).eps
            )
        return sites | ({"state_transition": simplex(law.log_transition)} if self.markov else {})

    def scalars(self, law: StickyHDP) -> dict[str, Scalar]:
        return {"state_diversity": law.diversity} | (
            {"state_concentration": law.concentration} if self.markov else {}
        )

    def draw_prior(self, key: PRNGKeyArray, hyper: InfiniteHyper) -> StickyHDP:
        top_key, rest_key = jax.random.split(key)
        diversity, concentration = jnp.exp(
            log_gamma(top_key, jnp.stack([hyper.diversity_shape, hyper.concentration_shape]))
        )
        nothing = jnp.zeros((self.states, self.states))
        return self._draw_rest(
            rest_key,
            diversity * hyper.diversity_scale,
            concentration * hyper.concentration_scale,
            nothing,
            nothing[0],
        )

    def start(self) -> StickyHDP:
        even = jax.nn.log_softmax(jnp.zeros((self.states, self.states)))
        return StickyHDP(jnp.ones(()), jnp.ones(()), jnp.ones(()), even[0], even)

    def update(
        self,
        key: PRNGKeyArray,
        law: StickyHDP,
        path: Array,
        sizes: Array,
        n: Count,
        hyper: InfiniteHyper,
    ) -> StickyHDP:
        """Leave the law's posterior invariant, given the path and each state's number of dates."""
        uniform_key, rest_key = jax.random.split(key)
        for_concentration, for_diversity, for_seats = uniform_blocks(
            uniform_key, (_WALK_STEPS, 2), (_WALK_STEPS, 2), (len(path) if self.markov else 0,)
        )
        counts, dishes = law.log_transition, sizes
        if self.markov:
            counts, earlier = count_transitions(path, n, self.states)
            law = sticky_hdp.update_concentration(
                for_concentration, law, counts, hyper.concentration_shape, hyper.concentration_scale
            )
            tables, _ = sticky_hdp.seat_customers(for_seats, law, path[:-1], path[1:], earlier, n)
            dishes = tables + (jnp.arange(self.states) == path[0])
        move = beam.update_diversity if self.beam else sticky_hdp.update_diversity
        diversity = move(
            for_diversity, law.diversity, dishes, hyper.diversity_shape, hyper.diversity_scale
        )
        return self._draw_rest(rest_key, diversity, law.concentration, counts, dishes)

    def draw_path(
        self,
        key: PRNGKeyArray,
        law: StickyHDP,
        path: Int[Array, " dates"],
        occupied: Bool[Array, " states"],
        table: Float[Array, "dates states"],
        n: Count,
    ) -> tuple[Int[Array, " dates"], Rates]:
        """Must follow `update`, which puts the weight of unseen states in the last empty slot."""
        slice_key, path_key = jax.random.split(key)
        slices, rates, weights = None, {}, law.log_initial[None, :]
        if self.beam:
            slices = beam.draw_log_slices(slice_key, law.log_initial, law.log_transition, path)
            lowest = jnp.where(jnp.arange(len(path)) < n, slices, 0.0).min()
            rates = {
                "capacity": 1.0
                - beam.overflows(law.log_initial, law.log_transition, occupied, lowest)
            }
            weights = jnp.where(weights >= slices[:, None], 0.0, -jnp.inf)
        if self.markov:
            return sample_path(
                path_key, law.log_initial, law.log_transition, table, n, slices
            ), rates
        joint = table + weights
        return jax.vmap(pick)(
            open_uniform(path_key, path.shape), jnp.exp(joint - joint.max(axis=1, keepdims=True))
        ), rates

    def _draw_rest(
        self,
        key: PRNGKeyArray,
        diversity: Array,
        concentration: Array,
        counts: Array,
        dishes: Array,
    ) -> StickyHDP:
        top_key, rows_key = jax.random.split(key)
        if self.beam:
            logs = beam.draw_log_weights(top_key, diversity, dishes)
        else:
            logs = log_dirichlet(top_key, diversity / self.states + dishes)
        rows = jnp.tile(logs, (self.states, 1))
        if self.markov:
            rows = log_dirichlet(rows_key, concentration * jnp.exp(rows) + counts)
        return StickyHDP(diversity, concentration, jnp.ones(()), logs, rows)
