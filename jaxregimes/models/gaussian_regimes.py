"""The likelihood, path moves and predictive of any normal ARMA whose parameters follow chains."""

import math
from abc import abstractmethod
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpyro
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float, Int8, PRNGKeyArray

from jaxregimes.distributions.arma import ARMASeries
from jaxregimes.kernels.arma_errors import latest_errors
from jaxregimes.kernels.arma_forecast import arma_future
from jaxregimes.kernels.chain_path import simulate_path
from jaxregimes.kernels.forward_backward import sample_path
from jaxregimes.kernels.klaassen import ARMAEmissions, klaassen_move
from jaxregimes.kernels.small import pick
from jaxregimes.kernels.variates import open_uniform, to_normal
from jaxregimes.models.arma_coefficients import MeanEquation
from jaxregimes.protocol import Data, Future, Hyper, Model, Rates, Scalar, State

_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
# A gamma prior of tiny shape gives empty regimes variances that overflow.
_SMALLEST_LOG_PRECISION = -60.0


class Regimes(NamedTuple):
    """A state's parameters, for standardised data.

    The first chain drives the terms and the last the variance; there may be just one.
    """

    terms: Float[Array, "states size"]
    log_precisions: Float[Array, " states"]
    paths: Int8[Array, "chains capacity"]
    log_initial: Float[Array, "chains states"]
    log_transition: Float[Array, "chains states states"]

    @property
    def variances(self) -> Float[Array, " states"]:
        return jnp.exp(-jnp.maximum(self.log_precisions, _SMALLEST_LOG_PRECISION))

    def log_next(self, t: Array) -> Float[Array, "chains states"]:
        """Each chain's log probabilities for date t, given its path before t."""
        rows = self.log_transition[jnp.arange(len(self.paths)), self.paths[:, t - 1]]
        return jnp.where(t > 0, rows, self.log_initial)


class GaussianRegimes(Model):
    """States must have a field `paths`, and hyper the fields `location` and `scale`."""

    @property
    @abstractmethod
    def _mean(self) -> MeanEquation: ...

    @abstractmethod
    def _regimes(self, state: State) -> Regimes: ...

    @property
    def lags(self) -> int:
        return self._mean.p

    @property
    def min_observations(self) -> int:
        return self.lags + self._mean.size + 4

    def log_likelihood(self, state: State, data: Data, hyper: Hyper) -> Float[Array, " capacity"]:
        regimes = self._regimes(state)
        errors = self._errors(regimes, standardise(data, hyper))
        return log_normal(errors, regimes.log_precisions[regimes.paths[-1]]) - jnp.log(hyper.scale)

    def advance(
        self, key: PRNGKeyArray, state: State, data: Data, hyper: Hyper
    ) -> tuple[State, Scalar]:
        """Draws the new regimes given the new observation, so the weight is its predictive."""
        data, t, regimes = standardise(data, hyper), data.n - 1, self._regimes(state)
        before, logs = data._replace(n=t), regimes.log_precisions
        earlier = latest_errors(self._errors(regimes, before), t, self._mean.q)
        errors = data.y[t] - regimes.terms @ jnp.concatenate([jnp.ones(1), before.latest, earlier])
        moves = regimes.log_next(t)
        if len(moves) == 1:
            prior, fit = moves[0], log_normal(errors, logs)
        else:
            prior = (moves[0][:, None] + moves[1][None, :]).ravel()
            fit = log_normal(errors[:, None], logs[None, :]).ravel()
        joint = prior + data.temperature * (fit - jnp.log(hyper.scale))
        log_weight = logsumexp(joint)
        cell = pick(jax.random.uniform(key), jnp.exp(joint - log_weight))
        chosen = jnp.stack(jnp.unravel_index(cell, (len(logs),) * len(moves)))
        return state._replace(paths=state.paths.at[:, t].set(chosen.astype(jnp.int8))), log_weight

    def forecast(
        self, key: PRNGKeyArray, state: State, data: Data, hyper: Hyper, horizon: int
    ) -> Future:
        data, regimes = standardise(data, hyper), self._regimes(state)
        uniforms = open_uniform(key, (1 + len(regimes.paths), horizon))
        paths = jax.vmap(simulate_path)(
            uniforms[1:], regimes.log_next(data.n), regimes.log_transition
        )
        draws, mean, variance = arma_future(
            to_normal(uniforms[0]),
            regimes.terms[paths[0]],
            regimes.variances[paths[-1]],
            data.latest,
            latest_errors(self._errors(regimes, data), data.n, self._mean.q),
        )
        return Future(
            hyper.location + hyper.scale * draws,
            hyper.location + hyper.scale * mean,
            hyper.scale * jnp.sqrt(variance),
        )

    def _observe(
        self,
        y: Float[Array, " dates"] | None,
        regimes: tuple[Float[Array, "states size"], Float[Array, " states"]],
        paths: list[Array],
        hyper: Hyper,
    ) -> None:
        """The end of the program: each date's parameters in the data's units, and the series."""
        mean, p = self._mean, self._mean.p
        named = mean.report(regimes[0], hyper.location, hyper.scale)
        terms = jnp.stack([numpyro.deterministic(n, named[n][paths[0]]) for n in mean.names], 1)
        variance = numpyro.deterministic("variance", hyper.scale**2 * regimes[1][paths[-1]])
        series = None if y is None else jnp.asarray(y, float)
        presample = jnp.full(p, hyper.location) if series is None else series[:p]
        law = ARMASeries(
            presample, terms[:, 0], terms[:, 1 : p + 1], terms[:, p + 1 :], variance**0.5
        )
        numpyro.sample("y", law, obs=None if series is None else series[p:])

    def _errors(self, regimes: Regimes, data: Data) -> Float[Array, " capacity"]:
        return self._mean.errors(regimes.terms, regimes.paths[0], data)

    def _emissions(self, regimes: Regimes, data: Data) -> ARMAEmissions:
        logs, powers = regimes.log_precisions, data.powers[:, None]
        logs = logs[None, :] if len(regimes.paths) == 1 else logs[regimes.paths[1]][:, None]
        return ARMAEmissions(
            self._mean.residuals(regimes.terms, data),
            regimes.terms[:, self._mean.p + 1 :],
            powers * jnp.exp(logs),
            powers * logs / 2,
        )

    def _move_first_path(
        self, key: PRNGKeyArray, regimes: Regimes, data: Data
    ) -> tuple[Int8[Array, "chains capacity"], Rates]:
        """Klaassen's block move, or an exact draw when there is no MA term."""
        emissions, law = (
            self._emissions(regimes, data),
            (regimes.log_initial[0], regimes.log_transition[0]),
        )
        if self._mean.q == 0:
            path, rates = sample_path(key, *law, emissions.without_ma(), data.n), {}
        else:
            path, accepted = klaassen_move(key, regimes.paths[0], *law, emissions, data.n)
            rates = {"path_blocks": accepted}
        return regimes.paths.at[0].set(path.astype(jnp.int8)), rates


def standardise(data: Data, hyper: Hyper) -> Data:
    return data.standardised(hyper.location, hyper.scale)


def log_normal(errors: Array, log_precision: Array) -> Array:
    return (log_precision - jnp.exp(log_precision) * errors**2) / 2 - _LOG_ROOT_TWO_PI
