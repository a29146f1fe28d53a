"""A normal hidden Markov model with an unknown number of regimes (Castellano and Scaccia 2007)."""

from collections import OrderedDict
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, Int8, PRNGKeyArray

from jaxregimes.distributions.markov_chain import finite_chain
from jaxregimes.distributions.sticky_hdp import SMALLEST_CONCENTRATION
from jaxregimes.errors import InputError, check_choice, check_flag, check_integer
from jaxregimes.kernels import finite_markov
from jaxregimes.kernels.chain_path import simulate_path
from jaxregimes.kernels.finite_markov import Transitions
from jaxregimes.kernels.forward_backward import log_marginal, smooth_states
from jaxregimes.kernels.precisions import correct_rate
from jaxregimes.kernels.reversible_jump import RegimePrior, birth_or_death, split_or_merge
from jaxregimes.kernels.small import choose, membership, pick
from jaxregimes.kernels.split_merge import HMM
from jaxregimes.kernels.variates import log_gamma, open_uniform, to_normal
from jaxregimes.models.arma_coefficients import MeanEquation
from jaxregimes.models.chains import simplex
from jaxregimes.models.gaussian_regimes import GaussianRegimes
from jaxregimes.models.priors import check_fields, choose_prior, gather, settle, tie_floor
from jaxregimes.models.regimes import Regimes, log_normal, standardise
from jaxregimes.protocol import (
    Count,
    Data,
    Description,
    Group,
    Hyper,
    Rates,
    Scalar,
    Schedule,
    Table,
    Values,
)

MOVES = ("split", "variance-split", "birth")
_ATTEMPTS = {"split": 1, "variance-split": 4, "birth": 1}  # per sweep


@dataclass(frozen=True)
class HMMPrior:
    """The prior of `ReversibleJumpHMM`, on (y - `location`) / `scale`; by default the series'
    median and range. Gammas are (shape, rate). See docs/reversible-jump.md."""

    location: float | None = None
    scale: float | None = None
    spread_shape: float = 2.0
    spread_scale: float = 2.0
    precision_shape: float = 2.0
    rate_shape: float = 0.2
    rate_rate: float = 10.0
    rate_minimum: float | None = None
    concentration: float = 1.0

    def __post_init__(self) -> None:
        check_fields(self, signed=("location",))


_PRESETS = {"auto": HMMPrior(), "paper": HMMPrior()}  # the paper centres on the midrange instead


class HMMHyper(NamedTuple):
    location: Scalar
    scale: Scalar
    spread_shape: Scalar
    spread_scale: Scalar
    precision_shape: Scalar
    rate_shape: Scalar
    rate_rate: Scalar
    rate_minimum: Scalar
    concentration: Scalar
    count_prior: Float[Array, " states"]


class HMMState(NamedTuple):
    size: Count  # the number of regimes
    law: Transitions
    means: Float[Array, " states"]
    variances: Float[Array, " states"]
    spread: Scalar  # kappa
    rate_excess: Scalar  # zeta, less its minimum
    paths: Int8[Array, "1 capacity"]


@dataclass(frozen=True)
class ReversibleJumpHMM(GaussianRegimes):
    """Normal observations whose mean and variance follow a Markov chain of unknown size.

    Args:
        max_regimes: The prior on the number of regimes is uniform up to this.
        zero_mean: Regimes differ in variance only, as suits returns.
        regimes: Fixes the number of regimes, to get the evidence for that number.
        moves: Which moves change the number: "split" (the paper's), "variance-split", "birth".
        prior: "auto", "paper" or an `HMMPrior`.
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
        choose_prior(self.prior, HMMPrior, _PRESETS)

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
    def _mean(self) -> MeanEquation:
        return MeanEquation(0, 0)

    def _regimes(self, state: HMMState) -> Regimes:
        law = (part[None] for part in state.law)
        return Regimes(state.means[:, None], -jnp.log(state.variances), state.paths, *law)

    def hyperparameters(self, y: Values | None = None, exog: Table | None = None) -> HMMHyper:
        prior = choose_prior(self.prior, HMMPrior, _PRESETS)
        location, scale, floor = 0.0, prior.scale or 1.0, 0.0
        if y is not None:
            location = (y.min() + y.max()) / 2 if self.prior == "paper" else np.median(y)
            scale = prior.scale or np.ptp(y)
            floor = min(tie_floor(y), y.var()) / scale**2
        return gather(
            HMMHyper,
            prior,
            location=0.0
            if self.zero_mean
            else location
            if prior.location is None
            else prior.location,
            scale=scale,
            rate_minimum=prior.rate_minimum or max(floor, 1e-14),
            count_prior=self.count_prior,
        )

    def program(
        self, y: Float[Array, " dates"] | None = None, n: int = 100, hyper: Hyper = None
    ) -> None:
        n, hyper = self._program_inputs(y, n, hyper)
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
        self._observe(y, (means[:, None], variances), [path], hyper)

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
        keys, states = jax.random.split(key, 3), self._states
        uniforms = open_uniform(keys[0], (data.capacity + 1,))
        count = 1 + pick(uniforms[-1], hyper.count_prior)
        concentration = jnp.full((states, states), hyper.concentration)
        law = finite_markov.draw_rows(keys[1], concentration, jnp.arange(states) < count)
        paths = simulate_path(uniforms[:-1], *law)[None].astype(jnp.int8)
        blank = HMMState(
            count, law, jnp.zeros(states), jnp.ones(states), jnp.ones(()), jnp.ones(()), paths
        )
        return self._draw_parameters(
            keys[2], blank, jnp.zeros(states, bool), jnp.zeros((3, states)), hyper
        )

    def start(self, key: PRNGKeyArray, data: Data, hyper: HMMHyper) -> HMMState:
        """Any number of persistent regimes, scattered around the one-regime fit."""
        states, data = self._states, standardise(data, hyper)
        uniforms = open_uniform(key, (1 + 2 * states,))
        count = 1 + pick(uniforms[0], hyper.count_prior)
        centre = 0.0 if self.zero_mean else (data.observed * data.y).sum() / data.n
        variance = (data.observed * (data.y - centre) ** 2).sum() / data.n
        shifts, stretches = to_normal(uniforms[1:]).reshape(2, states)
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
        keys, data, states = jax.random.split(key, 4), standardise(data, hyper), self._states
        state, rates = self._jump(keys[0], state, data, hyper) if self._jumps else (state, {})
        state = state._replace(paths=self._move_path(keys[1], self._regimes(state), data)[0])
        active = jnp.arange(states) < state.size
        shares = jnp.where(
            membership(state.paths[0], data.observed, states), data.powers[None, :], 0.0
        )
        counts = shares.sum(axis=1)
        averages = (shares * data.y[None, :]).sum(axis=1) / jnp.where(counts > 0, counts, 1.0)
        averages *= not self.zero_mean
        squares = (shares * (data.y[None, :] - averages[:, None]) ** 2).sum(axis=1)
        state = self._draw_parameters(
            keys[2], state, active, jnp.stack([counts, averages, squares]), hyper
        )
        concentration = jnp.full((states, states), hyper.concentration)
        law = finite_markov.update_rows(
            keys[3], state.law, state.paths[0], data.n, concentration, active
        )
        return state._replace(law=law), rates

    def describe(self, state: HMMState, data: Data, hyper: HMMHyper) -> Description:
        named = self._mean.report(state.means[:, None], hyper.location, hyper.scale)
        parameters = OrderedDict() if self.zero_mean else named
        parameters["variance"] = hyper.scale**2 * state.variances
        active = jnp.arange(self._states) < state.size
        group = Group(state.paths[0], active, parameters, jnp.exp(state.law.log_transition))
        return Description(OrderedDict(state=group), OrderedDict(), OrderedDict())

    def state_probabilities(
        self, state: HMMState, data: Data, hyper: HMMHyper
    ) -> Float[Array, "capacity states"]:
        table = self._emissions(self._regimes(state), standardise(data, hyper)).without_ma()
        return smooth_states(*state.law, table, data.n)

    def _draw_parameters(
        self, key: PRNGKeyArray, state: HMMState, active: Array, sample: Array, hyper: HMMHyper
    ) -> HMMState:
        """Kappa and zeta given the active regimes, then each mean and variance jointly."""
        (uniform_key, gamma_key), (counts, averages, squares) = jax.random.split(key), sample
        uniforms, used = open_uniform(uniform_key, (self._states + 1,)), active.sum()
        power = used * hyper.precision_shape
        top = [hyper.spread_shape + (not self.zero_mean) * used / 2, hyper.rate_shape + power]
        gammas = jnp.exp(
            log_gamma(gamma_key, jnp.append(jnp.stack(top), hyper.precision_shape + counts / 2))
        )
        precisions = jnp.where(active, 1 / state.variances, 0.0)
        spread = (hyper.spread_scale + (precisions * state.means**2).sum() / 2) / gammas[0]
        proposal = gammas[1] / (hyper.rate_rate + precisions.sum())
        excess = correct_rate(uniforms[0], proposal, state.rate_excess, hyper.rate_minimum, power)

        shrunk = 1 / (1 + spread * counts)
        rates = hyper.rate_minimum + excess + (squares + counts * shrunk * averages**2) / 2
        variances = rates / gammas[2:]
        means = (1 - shrunk) * averages + jnp.sqrt(spread * shrunk * variances) * to_normal(
            uniforms[1:]
        )
        return state._replace(
            means=means * (not self.zero_mean),
            variances=variances,
            spread=spread,
            rate_excess=excess,
        )

    def _jump(
        self, key: PRNGKeyArray, state: HMMState, data: Data, hyper: HMMHyper
    ) -> tuple[HMMState, Rates]:
        """The moves that change the number of regimes. They leave the path to be redrawn."""
        prior = RegimePrior(
            hyper.precision_shape, hyper.rate_minimum + state.rate_excess, state.spread
        )
        information = data.powers.sum()
        plan = np.array([MOVES.index(move) for move in self.moves for _ in range(_ATTEMPTS[move])])

        @jax.jit
        def log_target(hmm: HMM) -> Scalar:
            count, delta, active = hmm.size, hyper.concentration, hmm.active
            cells = jnp.where(active[:, None] & active[None, :], jnp.log(hmm.transition), 0.0)
            rows = (
                count * (gammaln(count * delta) - count * gammaln(delta))
                + (delta - 1) * cells.sum()
            )
            own = jnp.where(
                active, prior.log_density(hmm.means, hmm.variances, self.zero_mean), 0.0
            )
            labels = gammaln(count + 1.0)
            return (
                jnp.log(hyper.count_prior[count - 1]) + labels + rows + own.sum() + _fit(hmm, data)
            )

        def attempt(carry: tuple[HMM, Array], turn: tuple) -> tuple[tuple, Array]:
            (hmm, height), (key, move, threshold) = carry, turn
            proposal, log_factor = lax.cond(
                move == MOVES.index("birth"),
                lambda: birth_or_death(key, hmm, prior, information, self.zero_mean),
                lambda: split_or_merge(key, hmm, move > 0, information, self.zero_mean),
            )
            proposed = lax.cond(jnp.isfinite(log_factor), log_target, lambda _: height, proposal)
            accept = threshold < proposed - height + log_factor
            return choose(accept, (proposal, proposed), carry), accept

        keys = jax.random.split(key, len(plan) + 1)
        hmm = HMM(state.size, jnp.exp(state.law.log_transition), state.means, state.variances)
        turns = (keys[1:], plan, jnp.log(open_uniform(keys[0], plan.shape)))
        (hmm, _), accepted = lax.scan(attempt, (hmm, log_target(hmm)), turns)
        rates = {
            m.replace("-", "_"): accepted[plan == MOVES.index(m)].mean(dtype=float)
            for m in self.moves
        }
        law = finite_markov.with_stationary_start(hmm.transition)
        return state._replace(
            size=hmm.size, law=law, means=hmm.means, variances=hmm.variances
        ), rates


def _fit(hmm: HMM, data: Data) -> Scalar:
    """The tempered likelihood summed over paths, on no more states than the count calls for."""
    initial, states = finite_markov.stationary_law(hmm.transition), len(hmm.means)

    def on_first(size: int) -> Scalar:
        errors = data.y[:, None] - hmm.means[None, :size]
        table = data.powers[:, None] * log_normal(errors, -jnp.log(hmm.variances[None, :size]))
        table = jnp.where(hmm.active[None, :size], table, -jnp.inf)
        return log_marginal(initial[:size], hmm.transition[:size, :size], table, data.n)

    if states <= 4:
        return on_first(states)
    return lax.cond(hmm.size <= 4, lambda: on_first(4), lambda: on_first(states))
