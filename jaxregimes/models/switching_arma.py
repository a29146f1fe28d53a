"""What every ARMA with regime chains shares: the program, the sweep and the predictive."""

import math
from abc import abstractmethod
from collections import OrderedDict
from types import MappingProxyType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import lax
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float, Int8, PRNGKeyArray

from jaxregimes.distributions.arma import ARMASeries
from jaxregimes.errors import check_choice, check_integer
from jaxregimes.kernels import normal_wishart, precisions
from jaxregimes.kernels.arma_errors import latest_errors
from jaxregimes.kernels.arma_forecast import arma_future
from jaxregimes.kernels.chain_path import simulate_path
from jaxregimes.kernels.forward_backward import sample_path
from jaxregimes.kernels.klaassen import ARMAEmissions, klaassen_move
from jaxregimes.kernels.normal_wishart import CoefficientHyper, Coefficients
from jaxregimes.kernels.precisions import PrecisionHyper, Precisions
from jaxregimes.kernels.small import membership, pick
from jaxregimes.kernels.variates import open_uniform, to_normal
from jaxregimes.models.arma_coefficients import MeanEquation
from jaxregimes.models.chains import Chain, Law
from jaxregimes.models.priors import (
    ARMA_PRESETS,
    ARMAPrior,
    choose_prior,
    gather,
    resolve_units,
    settle,
)
from jaxregimes.protocol import Data, Description, Future, Group, Hyper, Model, Rates, Scalar

MAX_ORDER = 24
MAX_REGIMES = 100  # paths are stored as int8
GROUPS = {"separate": ("mean", "variance"), "joint": ("state",)}
_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
# A gamma prior of tiny shape gives empty regimes variances that overflow.
_SMALLEST_LOG_PRECISION = -60.0


class ARMAHyper(NamedTuple):
    location: Scalar
    scale: Scalar
    coefficients: CoefficientHyper
    precisions: PrecisionHyper
    chains: Hyper  # stacked over groups


class ARMAState(NamedTuple):
    """The first chain drives the coefficients and the last the variance; there may be just one."""

    paths: Int8[Array, "groups capacity"]
    laws: Law  # stacked over groups
    coefficients: Coefficients
    precisions: Precisions


class SwitchingARMA(Model):
    """Subclasses are dataclasses that have these options, and choose the chain."""

    p: int
    q: int
    switching: str
    prior: str | ARMAPrior
    target_acceptance = MappingProxyType({"coefficients": 0.6})

    @property
    @abstractmethod
    def _chain(self) -> Chain: ...

    @abstractmethod
    def _chain_hyper(self, group: str, length: int) -> Hyper:
        """The prior of one group's chain, for a series of this many observations."""

    def __post_init__(self) -> None:
        settle(
            self,
            p=check_integer("p", self.p, 0, MAX_ORDER),
            q=check_integer("q", self.q, 0, MAX_ORDER),
        )
        check_choice("switching", self.switching, GROUPS)
        choose_prior(self.prior, ARMAPrior, ARMA_PRESETS)

    @property
    def _prior(self) -> ARMAPrior:
        return choose_prior(self.prior, ARMAPrior, ARMA_PRESETS)

    @property
    def _groups(self) -> tuple[str, ...]:
        return GROUPS[self.switching]

    @property
    def _mean(self) -> MeanEquation:
        return MeanEquation(self.p, self.q)

    @property
    def lags(self) -> int:
        return self.p

    @property
    def min_observations(self) -> int:
        return self.p + self._mean.size + 4

    def hyperparameters(self, y: Float[np.ndarray, " dates"] | None = None) -> ARMAHyper:
        location, scale, floor = resolve_units(self._prior, y, self.p)
        chains = [self._chain_hyper(g, 100 if y is None else len(y)) for g in self._groups]
        return ARMAHyper(
            np.float64(location),  # type: ignore[arg-type]
            np.float64(scale),  # type: ignore[arg-type]
            gather(CoefficientHyper, self._prior),
            gather(PrecisionHyper, self._prior, rate_minimum=floor),
            jax.tree.map(lambda *leaves: np.stack(leaves), *chains),
        )

    def program(
        self, y: Float[Array, " dates"] | None = None, n: int = 100, hyper: Hyper = None
    ) -> None:
        if hyper is None:
            hyper = self.hyperparameters(None if y is None else np.asarray(y, float))
        n = n if y is None else len(y) - self.p
        states, size = self._chain.states, self._mean.size
        paths = [
            self._chain.program(group, select(hyper.chains, i), n)
            for i, group in enumerate(self._groups)
        ]

        top, identity = hyper.coefficients, jnp.eye(size)
        mean = numpyro.sample(
            "base_mean", dist.Normal(jnp.zeros(size), jnp.sqrt(top.mean_variance)).to_event(1)
        )
        precision = numpyro.sample(
            "base_precision", dist.Wishart(size + top.extra_degrees, identity / top.spread)
        )
        top = hyper.precisions
        shape = top.shape_minimum + numpyro.sample("shape", dist.Exponential(1 / top.shape_mean))
        rate = top.rate_minimum + numpyro.sample(
            "rate", dist.Gamma(top.rate_shape, 1 / top.rate_scale)
        )
        with numpyro.plate("regimes", states):
            free = numpyro.sample(
                "coefficients", dist.MultivariateNormal(mean, precision_matrix=precision)
            )
            inverse_variance = numpyro.sample("precisions", dist.Gamma(shape, rate))

        named = self._mean.report(self._mean.terms(free), hyper.location, hyper.scale)
        terms = jnp.stack(
            [numpyro.deterministic(name, named[name][paths[0]]) for name in self._mean.names], 1
        )
        variance = numpyro.deterministic("variance", hyper.scale**2 / inverse_variance[paths[-1]])
        series = None if y is None else jnp.asarray(y, float)
        presample = jnp.full(self.p, hyper.location) if series is None else series[: self.p]
        ar, ma = terms[:, 1 : self.p + 1], terms[:, self.p + 1 :]
        law = ARMASeries(presample, terms[:, 0], ar, ma, jnp.sqrt(variance))
        numpyro.sample("y", law, obs=None if series is None else series[self.p :])

    def sites(self, state: ARMAState, n: int, hyper: ARMAHyper) -> dict[str, Array]:
        sites = {
            "base_mean": state.coefficients.mean,
            "base_precision": state.coefficients.precision,
            "coefficients": state.coefficients.values,
            "shape": state.precisions.shape_excess,
            "rate": state.precisions.rate_excess,
            "precisions": jnp.exp(state.precisions.logs),
        }
        for i, group in enumerate(self._groups):
            own = self._chain.sites(select(state.laws, i)) | {"path": state.paths[i, :n]}
            sites |= {f"{group}_{name}": value for name, value in own.items()}
        return sites

    def draw_prior(self, key: PRNGKeyArray, data: Data, hyper: ARMAHyper) -> ARMAState:
        keys, states = jax.random.split(key, 3 + len(self._groups)), self._chain.states
        laws = jax.vmap(self._chain.draw_prior)(keys[3:], hyper.chains)
        uniforms = jax.random.uniform(keys[0], (len(self._groups), data.capacity))
        paths = jax.vmap(simulate_path)(uniforms, laws.log_initial, laws.log_transition)
        return ARMAState(
            paths.astype(jnp.int8),
            laws,
            normal_wishart.draw_prior(keys[1], hyper.coefficients, states, self._mean.size),
            precisions.draw_prior(keys[2], hyper.precisions, states),
        )

    def start(self, key: PRNGKeyArray, data: Data, hyper: ARMAHyper) -> ARMAState:
        """The no-break fit, jittered in each regime, on paths cut into random stretches."""
        states, size, groups = self._chain.states, self._mean.size, len(self._groups)
        uniforms = open_uniform(key, (groups * data.capacity + states * (size + 1),))
        for_paths, for_jitter = jnp.split(uniforms, [groups * data.capacity])
        laws, paths = jax.vmap(self._chain.start, (0, None, 0))(
            for_paths.reshape(groups, -1), data.n, hyper.chains
        )
        free, variance, errors = self._mean.fit_without_breaks(_standardise(data, hyper))
        jitter = to_normal(for_jitter).reshape(states, size + 1)
        values = free[None, :] + 2 * errors[None, :] * jitter[:, 1:]
        return ARMAState(
            paths.astype(jnp.int8),
            laws,
            Coefficients(jnp.zeros(size), jnp.eye(size) / hyper.coefficients.spread, values),
            Precisions(jnp.ones(()), variance, jitter[:, 0] / 2 - jnp.log(variance)),
        )

    def log_likelihood(
        self, state: ARMAState, data: Data, hyper: ARMAHyper
    ) -> Float[Array, " capacity"]:
        errors = self._errors(state, _standardise(data, hyper))
        logs = state.precisions.logs[state.paths[-1]]
        return _log_normal(errors, logs) - jnp.log(hyper.scale)

    def sweep(
        self, key: PRNGKeyArray, state: ARMAState, data: Data, hyper: ARMAHyper, step_sizes: Rates
    ) -> tuple[ARMAState, Rates]:
        keys, states = jax.random.split(key, 5 + len(self._groups)), self._chain.states
        data = _standardise(data, hyper)
        members = [membership(path, data.observed, states) for path in state.paths]
        occupied = members[0].any(axis=1)

        weights = data.powers * jnp.exp(state.precisions.logs)[state.paths[-1]]
        coefficients, accepted = self._mean.move(
            keys[0], state.coefficients, state.paths[0], occupied, weights, data,
            step_sizes["coefficients"],
        )  # fmt: skip
        coefficients = normal_wishart.update(keys[1], coefficients, occupied, hyper.coefficients)
        state = state._replace(coefficients=coefficients)

        errors = self._errors(state, data)
        shares = jnp.where(members[-1], data.powers[None, :], 0.0)
        counts, squares = shares.sum(axis=1), (shares * errors[None, :] ** 2).sum(axis=1)
        used = members[-1].any(axis=1)
        state = state._replace(
            precisions=precisions.update(
                keys[2], state.precisions, used, counts, squares, hyper.precisions
            )
        )
        if states == 1:
            return state, {"coefficients": accepted}

        laws = lax.map(
            lambda row: self._chain.update(row[0], row[1], row[2], data.n, row[3]),
            (keys[5:], state.laws, state.paths, hyper.chains),
        )
        state = state._replace(laws=laws)
        if self.switching == "separate":
            table = data.powers[:, None] * _log_normal(errors[:, None], state.precisions.logs[None])
            path = sample_path(keys[3], laws.log_initial[1], laws.log_transition[1], table, data.n)
            state = state._replace(paths=state.paths.at[1].set(path.astype(jnp.int8)))
        path, rates = self._move_mean_path(keys[4], state, data)
        state = state._replace(paths=state.paths.at[0].set(path.astype(jnp.int8)))
        return state, {"coefficients": accepted} | rates

    def _move_mean_path(
        self, key: PRNGKeyArray, state: ARMAState, data: Data
    ) -> tuple[Array, Rates]:
        terms, logs = self._mean.terms(state.coefficients.values), state.precisions.logs
        logs = logs[None, :] if self.switching == "joint" else logs[state.paths[1]][:, None]
        powers, law = data.powers[:, None], select(state.laws, 0)
        emissions = ARMAEmissions(
            self._mean.residuals(terms, data),
            terms[:, self.p + 1 :],
            powers * jnp.exp(logs),
            powers * logs / 2,
        )
        if self.q == 0:
            table = emissions.offsets - emissions.weights * emissions.residuals**2 / 2
            return sample_path(key, law.log_initial, law.log_transition, table, data.n), {}
        path, accepted = klaassen_move(
            key, state.paths[0], law.log_initial, law.log_transition, emissions, data.n
        )
        return path, {"path_blocks": accepted}

    def advance(
        self, key: PRNGKeyArray, state: ARMAState, data: Data, hyper: ARMAHyper
    ) -> tuple[ARMAState, Scalar]:
        """Draws the new regimes given the new observation, so the weight is its predictive."""
        data, t = _standardise(data, hyper), data.n - 1
        terms, logs = self._mean.terms(state.coefficients.values), state.precisions.logs
        before = data._replace(n=t)
        earlier = latest_errors(self._errors(state, before), t, self.q)
        errors = data.y[t] - terms @ jnp.concatenate([jnp.ones(1), before.latest, earlier])
        moves = self._next_states(state, t)
        if self.switching == "joint":
            prior, fit = moves[0], _log_normal(errors, logs)
        else:
            prior = (moves[0][:, None] + moves[1][None, :]).ravel()
            fit = _log_normal(errors[:, None], logs[None, :]).ravel()
        joint = prior + data.temperature * (fit - jnp.log(hyper.scale))
        log_weight = logsumexp(joint)
        cell = pick(jax.random.uniform(key), jnp.exp(joint - log_weight))
        chosen = jnp.stack(jnp.unravel_index(cell, (self._chain.states,) * len(self._groups)))
        return state._replace(paths=state.paths.at[:, t].set(chosen.astype(jnp.int8))), log_weight

    def describe(self, state: ARMAState, data: Data, hyper: ARMAHyper) -> Description:
        terms = self._mean.terms(state.coefficients.values)
        mean = self._mean.report(terms, hyper.location, hyper.scale)
        variance = OrderedDict(variance=hyper.scale**2 * _variances(state))
        owned = [mean | variance] if self.switching == "joint" else [mean, variance]
        description = Description(OrderedDict(), OrderedDict())
        for i, group in enumerate(self._groups):
            law, path = select(state.laws, i), state.paths[i]
            active = membership(path, data.observed, self._chain.states).any(axis=1)
            description.groups[group] = Group(path, active, jnp.exp(law.log_transition), owned[i])
            for name in self._chain.scalar_sites:
                description.scalars[f"{group}_{name}"] = self._chain.sites(law)[name]
        return description

    def forecast(
        self, key: PRNGKeyArray, state: ARMAState, data: Data, hyper: ARMAHyper, horizon: int
    ) -> Future:
        data = _standardise(data, hyper)
        uniforms = open_uniform(key, (1 + len(self._groups), horizon))
        paths = jax.vmap(simulate_path)(
            uniforms[1:], self._next_states(state, data.n), state.laws.log_transition
        )
        draws, mean, variance = arma_future(
            to_normal(uniforms[0]),
            self._mean.terms(state.coefficients.values)[paths[0]],
            _variances(state)[paths[-1]],
            data.latest,
            latest_errors(self._errors(state, data), data.n, self.q),
        )
        return Future(
            hyper.location + hyper.scale * draws,
            hyper.location + hyper.scale * mean,
            hyper.scale * jnp.sqrt(variance),
        )

    def _errors(self, state: ARMAState, data: Data) -> Float[Array, " capacity"]:
        return self._mean.errors(self._mean.terms(state.coefficients.values), state.paths[0], data)

    def _next_states(self, state: ARMAState, t: Array) -> Float[Array, "groups states"]:
        """Each chain's log probabilities for date t, given its path before t."""
        rows = state.laws.log_transition[jnp.arange(len(self._groups)), state.paths[:, t - 1]]
        return jnp.where(t > 0, rows, state.laws.log_initial)


def select(stacked: Law, index: int) -> Law:
    return jax.tree.map(lambda leaf: leaf[index], stacked)


def _standardise(data: Data, hyper: ARMAHyper) -> Data:
    return data.standardised(hyper.location, hyper.scale)


def _variances(state: ARMAState) -> Float[Array, " states"]:
    return jnp.exp(-jnp.maximum(state.precisions.logs, _SMALLEST_LOG_PRECISION))


def _log_normal(errors: Array, log_precision: Array) -> Array:
    return (log_precision - jnp.exp(log_precision) * errors**2) / 2 - _LOG_ROOT_TWO_PI
