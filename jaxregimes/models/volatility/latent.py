"""The program, sweep and predictive shared by stochastic volatility and the infinite HMM."""

from collections import OrderedDict
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxregimes.distributions.formulas import log_error_density, push, unit_errors
from jaxregimes.kernels.metropolis.manifold_mala import Geometry, manifold_mala
from jaxregimes.kernels.numerics.small import membership, pick
from jaxregimes.kernels.numerics.splitmix import quick_key
from jaxregimes.kernels.numerics.variates import to_normal, uniform_blocks
from jaxregimes.kernels.paths.chain_path import simulate_path
from jaxregimes.kernels.prediction.chain_pair import predict_states
from jaxregimes.kernels.prediction.log_variance import predict_log_variance
from jaxregimes.kernels.prediction.mixtures import predict_mixture
from jaxregimes.kernels.regression.arma_gaps import draw_missing
from jaxregimes.kernels.regression.student_t import draw_scales
from jaxregimes.kernels.volatility.log_volatility import level_likelihood, rough_path
from jaxregimes.models.volatility.dynamics import TARGET_ACCEPTANCE, Dynamics, Latent
from jaxregimes.models.volatility.latent_prior import (
    VolatilityHyper,
    VolatilityPrior,
    volatility_hyper,
)
from jaxregimes.models.volatility.mixture import Components, Mixture
from jaxregimes.models.volatility.moments import mixture_shape
from jaxregimes.models.volatility.returns import ReturnsModel
from jaxregimes.protocol import (
    Data,
    Description,
    Future,
    Group,
    Hyper,
    Prediction,
    Rates,
    Scalar,
    Table,
    Values,
    program_inputs,
    side_key,
)
from jaxregimes.runtime.lazy import lazy

numpyro = lazy("numpyro")
dist = lazy("numpyro.distributions")


class VolatilityState(NamedTuple):
    """Each part is None in a model that lacks it; constant `terms` stand in for `components`."""

    latent: Latent | Any
    components: Components | Any
    terms: Float[Array, " size"] | Any


class _Next(NamedTuple):
    """Each state's parameters and its law of movement; one state if there is no mixture."""

    terms: Float[Array, "states size"]
    log_variances: Float[Array, " states"]
    log_probabilities: Float[Array, " states"]
    log_transition: Float[Array, "states states"]


@dataclass(frozen=True)
class LatentVolatility(ReturnsModel):
    """y[t] = an AR mean + exp(h[t] / 2) omega[state t] error[t], or some of those parts."""

    prior: VolatilityPrior
    dynamics: Dynamics | None
    mixture: Mixture | None

    target_acceptance = MappingProxyType(TARGET_ACCEPTANCE)

    def hyperparameters(
        self, y: Values | None = None, exog: Table | None = None
    ) -> VolatilityHyper:
        return volatility_hyper(self.prior, y, self.p)

    def program(
        self, y: Float[Array, " dates"] | None = None, n: int = 100, hyper: Hyper = None
    ) -> None:
        from jaxregimes.distributions.volatility import RecursiveSeries

        n, hyper = program_inputs(self, y, n, hyper)
        units, degrees = hyper.units, None
        if self.mixture:
            terms, logs = self.mixture.program(hyper, n)
        else:
            law = dist.Normal(jnp.zeros(self.p + 1), self.prior.terms_scale).to_event(1)
            terms, logs = jnp.tile(numpyro.sample("terms", law), (n, 1)), jnp.zeros(n)
        if self.dynamics:
            latent = self.dynamics.program(n)
            logs, degrees = logs + latent.path, self.dynamics.degrees(latent)
        # Read back, so that `simulate` can fix either.
        variance = numpyro.deterministic("variance", units.scale**2 * jnp.exp(logs))
        logs, intercept = (
            jnp.log(variance / units.scale**2),
            self.report_mean(terms, units)["intercept"],
        )
        terms = terms.at[:, 0].add(
            (numpyro.deterministic("intercept", intercept) - intercept) / units.scale
        )

        def draw(lags: Array, row: tuple[Array, Array], uniforms: Array) -> Array:
            (terms, log_variance), for_error = row, uniforms[:2]
            error = jnp.exp(log_variance / 2) * unit_errors(for_error, degrees)
            return units.location + units.scale * (terms @ jnp.append(1.0, lags) + error)

        def absorb(lags: Array, row: tuple[Array, Array], value: Array) -> tuple[Array, Array]:
            (terms, log_variance), z = row, (value - units.location) / units.scale
            squares = (z - terms @ jnp.append(1.0, lags)) ** 2 + units.blur(value)
            return push(z, lags), log_error_density(squares, log_variance, degrees) - jnp.log(
                units.scale
            )

        series = None if y is None else jnp.asarray(y, float)
        lags = (
            jnp.zeros(self.p)
            if series is None
            else (series[: self.p][::-1] - units.location) / units.scale
        )
        numpyro.sample(
            "y",
            RecursiveSeries(lags, draw, absorb, (terms, logs)),
            obs=None if series is None else series[self.p :],
        )

    def sites(self, state: VolatilityState, n: int, hyper: VolatilityHyper) -> dict[str, Array]:
        sites = self.mixture.sites(state.components, n) if self.mixture else {"terms": state.terms}
        return sites | (self.dynamics.sites(state.latent, n) if self.dynamics else {})

    def draw_prior(self, key: PRNGKeyArray, data: Data, hyper: VolatilityHyper) -> VolatilityState:
        latent_key, own_key = jax.random.split(key)
        latent = self.dynamics.draw_prior(latent_key, data.capacity) if self.dynamics else None
        if self.mixture:
            return VolatilityState(
                latent, self.mixture.draw_prior(own_key, data.capacity, hyper), None
            )
        return VolatilityState(
            latent, None, self.prior.terms_scale * jax.random.normal(own_key, (self.p + 1,))
        )

    def start(self, key: PRNGKeyArray, data: Data, hyper: VolatilityHyper) -> VolatilityState:
        (latent_key, own_key), blur = jax.random.split(key), hyper.units.blurs(data)
        data = hyper.units.standardise(data)
        terms = self.mean.terms(self.mean.fit_without_breaks(data)[0])
        squares = self.mean.residuals(terms[None], data)[:, 0] ** 2 + blur
        latent = (
            self.dynamics.start(jax.random.normal(latent_key, (3,)), squares, data)
            if self.dynamics
            else None
        )
        if not self.mixture:
            return VolatilityState(latent, None, terms)
        squares /= 1.0 if latent is None else jnp.exp(latent.path)
        local = jnp.exp(rough_path(squares, data.powers, jnp.zeros(())))
        return VolatilityState(latent, self.mixture.start(own_key, squares, local, data), None)

    def log_likelihood(
        self, state: VolatilityState, data: Data, hyper: VolatilityHyper
    ) -> Float[Array, " capacity"]:
        squares, logs = self._errors(state, data, hyper)
        logs += 0.0 if state.latent is None else state.latent.path
        return log_error_density(squares, logs, self._degrees(state)) - jnp.log(hyper.units.scale)

    def sweep(
        self,
        key: PRNGKeyArray,
        state: VolatilityState,
        data: Data,
        hyper: VolatilityHyper,
        step_sizes: Rates,
    ) -> tuple[VolatilityState, Rates]:
        latent_key, own_key, shift_key = jax.random.split(quick_key(key), 3)
        rates: Rates = {}
        standard, blur = hyper.units.standardise(data), hyper.units.blurs(data)
        latent, parts, terms = state
        if self.dynamics:
            squares, logs = self._errors(state, data, hyper)
            latent, rates = self.dynamics.update(
                latent_key, latent, squares * jnp.exp(-logs), data, step_sizes
            )
        if not self.mixture:
            terms = self._move_terms(own_key, state._replace(latent=latent), standard, blur)
            return VolatilityState(latent, None, terms), rates
        if latent is not None:
            pull = level_likelihood(latent.process, latent.path, data.observed)
            parts, amount = self.mixture.shift(shift_key, parts, *pull, hyper)
            latent = latent._replace(path=latent.path + amount)
        persistent = jnp.zeros(data.capacity) if latent is None else latent.path
        parts, own = self.mixture.update(own_key, parts, persistent, blur, standard, hyper)
        return VolatilityState(latent, parts, None), rates | own

    def move_gaps(
        self,
        key: PRNGKeyArray,
        state: VolatilityState,
        data: Data,
        hyper: VolatilityHyper,
        fresh: bool,
    ) -> tuple[VolatilityState, Float[Array, " capacity"]]:
        (rows, logs), standard = self._by_date(state, data), hyper.units.standardise(data)
        precisions = jnp.exp(-logs - (0.0 if state.latent is None else state.latent.path))
        if (degrees := self._degrees(state)) is not None:
            squares = self._errors(state, data, hyper)[0] * precisions
            unseen = data.missing & fresh
            precisions *= draw_scales(side_key(key), squares, data.powers, degrees, unseen)
        normals, weights = jax.random.normal(key, (data.capacity,)), data.powers * precisions
        drawn = draw_missing(
            normals, rows, weights, standard.y, data.missing, standard.presample, data.n
        )
        return state, hyper.units.location + hyper.units.scale * drawn

    def advance(
        self, key: PRNGKeyArray, state: VolatilityState, data: Data, hyper: VolatilityHyper
    ) -> tuple[VolatilityState, Scalar]:
        """The log variance comes from its own dynamics, and the state given the new observation."""
        t, (latent, parts, terms) = data.n - 1, state
        for_shock, for_state = uniform_blocks(key, (1,), ())
        before, options = hyper.units.standardise(data)._replace(n=t), self._next(state, t)
        logs = options.log_variances
        if latent is not None:
            drawn = latent.process.simulate(to_normal(for_shock), latent.path[t - 1])[0]
            latent, logs = latent._replace(path=latent.path.at[t].set(drawn)), logs + drawn
        squares = (
            before.y[t] - options.terms @ jnp.append(1.0, before.latest)
        ) ** 2 + hyper.units.blur(data.y[t])
        fit = log_error_density(squares, logs, self._degrees(state)) - jnp.log(hyper.units.scale)
        joint = options.log_probabilities + data.temperature * fit
        if parts is not None:
            chosen = pick(for_state, jax.nn.softmax(joint)).astype(jnp.int8)
            parts = parts._replace(path=parts.path.at[t].set(chosen))
        return VolatilityState(latent, parts, terms), logsumexp(joint)

    def describe(self, state: VolatilityState, data: Data, hyper: VolatilityHyper) -> Description:
        (latent, parts, terms), units = state, hyper.units
        persistent = jnp.zeros(data.capacity) if latent is None else latent.path
        named = self.dynamics.scalars(latent) if self.dynamics else {}
        if self.mixture is None:
            named["typical_volatility"] = units.scale * jnp.exp(latent.level / 2)
            volatility = OrderedDict(volatility=units.scale * jnp.exp(persistent / 2))
            return Description(
                self.only_group(data, terms, units, named), OrderedDict(), volatility
            )

        # The split of the level between the two parts is weakly identified, so the transitory one
        # is reported as a factor whose geometric mean over the sample is one.
        centre = (data.observed * parts.log_variances[parts.path]).sum() / data.n
        parameters = self.report_mean(parts.coefficients.values, units)
        paths = OrderedDict(
            volatility=units.scale * jnp.exp((persistent + parts.log_variances[parts.path]) / 2)
        )
        if latent is None:
            parameters["variance"] = units.scale**2 * jnp.exp(parts.log_variances)
        else:
            parameters["transitory"] = jnp.exp((parts.log_variances - centre) / 2)
            paths["persistent"] = units.scale * jnp.exp((persistent + centre) / 2)
        paths["skewness"], paths["kurtosis"] = mixture_shape(
            parts, latent, self.mean, units.standardise(data)
        )
        active = membership(parts.path, data.observed, self.mixture.chain.states).any(axis=1)
        group = Group(parts.path, active, parameters, jnp.exp(parts.law.log_transition))
        return Description(
            OrderedDict(state=group),
            OrderedDict(named | self.mixture.chain.scalars(parts.law)),
            paths,
        )

    def one_step(
        self, key: PRNGKeyArray, state: VolatilityState, data: Data, hyper: VolatilityHyper
    ) -> Prediction:
        units, options, degrees = hyper.units, self._next(state, data.n), self._degrees(state)
        blur, data = units.blurs(data), units.standardise(data)
        errors = self.mean.residuals(options.terms, data)
        squares, logs = errors**2 + blur[:, None], options.log_variances[None]
        first = jnp.zeros(1) if state.components is None else state.components.law.log_initial
        if state.latent is None:
            table = log_error_density(squares, logs, None)
            weights = predict_states([first], [options.log_transition], table, data.n)
        else:
            chain = (first, options.log_transition, options.log_variances)
            grids = predict_log_variance(state.latent.process, *chain, squares, degrees, data.n)
            errors = jnp.repeat(errors, grids[0].shape[2], axis=1)
            weights, logs = (grid.reshape(errors.shape) for grid in grids)
        found = predict_mixture(key, data.y, weights, errors, logs, degrees, blur)
        return found.in_units(units.location, units.scale)

    def forecast(
        self,
        key: PRNGKeyArray,
        state: VolatilityState,
        data: Data,
        hyper: VolatilityHyper,
        horizon: int,
    ) -> Future:
        for_errors, for_path, for_shocks = uniform_blocks(key, (2, horizon), (horizon,), (horizon,))
        options, degrees = self._next(state, data.n), self._degrees(state)
        path = simulate_path(for_path, options.log_probabilities, options.log_transition)
        logs = options.log_variances[path]
        if state.latent is not None:
            logs += state.latent.process.simulate(
                to_normal(for_shocks), state.latent.path[data.n - 1]
            )

        def step(lags: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            terms, error = row
            mean = terms @ jnp.append(1.0, lags)
            return push(mean + error, lags), mean

        errors = jnp.exp(logs / 2) * unit_errors(for_errors, degrees)
        latest = hyper.units.standardise(data).latest
        _, means = lax.scan(step, latest, (options.terms[path], errors))
        return hyper.units.future(means + errors, means, jnp.exp(logs), degrees)

    def _degrees(self, state: VolatilityState) -> Scalar | None:
        return self.dynamics.degrees(state.latent) if self.dynamics else None

    def _next(self, state: VolatilityState, t: Array) -> _Next:
        if (parts := state.components) is None:
            return _Next(state.terms[None], jnp.zeros(1), jnp.zeros(1), jnp.zeros((1, 1)))
        moves = parts.law.log_transition
        return _Next(
            parts.coefficients.values, parts.log_variances, moves[parts.path[t - 1]], moves
        )

    def _errors(
        self, state: VolatilityState, data: Data, hyper: VolatilityHyper
    ) -> tuple[Array, Array]:
        """Each date's squared error, and the log variance of its state."""
        rows, logs = self._by_date(state, data)
        errors = self.mean.unexplained(rows, hyper.units.standardise(data))
        return errors**2 + hyper.units.blurs(data), logs

    def _by_date(self, state: VolatilityState, data: Data) -> tuple[Array, Array]:
        """The terms and the log variance of each date's state."""
        options, parts = self._next(state, data.n), state.components
        path = jnp.zeros(data.capacity, jnp.int8) if parts is None else parts.path
        return options.terms[path], options.log_variances[path]

    def _move_terms(
        self, key: PRNGKeyArray, state: VolatilityState, data: Data, blur: Array
    ) -> Array:
        """The constant mean's terms, whose posterior is too near normal to need tuning."""
        regressors, degrees, ridge = (
            self.mean.regressors(data),
            self._degrees(state),
            self.prior.terms_scale**-2,
        )
        inverse = jnp.exp(-state.latent.path)
        metric = (
            regressors[:, :, None] * (regressors * (data.powers * inverse)[:, None])[:, None, :]
        ).sum(axis=0)

        def geometry(terms: Array) -> Geometry:
            errors = data.y - (regressors * terms[None, :]).sum(axis=1)
            ratio = (errors**2 + blur) * inverse
            if degrees is None:
                cost, weights = ratio, inverse
            else:
                cost, weights = (
                    (degrees + 1) * jnp.log(1 + ratio / (degrees - 2)),
                    inverse * (degrees + 1) / (degrees - 2 + ratio),
                )
            return Geometry(
                -((data.powers * cost).sum() + ridge * (terms**2).sum()) / 2,
                (regressors * (data.powers * weights * errors)[:, None]).sum(axis=0)
                - ridge * terms,
                metric + ridge * jnp.eye(len(terms)),
            )

        return manifold_mala(key, state.terms, geometry, 1.2 * (self.p + 1) ** (-1 / 6))[0]
