"""A normal hidden Markov model with an unknown number of regimes (Castellano and Scaccia 2007)."""

from collections import OrderedDict
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxregimes.distributions.chains import finite_chain
from jaxregimes.distributions.sticky_hdp import SMALLEST_CONCENTRATION
from jaxregimes.errors import InputError, check_choice, check_flag, check_integer
from jaxregimes.kernels.jumps.hmm_split_map import HMM
from jaxregimes.kernels.numerics.small import membership, pick
from jaxregimes.kernels.numerics.splitmix import quick_key
from jaxregimes.kernels.numerics.variates import log_gamma, to_normal, uniform_blocks
from jaxregimes.kernels.paths.chain_path import simulate_path
from jaxregimes.kernels.paths.forward_backward import smooth_states
from jaxregimes.kernels.regression.precisions import correct_rate
from jaxregimes.kernels.transitions import finite_markov
from jaxregimes.models.core.chains import simplex
from jaxregimes.models.core.filtering import chain_filter
from jaxregimes.models.hmm.jumps import MOVES, change_size
from jaxregimes.models.hmm.state import HMM_PRESETS, HMMHyper, HMMPrior, HMMState
from jaxregimes.models.parts.equation import Equation
from jaxregimes.models.parts.mean_equation import MeanEquation
from jaxregimes.models.parts.priors import choose_prior, gather, settle
from jaxregimes.models.parts.regime_model import RegimeModel
from jaxregimes.models.parts.regimes import Regimes, standardise
from jaxregimes.models.parts.units import tie_floor
from jaxregimes.protocol import (
    Data,
    Description,
    Filter,
    Group,
    Hyper,
    Rates,
    Schedule,
    Table,
    Values,
    program_inputs,
)
from jaxregimes.runtime.lazy import lazy

numpyro = lazy("numpyro")
dist = lazy("numpyro.distributions")


@dataclass(frozen=True)
class ReversibleJumpHMM(RegimeModel):
    """Normal observations whose mean and variance follow a Markov chain of unknown size.

    Args:
        max_regimes: The prior on the number of regimes is uniform up to this.
        zero_mean: Regimes differ in variance only, as suits returns.
        regimes: Fixes the number of regimes, to get the evidence for that number.
        moves: Which moves change the number: "split" (the paper's), "variance-split", "birth".
        prior: "auto", "paper" or an `HMMPrior`.

    Examples:
        >>> y = np.random.default_rng(0).normal(np.tile(np.repeat([0, 5], 20), 4))
        >>> rg.fit(rg.ReversibleJumpHMM(4), y).regime_counts().idxmax().to_dict()
        {'state': 2}
    """

    max_regimes: int = 10
    zero_mean: bool = False
    regimes: int | None = None
    moves: tuple[str, ...] = MOVES
    prior: str | HMMPrior = "auto"

    name = "rj-hmm"
    schedule = Schedule(warmup=250, draws=1000, thin=10)
    smooths_states = True

    def __post_init__(self) -> None:
        settle(self, max_regimes=check_integer("max_regimes", self.max_regimes, 1, 30))
        check_flag("zero_mean", self.zero_mean)
        if self.regimes is not None:
            settle(self, regimes=check_integer("regimes", self.regimes, 1, self.max_regimes))
        moves = self.moves if isinstance(self.moves, tuple | list) else (self.moves,)
        if not moves:
            raise InputError("moves must name at least one move. To fix the number, set regimes.")
        settle(self, moves=tuple(dict.fromkeys(check_choice("moves", m, MOVES) for m in moves)))
        choose_prior(self.prior, HMMPrior, HMM_PRESETS)

    @property
    def regime_limit(self) -> tuple[str, int] | None:
        return ("max_regimes", self.max_regimes) if self._jumps else None

    @property
    def count_prior(self) -> Float[np.ndarray, " states"]:
        weights = np.ones(self.max_regimes) if self.regimes is None else np.eye(self.regimes)[-1]
        return weights / weights.sum()

    @property
    def _jumps(self) -> bool:
        return self.regimes is None and self.max_regimes > 1

    @property
    def _states(self) -> int:
        return self.regimes or self.max_regimes

    @property
    def equation(self) -> Equation:
        return Equation.joint(MeanEquation(0, 0))

    @property
    def response_group(self) -> str | None:
        return None if self.zero_mean else "state"

    @property
    def filter(self) -> Filter | None:
        return chain_filter(self, [self._states])

    def as_regimes(self, state: HMMState) -> Regimes:
        law = (part[None] for part in state.law)
        return Regimes(state.means[:, None], -jnp.log(state.variances), state.paths, *law)

    def hyperparameters(self, y: Values | None = None, exog: Table | None = None) -> HMMHyper:
        prior = choose_prior(self.prior, HMMPrior, HMM_PRESETS)
        location, scale, floor = 0.0, prior.scale or 1.0, 0.0
        if y is not None:
            location = (y.min() + y.max()) / 2 if self.prior == "paper" else np.median(y)
            scale = prior.scale or np.ptp(y)
            floor = min(tie_floor(y), y.var()) / scale**2
        if self.zero_mean:
            location = 0.0
        elif prior.location is not None:
            location = prior.location
        return gather(
            HMMHyper,
            prior,
            location=location,
            scale=scale,
            rate_minimum=prior.rate_minimum or max(floor, 1e-14),
            count_prior=self.count_prior,
        )

    def program(
        self, y: Float[Array, " dates"] | None = None, n: int = 100, hyper: Hyper = None
    ) -> None:
        n, hyper = program_inputs(self, y, n, hyper)
        last = numpyro.sample("last_regime", dist.Categorical(hyper.count_prior))
        active = jnp.arange(self._states) < numpyro.deterministic("regimes", last + 1)
        row = jnp.where(active, hyper.concentration, SMALLEST_CONCENTRATION)
        path = finite_chain("state", jnp.tile(row, (self._states, 1)), n)
        spread = numpyro.sample("spread", dist.InverseGamma(hyper.spread_shape, hyper.spread_scale))
        rate = hyper.rate_minimum + numpyro.sample(
            "rate", dist.Gamma(hyper.rate_shape, hyper.rate_rate)
        )
        with numpyro.plate("slots", self._states):
            variances = 1 / numpyro.sample("precisions", dist.Gamma(hyper.precision_shape, rate))
            means = jnp.zeros(self._states)
            if not self.zero_mean:
                means = numpyro.sample("means", dist.Normal(0.0, jnp.sqrt(spread * variances)))
        self.equation.observe(y, means[:, None], variances, [path], hyper)

    def sites(self, state: HMMState, n: int, hyper: HMMHyper) -> dict[str, Array]:
        return {
            "last_regime": state.size - 1,
            "state_transition": simplex(state.law.log_transition),
            "state_path": state.paths[0, :n],
            "spread": state.spread,
            "rate": state.rate_excess,
            "precisions": 1 / state.variances,
        } | ({} if self.zero_mean else {"means": state.means})

    def draw_prior(self, key: PRNGKeyArray, data: Data, hyper: HMMHyper) -> HMMState:
        uniform_key, rows_key, parameter_key = jax.random.split(quick_key(key), 3)
        states = self._states
        for_path, for_count = uniform_blocks(uniform_key, (data.capacity,), ())
        count = 1 + pick(for_count, hyper.count_prior)
        concentration = jnp.full((states, states), hyper.concentration)
        law = finite_markov.draw_rows(rows_key, concentration, jnp.arange(states) < count)
        paths = simulate_path(for_path, *law)[None].astype(jnp.int8)
        blank = HMMState(
            count, law, jnp.zeros(states), jnp.ones(states), jnp.ones(()), jnp.ones(()), paths
        )
        return self._draw_parameters(
            parameter_key, blank, jnp.zeros(states, bool), jnp.zeros((3, states)), hyper
        )

    def start(self, key: PRNGKeyArray, data: Data, hyper: HMMHyper) -> HMMState:
        """Any number of persistent regimes, scattered around the one-regime fit."""
        states, data = self._states, standardise(data, hyper)
        for_count, for_jitter = uniform_blocks(key, (), (2, states))
        count = 1 + pick(for_count, hyper.count_prior)
        centre = 0.0 if self.zero_mean else (data.observed * data.y).sum() / data.n
        variance = (data.observed * (data.y - centre) ** 2).sum() / data.n
        shifts, stretches = to_normal(for_jitter)
        means = centre + (0.0 if self.zero_mean else jnp.sqrt(variance) / 2) * shifts
        hmm = HMM(
            count, 0.8 * jnp.eye(states) + 0.2 / count, means, variance * jnp.exp(stretches)
        ).tidied()
        law = finite_markov.with_stationary_start(hmm.transition)
        paths = jnp.zeros((1, data.capacity), jnp.int8)
        return HMMState(count, law, hmm.means, hmm.variances, jnp.ones(()), variance, paths)

    def sweep(
        self, key: PRNGKeyArray, state: HMMState, data: Data, hyper: HMMHyper, step_sizes: Rates
    ) -> tuple[HMMState, Rates]:
        jump_key, path_key, parameter_key, rows_key = jax.random.split(quick_key(key), 4)
        data, states = standardise(data, hyper), self._states
        rates: Rates = {}
        if self._jumps:
            state, rates = change_size(jump_key, state, data, hyper, self.moves, self.zero_mean)
        paths, _ = self.equation.move_path(path_key, self.as_regimes(state), data)
        state = state._replace(paths=paths)
        active = jnp.arange(states) < state.size
        shares = jnp.where(
            membership(state.paths[0], data.observed, states), data.powers[None, :], 0.0
        )
        counts = shares.sum(axis=1)
        averages = (shares * data.y[None, :]).sum(axis=1) / jnp.where(counts > 0, counts, 1.0)
        if self.zero_mean:
            averages = jnp.zeros_like(averages)
        squares = (shares * (data.y[None, :] - averages[:, None]) ** 2).sum(axis=1)
        state = self._draw_parameters(
            parameter_key, state, active, jnp.stack([counts, averages, squares]), hyper
        )
        concentration = jnp.full((states, states), hyper.concentration)
        law = finite_markov.update_rows(
            rows_key, state.law, state.paths[0], data.n, concentration, active
        )
        return state._replace(law=law), rates

    def describe(self, state: HMMState, data: Data, hyper: HMMHyper) -> Description:
        named = self.equation.mean.report(state.means[:, None], hyper.location, hyper.scale)
        parameters = OrderedDict() if self.zero_mean else named
        parameters["variance"] = hyper.scale**2 * state.variances
        active = jnp.arange(self._states) < state.size
        group = Group(state.paths[0], active, parameters, jnp.exp(state.law.log_transition))
        return Description(OrderedDict(state=group), OrderedDict(), OrderedDict())

    def state_probabilities(
        self, state: HMMState, data: Data, hyper: HMMHyper
    ) -> Float[Array, "capacity states"]:
        table = self.equation.emissions(
            self.as_regimes(state), standardise(data, hyper)
        ).without_ma()
        return smooth_states(*state.law, table, data.n)

    def _draw_parameters(
        self, key: PRNGKeyArray, state: HMMState, active: Array, sample: Array, hyper: HMMHyper
    ) -> HMMState:
        """Kappa and zeta given the active regimes, then each mean and variance jointly."""
        (uniform_key, gamma_key), (counts, averages, squares) = jax.random.split(key), sample
        for_rate, for_means = uniform_blocks(uniform_key, (), (self._states,))
        used = active.sum()
        free_means = 0 if self.zero_mean else used
        power = used * hyper.precision_shape
        top = [hyper.spread_shape + free_means / 2, hyper.rate_shape + power]
        gammas = jnp.exp(
            log_gamma(gamma_key, jnp.append(jnp.stack(top), hyper.precision_shape + counts / 2))
        )
        (spread_gamma, rate_gamma), regime_gammas = jnp.split(gammas, [2])
        precisions = jnp.where(active, 1 / state.variances, 0.0)
        spread = (hyper.spread_scale + (precisions * state.means**2).sum() / 2) / spread_gamma
        proposal = rate_gamma / (hyper.rate_rate + precisions.sum())
        excess = correct_rate(for_rate, proposal, state.rate_excess, hyper.rate_minimum, power)

        shrunk = 1 / (1 + spread * counts)
        rates = hyper.rate_minimum + excess + (squares + counts * shrunk * averages**2) / 2
        variances = rates / regime_gammas
        means = (1 - shrunk) * averages + jnp.sqrt(spread * shrunk * variances) * to_normal(
            for_means
        )
        return state._replace(
            means=0 * means if self.zero_mean else means,
            variances=variances,
            spread=spread,
            rate_excess=excess,
        )
