"""The program, sweep and predictive shared by stochastic volatility and the infinite HMM."""

from collections import OrderedDict
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxregimes.distributions.formulas import log_error_density
from jaxregimes.distributions.vector_log import vector_log
from jaxregimes.kernels.metropolis.manifold_mala import Geometry, manifold_mala
from jaxregimes.kernels.numerics.small import membership, pick, underflow_margin
from jaxregimes.kernels.numerics.splitmix import quick_key
from jaxregimes.kernels.numerics.variates import to_normal, uniform_blocks
from jaxregimes.kernels.paths.forward_backward import log_marginal
from jaxregimes.kernels.paths.joint_chains import predict_states
from jaxregimes.kernels.prediction.log_variance import predict_log_variance
from jaxregimes.kernels.prediction.mixtures import predict_mixture
from jaxregimes.kernels.regression.arma_gaps import draw_missing
from jaxregimes.kernels.regression.student_t import draw_scales
from jaxregimes.kernels.volatility.log_volatility import rough_path
from jaxregimes.models.volatility.latent.ahead import (
    Present,
    mixture_shape,
    risk_figures,
    simulate_future,
)
from jaxregimes.models.volatility.latent.dynamics import TARGET_ACCEPTANCE, Dynamics
from jaxregimes.models.volatility.latent.effects import move_effects
from jaxregimes.models.volatility.latent.filtering import LatentFilter
from jaxregimes.models.volatility.latent.mixture import GROUP_ACCEPTANCE, Mixture
from jaxregimes.models.volatility.latent.prior import (
    VolatilityHyper,
    VolatilityPrior,
    volatility_hyper,
)
from jaxregimes.models.volatility.latent.state import VolatilityState
from jaxregimes.models.volatility.latent.trades import trade_level, trade_state
from jaxregimes.models.volatility.returns import EFFECT_SCALE, ReturnsModel, Units, log_boosts
from jaxregimes.protocol import (
    Data,
    Description,
    Filter,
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


_SIZEABLE = 0.01  # the share of the dates that a state must hold to count in the structure
_RISK_FIGURES = (
    "volatility",
    "next_value_at_risk",
    "next_expected_shortfall",
    "next_log_density",
    "summed_log_likelihood",
)


@dataclass(frozen=True)
class LatentVolatility(ReturnsModel):
    """y[t] = an AR mean + exp(h[t] / 2) omega[state t] error[t], or some of those parts, with the
    variance of the rounding added."""

    prior: VolatilityPrior
    dynamics: Dynamics | None
    mixture: Mixture | None

    target_acceptance = MappingProxyType(TARGET_ACCEPTANCE | GROUP_ACCEPTANCE)

    @property
    def filter(self) -> Filter:
        return LatentFilter(self.dynamics, self.mean)

    @property
    def essentials(self) -> tuple[str, ...]:
        return _RISK_FIGURES if self.mixture else ()

    def hyperparameters(
        self, y: Values | None = None, exog: Table | None = None
    ) -> VolatilityHyper:
        return self.with_exog_units(volatility_hyper(self.prior, y, self.p), exog)

    def program(
        self, y: Array | None = None, n: int = 100, hyper: Hyper = None, exog: Any = None
    ) -> None:
        n, hyper = program_inputs(self, y, n, hyper, exog)
        units, degrees, rows = hyper.units, None, self.program_rows(exog, n, hyper.units)
        if self.mixture:
            terms, logs = self.mixture.program(hyper, n)
        else:
            law = dist.Normal(jnp.zeros(self.mean.size), self.prior.terms_scale).to_event(1)
            terms, logs = jnp.tile(numpyro.sample("terms", law), (n, 1)), jnp.zeros(n)
        if self.dynamics:
            latent = self.dynamics.program(n)
            logs, degrees = logs + latent.path, self.dynamics.degrees(latent)
        if self.covariates.others:
            logs += log_boosts(numpyro.sample("effects", self.effect_law()), rows)
        # Read back, so that `simulate` can fix either.
        variance = numpyro.deterministic(
            "variance", units.scale**2 * (jnp.exp(logs) + units.rounding)
        )
        logs = jnp.log(variance / units.scale**2)
        intercept = self.report_mean(terms, units)["intercept"]
        shifts = (numpyro.deterministic("intercept", intercept) - intercept) / units.scale
        self.observe(y, self.mean.without_exog(terms, rows), shifts, logs, degrees, units)

    def sites(self, state: VolatilityState, n: int, hyper: VolatilityHyper) -> dict[str, Array]:
        sites = self.mixture.sites(state.components, n) if self.mixture else {"terms": state.terms}
        sites |= {} if state.effects is None else {"effects": state.effects}
        return sites | (self.dynamics.sites(state.latent, n) if self.dynamics else {})

    def draw_prior(self, key: PRNGKeyArray, data: Data, hyper: VolatilityHyper) -> VolatilityState:
        latent_key, own_key = jax.random.split(key)
        latent = self.dynamics.draw_prior(latent_key, data.capacity) if self.dynamics else None
        effects = None
        if count := len(self.covariates.others):
            effects = EFFECT_SCALE * jax.random.normal(side_key(key), (count,))
        if self.mixture:
            parts = self.mixture.draw_prior(own_key, data.capacity, hyper)
            return VolatilityState(latent, parts, None, effects)
        terms = self.prior.terms_scale * jax.random.normal(own_key, (self.mean.size,))
        return VolatilityState(latent, None, terms, effects)

    def start(self, key: PRNGKeyArray, data: Data, hyper: VolatilityHyper) -> VolatilityState:
        latent_key, own_key = jax.random.split(key)
        data = hyper.units.standardise(data)
        terms = self.mean.terms(self.mean.fit_without_breaks(data)[0])
        squares = self.mean.residuals(terms[None], data)[:, 0] ** 2 + hyper.units.rounding
        latent = (
            self.dynamics.start(jax.random.normal(latent_key, (3,)), squares, data)
            if self.dynamics
            else None
        )
        effects = jnp.zeros(len(self.covariates.others)) if self.covariates.others else None
        if not self.mixture:
            return VolatilityState(latent, None, terms, effects)
        squares /= 1.0 if latent is None else jnp.exp(latent.path)
        local = jnp.exp(rough_path(squares, data.powers, jnp.zeros(())))
        return VolatilityState(
            latent, self.mixture.start(own_key, squares, local, data), None, effects
        )

    def log_likelihood(
        self, state: VolatilityState, data: Data, hyper: VolatilityHyper
    ) -> Float[Array, " capacity"]:
        law, units, data = state.law(self.dynamics), hyper.units, hyper.units.standardise(data)
        squares = self.mean.unexplained(law.terms[state.path], data) ** 2
        logs = units.with_rounding(law.log_variances[state.path] + _shared(state, data))
        return log_error_density(squares, logs, law.degrees) - jnp.log(units.scale)

    def sweep(
        self,
        key: PRNGKeyArray,
        state: VolatilityState,
        data: Data,
        hyper: VolatilityHyper,
        step_sizes: Rates,
    ) -> tuple[VolatilityState, Rates]:
        latent_key, own_key, level_key, state_key = jax.random.split(quick_key(key), 4)
        data, floor = hyper.units.standardise(data), hyper.units.rounding
        if state.effects is not None:
            state = self._move_effects(side_key(quick_key(key)), state, data, floor)
        latent, boosts = state.latent, _boosts(state, data)
        rates: Rates = {}
        if self.dynamics:
            law = state.law(self.dynamics)
            squares = self.mean.unexplained(law.terms[state.path], data) ** 2
            inverse = jnp.exp(-law.log_variances)[state.path] * jnp.exp(-boosts)
            latent, rates = self.dynamics.update(
                latent_key, latent, squares * inverse, floor * inverse, data, step_sizes
            )
        state = state._replace(latent=latent)
        if not self.mixture:
            return state._replace(terms=self._move_terms(own_key, state, data, floor)), rates
        if self.dynamics:
            state = trade_level(level_key, state, data, hyper.precisions)
            state = trade_state(state_key, state, squares, data, hyper, boosts)
        given = (state.components, _shared(state, data), data, hyper, step_sizes)
        process = (state.latent.process, state.persistent) if self.dynamics else None
        parts, lift, own = self.mixture.update(own_key, *given, process)
        state = state._replace(components=parts).with_paths(parts.path, state.persistent + lift)
        return state, rates | own

    def move_gaps(
        self,
        key: PRNGKeyArray,
        state: VolatilityState,
        data: Data,
        hyper: VolatilityHyper,
        fresh: bool,
    ) -> tuple[VolatilityState, Float[Array, " capacity"]]:
        law, units = state.law(self.dynamics), hyper.units
        rows, data = law.terms[state.path], units.standardise(data)
        logs = law.log_variances[state.path] + _shared(state, data)
        precisions = jnp.exp(-units.with_rounding(logs))
        if law.degrees is not None:
            squares = self.mean.unexplained(rows, data) ** 2 * precisions
            unseen = data.missing & fresh
            precisions *= draw_scales(side_key(key), squares, data.powers, law.degrees, unseen)
        normals, weights = jax.random.normal(key, (data.capacity,)), data.powers * precisions
        rows = self.mean.without_exog(rows, data.exog_from(0, data.capacity))
        drawn = draw_missing(normals, rows, weights, data.y, data.missing, data.presample, data.n)
        return state, units.location + units.scale * drawn

    def advance(
        self, key: PRNGKeyArray, state: VolatilityState, data: Data, hyper: VolatilityHyper
    ) -> tuple[VolatilityState, Scalar]:
        """The log variance comes from its own dynamics, and the state given the new observation."""
        t, law, units = data.n - 1, state.law(self.dynamics), hyper.units
        for_shock, for_state = uniform_blocks(key, (1,), ())
        before, drawn = units.standardise(data)._replace(n=t), jnp.zeros(())
        law = law.on_date(self.mean, before.exog_from(t, 1)[0])
        if law.process is not None:
            drawn = law.process.simulate(to_normal(for_shock), state.persistent[t - 1])[0]
        squares = (before.y[t] - law.terms @ jnp.append(1.0, before.latest)) ** 2
        logs = units.with_rounding(law.log_variances + drawn)
        fit = log_error_density(squares, logs, law.degrees) - jnp.log(units.scale)
        joint = law.log_transition[state.path[t - 1]] + data.temperature * fit
        chosen = pick(for_state, jax.nn.softmax(joint)).astype(jnp.int8)
        paths = state.path.at[t].set(chosen), state.persistent.at[t].set(drawn)
        return state.with_paths(*paths), logsumexp(joint)

    def describe(self, state: VolatilityState, data: Data, hyper: VolatilityHyper) -> Description:
        (latent, parts, terms, effects), law, units = state, state.law(self.dynamics), hyper.units
        named = self.dynamics.scalars(latent) if self.dynamics else {}
        named |= self.report_effects(effects, units)
        logs, standard = law.log_variances[state.path], units.standardise(data)
        variances = jnp.exp(_shared(state, standard) + logs) + units.rounding
        paths = OrderedDict(volatility=units.scale * jnp.sqrt(variances))
        if self.mixture is None:
            named["typical_volatility"] = units.scale * jnp.exp(latent.level / 2)
            return Description(self.only_group(data, terms, units, named), OrderedDict(), paths)

        # The split of the level between the two parts is weakly identified, so the transitory one
        # is reported as a factor whose geometric mean over the sample is one.
        centre = (data.observed * logs).sum() / data.n
        parameters = self.report_mean(law.terms, units)
        if latent is None:
            parameters["variance"] = units.scale**2 * jnp.exp(law.log_variances)
        else:
            parameters["transitory"] = jnp.exp((law.log_variances - centre) / 2)
            paths["persistent"] = units.scale * jnp.exp((_shared(state, standard) + centre) / 2)
        paths["skewness"], paths["kurtosis"] = mixture_shape(
            state, law, self.mean, standard, units.rounding
        )
        sizes = membership(parts.path, data.observed, self.mixture.chain.states).sum(axis=1)
        group = Group(parts.path, sizes > 0, parameters, jnp.exp(law.log_transition))
        named |= self.mixture.chain.scalars(parts.law)
        named["sizeable_states"] = (sizes >= _SIZEABLE * data.n).sum()
        next_law = law.on_date(self.mean, standard.exog_from(data.n - 1, 1)[0])
        named |= risk_figures(next_law, _present(state, standard), units)
        named["summed_log_likelihood"] = self._summed_over_states(state, standard, units)
        return Description(OrderedDict(state=group), OrderedDict(named), paths)

    def one_step(
        self, key: PRNGKeyArray, state: VolatilityState, data: Data, hyper: VolatilityHyper
    ) -> Prediction:
        law, units = state.law(self.dynamics), hyper.units
        data = units.standardise(data)
        errors, logs = self.mean.residuals(law.terms, data), law.log_variances[None]
        boosts = _boosts(state, data)[:, None]
        if law.process is None:
            table = log_error_density(errors**2, units.with_rounding(logs + boosts), None)
            weights = predict_states([law.log_initial], [law.log_transition], table, data.n)
        else:
            chain = (law.log_initial, law.log_transition, law.log_variances)
            squares = errors**2 * jnp.exp(-boosts)
            grids = predict_log_variance(
                law.process, *chain, squares, law.degrees, units.rounding, data.n
            )
            errors = jnp.repeat(errors, grids[0].shape[2], axis=1)
            weights, logs = (grid.reshape(errors.shape) for grid in grids)
        found = predict_mixture(
            key, data.y, weights, errors, units.with_rounding(logs + boosts), law.degrees
        )
        (shares,) = found.filtered
        by_state = jnp.reshape(shares, (data.capacity, len(law.terms), -1)).sum(axis=2)  # type: ignore[arg-type]
        return found._replace(filtered=(by_state,)).in_units(units.location, units.scale)

    def forecast(
        self,
        key: PRNGKeyArray,
        state: VolatilityState,
        data: Data,
        hyper: VolatilityHyper,
        horizon: int,
    ) -> Future:
        law, data = state.law(self.dynamics), hyper.units.standardise(data)
        exog = data.exog_from(data.n, horizon)
        return simulate_future(key, law, _present(state, data), hyper.units, self.mean, exog)

    def _move_effects(
        self, key: PRNGKeyArray, state: VolatilityState, data: Data, floor: Scalar
    ) -> VolatilityState:
        law, rows = state.law(self.dynamics), data.exog_from(0, data.capacity)
        squares = self.mean.unexplained(law.terms[state.path], data) ** 2

        def log_likelihood(effects: Array, path: Array) -> Scalar:
            logs = law.log_variances[state.path] + path + log_boosts(effects, rows)
            fit = log_error_density(
                squares, jnp.where(data.observed, logs, 0.0), law.degrees, floor
            )
            return (data.powers * fit).sum()

        assert state.effects is not None
        given = (law.process, log_likelihood, rows[:, len(self.mean.exog) :], data.powers)
        effects, path = move_effects(key, state.effects, state.persistent, *given, data.observed)
        return state.with_paths(state.path, path)._replace(effects=effects)

    def _summed_over_states(self, state: VolatilityState, data: Data, units: Units) -> Scalar:
        """The log-likelihood given the latent log variance alone."""
        law = state.law(self.dynamics)
        logs = law.log_variances[:, None] + _shared(state, data)[None]
        squares = self.mean.residuals(law.terms, data).T ** 2
        table = log_error_density(squares, logs, None, units.rounding).T - jnp.log(units.scale)
        least = underflow_margin(table.dtype)
        initial, moves = jnp.exp(law.log_initial) + least, jnp.exp(law.log_transition) + least
        return log_marginal(initial, moves, table, data.n)

    def _move_terms(
        self, key: PRNGKeyArray, state: VolatilityState, data: Data, floor: Scalar
    ) -> Array:
        """The constant mean's terms, whose posterior is too near normal to need tuning."""
        regressors = self.mean.regressors(data)
        degrees = state.law(self.dynamics).degrees
        ridge = self.prior.terms_scale**-2
        inverse = 1 / (jnp.exp(_shared(state, data)) + floor)
        metric = (
            regressors[:, :, None] * (regressors * (data.powers * inverse)[:, None])[:, None, :]
        ).sum(axis=0)

        def geometry(terms: Array) -> Geometry:
            errors = data.y - (regressors * terms[None, :]).sum(axis=1)
            ratio = errors**2 * inverse
            if degrees is None:
                cost, weights = ratio, inverse
            else:
                cost = (degrees + 1) * vector_log(1 + ratio / (degrees - 2))
                weights = inverse * (degrees + 1) / (degrees - 2 + ratio)
            return Geometry(
                -((data.powers * cost).sum() + ridge * (terms**2).sum()) / 2,
                (regressors * (data.powers * weights * errors)[:, None]).sum(axis=0)
                - ridge * terms,
                metric + ridge * jnp.eye(len(terms)),
            )

        return manifold_mala(key, state.terms, geometry, 1.2 * self.mean.size ** (-1 / 6))[0]


def _boosts(state: VolatilityState, data: Data) -> Float[Array, " capacity"]:
    return log_boosts(state.effects, data.exog_from(0, data.capacity))


def _shared(state: VolatilityState, data: Data) -> Float[Array, " capacity"]:
    """The part of each date's log variance that is the same in every state."""
    return state.persistent + _boosts(state, data)


def _present(state: VolatilityState, data: Data) -> Present:
    return Present(state.path[data.n - 1], state.persistent[data.n - 1], data.latest)
