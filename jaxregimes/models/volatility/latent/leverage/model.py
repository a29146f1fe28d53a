"""The program, sweep and predictive of stochastic volatility with leverage (Yu 2005)."""

from collections import OrderedDict
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxregimes.kernels.numerics.small import pick
from jaxregimes.kernels.numerics.splitmix import quick_key
from jaxregimes.kernels.numerics.variates import log_gamma, open_uniform, to_normal, uniform_blocks
from jaxregimes.kernels.prediction.mixtures import predict_mixture
from jaxregimes.kernels.regression.arma_gaps import draw_missing
from jaxregimes.kernels.regression.student_t import draw_scales
from jaxregimes.kernels.volatility import log_volatility
from jaxregimes.kernels.volatility.log_volatility import Conditional, Path
from jaxregimes.models.volatility.latent.dynamics import Dynamics, Latent
from jaxregimes.models.volatility.latent.effects import move_effects, move_linear
from jaxregimes.models.volatility.latent.leverage.filtering import LeverageFilter
from jaxregimes.models.volatility.latent.leverage.law import Leverage, LeverageState
from jaxregimes.models.volatility.latent.leverage.prediction import (
    one_step_mixtures,
    simulate_future,
)
from jaxregimes.models.volatility.latent.prior import VolatilityHyper, volatility_hyper
from jaxregimes.models.volatility.returns import EFFECT_SCALE, ReturnsModel, log_boosts
from jaxregimes.protocol import (
    Data,
    Description,
    Filter,
    Future,
    Hyper,
    Prediction,
    Rates,
    Scalar,
    Table,
    Values,
    program_inputs,
    side_key,
    tempered,
)
from jaxregimes.runtime.lazy import lazy

numpyro = lazy("numpyro")
dist = lazy("numpyro.distributions")

_BETA = 4.0  # (correlation + 1) / 2 is Beta(4, 4)
_TRIES = 32  # shocks on a new date
# In log vol-of-vol, atanh persistence, log excess degrees, atanh correlation and the level.
_DIRECTIONS = {
    "vol_of_vol": (1.0, -1.0, 0.0, 0.0, 0.0),
    "leverage": (0.0, 0.0, 0.0, 1.0, 0.0),
    "persistence": (0.0, 1.0, 0.0, 0.0, 0.0),
    "level": (0.0, 0.0, 0.0, 0.0, 1.0),
    "degrees": (0.0, 0.0, 1.0, 0.0, 0.0),
}


@dataclass(frozen=True)
class LeveragedVolatility(ReturnsModel):
    dynamics: Dynamics

    target_acceptance = MappingProxyType(dict.fromkeys(_DIRECTIONS, 0.44) | {"log_variance": 0.8})

    @property
    def filter(self) -> Filter:
        return LeverageFilter(self.dynamics, self.mean)

    def hyperparameters(
        self, y: Values | None = None, exog: Table | None = None
    ) -> VolatilityHyper:
        return self.with_exog_units(volatility_hyper(self.dynamics.prior, y, self.p), exog)

    def program(
        self, y: Array | None = None, n: int = 100, hyper: Hyper = None, exog: Any = None
    ) -> None:
        n, hyper = program_inputs(self, y, n, hyper, exog)
        rows, effects = self.program_rows(exog, n, hyper.units), None
        prior = dist.Normal(jnp.zeros(self.mean.size), self.dynamics.prior.terms_scale)
        terms, latent = numpyro.sample("terms", prior.to_event(1)), self.dynamics.program(n + 1)
        stretch = dist.transforms.AffineTransform(-1.0, 2.0, dist.constraints.unit_interval)
        prior = dist.TransformedDistribution(dist.Beta(_BETA, _BETA), stretch)
        tilt = jnp.arctanh(numpyro.sample("leverage", prior))
        if self.covariates.others:
            effects = numpyro.sample("effects", self.effect_law())
        law = LeverageState(latent, tilt, terms, effects).law(self.dynamics, hyper.units.rounding)
        now, later = latent.path[:-1], latent.path[1:]
        shifts, variances = law.moments(now + log_boosts(effects, rows), law.shocks(now, later))
        terms = self.mean.without_exog(jnp.tile(terms, (n, 1)), rows)
        self.observe(y, terms, shifts, jnp.log(variances), law.degrees, hyper.units)

    def sites(self, state: LeverageState, n: int, hyper: VolatilityHyper) -> dict[str, Array]:
        sites = {"terms": state.terms, "leverage": jnp.tanh(state.tilt)}
        sites |= {} if state.effects is None else {"effects": state.effects}
        return sites | self.dynamics.sites(state.latent, n + 1)

    def draw_prior(self, key: PRNGKeyArray, data: Data, hyper: VolatilityHyper) -> LeverageState:
        latent_key, tilt_key, key = jax.random.split(key, 3)
        blocks = uniform_blocks(key, (self.mean.size,), (len(self.covariates.others),))
        (terms, effects), gammas = map(to_normal, blocks), log_gamma(tilt_key, jnp.full(2, _BETA))
        return LeverageState(
            self.dynamics.draw_prior(latent_key, data.capacity + 1),
            (gammas[0] - gammas[1]) / 2,
            self.dynamics.prior.terms_scale * terms,
            EFFECT_SCALE * effects if len(effects) else None,
        )

    def start(self, key: PRNGKeyArray, data: Data, hyper: VolatilityHyper) -> LeverageState:
        data, normals = hyper.units.standardise(data), to_normal(open_uniform(key, (4,)))
        terms = self.mean.terms(self.mean.fit_without_breaks(data)[0])
        squares = self.mean.residuals(terms[None], data)[:, 0] ** 2 + hyper.units.rounding
        latent = self.dynamics.start(normals[:3], squares, data)
        effects = jnp.zeros(len(self.covariates.others)) if self.covariates.others else None
        state = LeverageState(latent, 0.3 * normals[3], terms, effects)
        return state.with_path(jnp.pad(latent.path, (0, 1), mode="edge"))

    def log_likelihood(self, state: LeverageState, data: Data, hyper: VolatilityHyper) -> Array:
        law, *given = self._parts(state, hyper.units.standardise(data), hyper)
        return law.log_density(*given) - jnp.log(hyper.units.scale)

    def sweep(
        self, key: PRNGKeyArray, state: LeverageState, data: Data, hyper: Hyper, step_sizes: Rates
    ) -> tuple[LeverageState, Rates]:
        """The path with its parameters, then the mean's terms and any effects."""
        latent_key, terms_key, effects_key = jax.random.split(quick_key(key), 3)
        data = hyper.units.standardise(data)
        state, rates = self._move_latent(latent_key, state, data, hyper, step_sizes)
        law, _, logs, shocks = self._parts(state, data, hyper)
        terms = move_linear(
            terms_key,
            state.terms,
            lambda at: self._total(state._replace(terms=at), data, hyper),
            self.mean.regressors(data),
            data.powers / law.moments(logs, shocks)[1],
            self.dynamics.prior.terms_scale,
        )
        state = state._replace(terms=terms)
        if state.effects is None:
            return state, rates

        def total(effects: Array, path: Path) -> Scalar:
            return self._total(state.with_path(path)._replace(effects=effects), data, hyper)

        columns = data.exog_from(0, data.capacity)[:, len(self.mean.exog) :]
        columns = columns[jnp.minimum(jnp.arange(data.capacity + 1), data.n - 1)]
        dates = (columns, jnp.pad(data.powers, (0, 1)), jnp.arange(data.capacity + 1) <= data.n)
        effects, path = move_effects(
            effects_key, state.effects, state.latent.path, law.process, total, *dates
        )
        return state.with_path(path)._replace(effects=effects), rates

    def move_gaps(
        self, key: PRNGKeyArray, state: LeverageState, data: Data, hyper: Hyper, fresh: bool
    ) -> tuple[LeverageState, Float[Array, " capacity"]]:
        data = hyper.units.standardise(data)
        law, errors, logs, shocks = self._parts(state, data, hyper)
        shifts, variances = law.moments(logs, shocks)
        weights = data.powers / variances
        if law.degrees is not None:
            squares, unseen = (errors - shifts) ** 2 / variances, data.missing & fresh
            weights *= draw_scales(side_key(key), squares, data.powers, law.degrees, unseen)
        rows = jnp.tile(state.terms, (data.capacity, 1)).at[:, 0].add(shifts)
        rows = self.mean.without_exog(rows, data.exog_from(0, data.capacity))
        normals = jax.random.normal(key, (data.capacity,))
        drawn = draw_missing(normals, rows, weights, data.y, data.missing, data.presample, data.n)
        return state, hyper.units.location + hyper.units.scale * drawn

    def advance(
        self, key: PRNGKeyArray, state: LeverageState, data: Data, hyper: VolatilityHyper
    ) -> tuple[LeverageState, Scalar]:
        """One of many shocks from the prior is kept by its likelihood. The weight is the mean."""
        law, errors, logs, _ = self._parts(state, hyper.units.standardise(data), hyper)
        (for_choice, for_shocks), t = uniform_blocks(quick_key(key), (), (_TRIES,)), data.n - 1
        shocks, path = to_normal(for_shocks), state.latent.path
        fit = law.log_density(errors[t], logs[t], shocks) - jnp.log(hyper.units.scale)
        joint = tempered(fit, data.temperature) - np.log(_TRIES)
        shock = shocks[pick(for_choice, jax.nn.softmax(joint))]
        later = law.expected(path[t]) + law.process.scale * shock
        return state.with_path(path.at[t + 1].set(later)), logsumexp(joint)

    def describe(self, state: LeverageState, data: Data, hyper: VolatilityHyper) -> Description:
        units = hyper.units
        law, _, logs, _ = self._parts(state, hyper.units.standardise(data), hyper)
        named = self.dynamics.scalars(state.latent) | {"leverage": law.correlation}
        named |= self.report_effects(state.effects, units)
        named["typical_volatility"] = units.scale * jnp.exp(state.latent.level / 2)
        paths = OrderedDict(volatility=units.scale * jnp.sqrt(jnp.exp(logs) + law.floor))
        return Description(self.only_group(data, state.terms, units, named), OrderedDict(), paths)

    def one_step(
        self, key: PRNGKeyArray, state: LeverageState, data: Data, hyper: VolatilityHyper
    ) -> Prediction:
        data = hyper.units.standardise(data)
        law, errors, *_ = self._parts(state, data, hyper)
        boosts = log_boosts(state.effects, data.exog_from(0, data.capacity))
        mixtures = one_step_mixtures(law, errors, boosts, data.n)
        found = predict_mixture(key, data.y, *mixtures, law.degrees)
        return found.in_units(hyper.units.location, hyper.units.scale)

    def forecast(
        self, key: PRNGKeyArray, state: LeverageState, data: Data, hyper: Hyper, horizon: int
    ) -> Future:
        law, first = state.law(self.dynamics, hyper.units.rounding), state.latent.path[data.n]
        coefficients = (state.terms, state.effects)
        return simulate_future(key, law, first, coefficients, self.mean, data, hyper.units, horizon)

    def _parts(
        self, state: LeverageState, data: Data, hyper: VolatilityHyper
    ) -> tuple[Leverage, Path, Path, Path]:
        """The law, and each date's error, log variance and next shock; harmless in the padding."""
        law, path = state.law(self.dynamics, hyper.units.rounding), state.latent.path
        logs = path[:-1] + log_boosts(state.effects, data.exog_from(0, data.capacity))
        errors = self.mean.residuals(state.terms[None], data)[:, 0]
        parts = (errors, logs, law.shocks(path[:-1], path[1:]))
        errors, logs, shocks = (jnp.where(data.observed, part, 0.0) for part in parts)
        return law, errors, logs, shocks

    def _total(self, state: LeverageState, data: Data, hyper: VolatilityHyper) -> Scalar:
        law, *given = self._parts(state, data, hyper)
        return (data.powers * law.log_density(*given)).sum()

    def _move_latent(
        self, key: PRNGKeyArray, state: LeverageState, data: Data, hyper: Hyper, step_sizes: Rates
    ) -> tuple[LeverageState, Rates]:
        moves, latent = list(_DIRECTIONS)[: 4 + self.dynamics.student], state.latent

        def at(free: Array, path: Path) -> LeverageState:
            dynamics, (tilt, level) = jnp.split(free, [3])
            return state._replace(latent=Latent(path, level, dynamics), tilt=tilt)

        def conditional(free: Array) -> Conditional:
            def derivatives(path: Path) -> tuple[Path, ...]:
                law, *given = self._parts(at(free, path), data, hyper)
                return law.derivatives(*given, data.powers)  # type: ignore[call-arg]

            moved = at(free, latent.path)
            prior = _BETA * jnp.log1p(-(jnp.tanh(moved.tilt) ** 2))
            return Conditional(
                moved.latent.process,
                lambda path: self._total(at(free, path), data, hyper),
                derivatives,
                self.dynamics.log_prior(moved.latent) + prior,
                coupled=True,
            )

        reach = 2 / jnp.sqrt(1 + data.powers.sum() / 50)
        directions = [reach * step_sizes[move] * jnp.array(_DIRECTIONS[move]) for move in moves]
        errors = self._parts(state, data, hyper)[1]
        boosts = log_boosts(state.effects, data.exog_from(0, data.capacity))
        squares = (errors**2 + hyper.units.rounding) * jnp.exp(-boosts)
        # The level moves too, so the start of Newton's method must not know it.
        rough = log_volatility.rough_path(squares, data.powers, jnp.zeros(()))
        path, free, chances, chance = log_volatility.update(
            key,
            latent.path,
            jnp.append(latent.free, jnp.stack([state.tilt, latent.level])),
            conditional,
            jnp.stack(directions),
            step_sizes["log_variance"],
            jnp.pad(rough, (0, 1), mode="edge"),
            data.n + 1,
            jnp.minimum(1.5 * reach, 0.7),
        )
        path = jnp.where(jnp.arange(len(path)) <= data.n, path, 0.0)
        return at(free, path), dict(zip(moves, chances, strict=True)) | {"log_variance": chance}
