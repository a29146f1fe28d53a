"""The likelihood, gaps and predictive of every model that has an `Equation`."""

from abc import abstractmethod

import jax
import jax.numpy as jnp
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxregimes.distributions.formulas import unit_errors
from jaxregimes.kernels.numerics.small import on_date, pick
from jaxregimes.kernels.numerics.variates import to_normal, uniform_blocks
from jaxregimes.kernels.paths.chain_path import simulate_path
from jaxregimes.kernels.prediction.chain_pair import predict_states, summed_chains
from jaxregimes.kernels.prediction.mixtures import predict_mixture
from jaxregimes.kernels.regression.arma_errors import latest_errors
from jaxregimes.kernels.regression.arma_forecast import arma_future
from jaxregimes.kernels.regression.arma_gaps import draw_missing
from jaxregimes.models.parts.equation import Equation
from jaxregimes.models.parts.regimes import Regimes, standardise
from jaxregimes.protocol import (
    Data,
    Future,
    Hyper,
    Model,
    Prediction,
    Scalar,
    State,
    side_key,
    tempered,
)


class RegimeModel(Model):
    """States must have a field `paths`, and hyper the fields `location` and `scale`."""

    coupling = 0  # an option of `InfiniteARMA` alone, which can be read from any such model
    reverts = True  # whether the series has a level to return to

    @property
    @abstractmethod
    def equation(self) -> Equation: ...

    @abstractmethod
    def as_regimes(self, state: State) -> Regimes:
        """A state's parameters, as the equation takes them."""

    @property
    def lags(self) -> int:
        return self.equation.mean.p

    @property
    def min_observations(self) -> int:
        return self.lags + self.equation.mean.size + 4

    @property
    def main_paths(self) -> tuple[str, ...]:
        level = "intercept" if self.own_intercept else "long_run_mean"
        return level, "ar1", "ma1", *self.equation.mean.exog[:4], "variance"

    @property
    def own_intercept(self) -> bool:
        """Whether the intercept has a group of its own name."""
        return "intercept" in self.equation.layout.groups

    def log_likelihood(self, state: State, data: Data, hyper: Hyper) -> Float[Array, " capacity"]:
        equation, regimes = self.equation, self.as_regimes(state)
        errors = equation.errors(regimes, standardise(data, hyper))
        return regimes.log_density(errors, equation.log_precisions(regimes)) - jnp.log(hyper.scale)

    def move_gaps(
        self, key: PRNGKeyArray, state: State, data: Data, hyper: Hyper, fresh: bool
    ) -> tuple[State, Float[Array, " capacity"]]:
        equation, data, regimes = self.equation, standardise(data, hyper), self.as_regimes(state)
        data = equation.with_scales(side_key(key), regimes, data, data.missing & fresh)
        drawn = draw_missing(
            jax.random.normal(key, (data.capacity,)),
            equation.mean.without_exog(equation.rows(regimes), data.exog_from(0, data.capacity)),
            data.weights / regimes.variances[equation.layout.variance_path(regimes.paths)],
            data.y,
            data.missing,
            data.presample,
            data.n,
        )
        return state, hyper.location + hyper.scale * drawn

    def advance(
        self, key: PRNGKeyArray, state: State, data: Data, hyper: Hyper
    ) -> tuple[State, Scalar]:
        """Draws the new states of the first and last chains given the new observation, so that the
        weight is its predictive. Those of any other chains come from the prior."""
        equation, data, regimes = self.equation, standardise(data, hyper), self.as_regimes(state)
        t = data.n - 1
        before, (chains, states) = data._replace(n=t), regimes.log_initial.shape
        exog, previous = data.exog_from(t, 1), regimes.paths[:, t - 1]

        def log_next(chain: int, leader: Array | None = None) -> Array:
            moves = equation.transitions.moves_after(regimes, chain, exog, t, leader)
            return jnp.where(t > 0, on_date(moves, 0)[previous[chain]], regimes.log_initial[chain])

        cells = list(jnp.indices((states,) * min(chains, 2)).reshape(min(chains, 2), -1))
        prior = log_next(0)
        if chains > 1:
            onward = jax.vmap(lambda new: log_next(chains - 1, new[None]))(jnp.arange(states))
            prior = (prior[:, None] + onward).ravel()
        for chain in range(1, chains - 1):
            uniform = jax.random.uniform(jax.random.fold_in(side_key(key), chain))
            cells.insert(chain, jnp.full_like(cells[0], pick(uniform, jnp.exp(log_next(chain)))))

        options = regimes._replace(paths=jnp.stack(cells))
        earlier = latest_errors(equation.errors(regimes, before), t, equation.mean.q)
        memory = jnp.concatenate([jnp.ones(1), before.latest, earlier])
        errors = data.y[t] - equation.mean.without_exog(equation.rows(options), exog) @ memory
        fit = regimes.log_density(errors, equation.log_precisions(options)) - jnp.log(hyper.scale)
        joint = prior + tempered(fit, data.temperature)
        log_weight = logsumexp(joint)
        chosen = options.paths[:, pick(jax.random.uniform(key), jnp.exp(joint - log_weight))]
        return state._replace(paths=state.paths.at[:, t].set(chosen.astype(jnp.int8))), log_weight

    def one_step(self, key: PRNGKeyArray, state: State, data: Data, hyper: Hyper) -> Prediction:
        """The first and last chains are summed out, given the drawn errors in any MA terms."""
        equation, data, regimes = self.equation, standardise(data, hyper), self.as_regimes(state)
        chains, exog = summed_chains(len(regimes.paths)), data.exog_from(0, data.capacity)
        errors, logs = equation.errors_by_states(regimes, data, chains)
        weights = predict_states(
            [regimes.log_initial[chain] for chain in chains],
            [equation.transitions.moves(regimes, chain, exog) for chain in chains],
            regimes.log_density(errors, logs),
            data.n,
        )
        found = predict_mixture(key, data.y, weights, errors, -logs, regimes.degrees)
        return found.in_units(hyper.location, hyper.scale)

    def forecast(
        self, key: PRNGKeyArray, state: State, data: Data, hyper: Hyper, horizon: int
    ) -> Future:
        equation, data, regimes = self.equation, standardise(data, hyper), self.as_regimes(state)
        errors = latest_errors(equation.errors(regimes, data), data.n, equation.mean.q)
        last = regimes.paths[:, data.n - 1]
        return simulate_future(key, equation, regimes, last, errors, data, hyper, horizon)


def simulate_future(
    key: PRNGKeyArray,
    equation: Equation,
    regimes: Regimes,
    states: Int[Array, " chains"],
    errors: Float[Array, " q"],
    data: Data,
    hyper: Hyper,
    horizon: int,
) -> Future:
    """From each chain's last state and the latest errors, on standardised data."""
    exog, degrees = data.exog_from(data.n, horizon), regimes.degrees
    for_radii, for_paths, for_angles = uniform_blocks(
        key, (horizon,), (len(regimes.paths), horizon), (horizon,)
    )
    paths: list[Array] = []
    for chain, last in enumerate(states):
        leader = paths[0] if paths else None
        moves = equation.transitions.moves_after(regimes, chain, exog, data.n, leader)
        paths.append(simulate_path(for_paths[chain], on_date(moves, 0)[last], moves))
    future = regimes._replace(paths=jnp.stack(paths))
    variances = regimes.variances[equation.layout.variance_path(future.paths)]
    shocks = (
        to_normal(for_radii)
        if degrees is None
        else unit_errors(jnp.stack([for_radii, for_angles]), degrees)
    )
    terms = equation.mean.without_exog(equation.rows(future), exog)
    return future_given_path(shocks, terms, variances, data.latest, errors, degrees, hyper)


def future_given_path(
    shocks: Float[Array, " horizon"],
    terms: Float[Array, "horizon 1+p+q"],
    variances: Float[Array, " horizon"],
    latest: Float[Array, " p"],
    errors: Float[Array, " q"],
    degrees: Scalar | None,
    hyper: Hyper,
) -> Future:
    """In the data's units, from each date's standardised parameters and shock of unit variance."""
    draws, mean, variance = arma_future(shocks, terms, variances, latest, errors)
    if degrees is not None:  # sums of t errors are not t, so the earlier ones stay simulated
        mean = draws - jnp.sqrt(variances) * shocks
        variance = variances * (degrees - 2) / degrees
    return Future(
        hyper.location + hyper.scale * draws,
        hyper.location + hyper.scale * mean,
        hyper.scale * jnp.sqrt(variance),
        None if degrees is None else jnp.full(len(draws), degrees),
    )
