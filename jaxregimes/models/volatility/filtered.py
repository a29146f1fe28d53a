"""Volatility models with no latent path to sample: a recursion gives their exact likelihood.

Their few parameters move by manifold MALA. Its metric follows the position and the temperature, so
one sweep serves MCMC and SMC alike with no mass matrix to adapt.
"""

from collections import OrderedDict
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxregimes.distributions.formulas import push, unit_errors
from jaxregimes.kernels.metropolis.manifold_mala import Geometry, manifold_mala
from jaxregimes.kernels.numerics.linalg import cholesky, solve_lower, solve_upper
from jaxregimes.kernels.numerics.recursions import tabulate
from jaxregimes.kernels.numerics.small import choose
from jaxregimes.kernels.numerics.variates import open_uniform, uniform_blocks
from jaxregimes.kernels.prediction.mixtures import predict_mixture
from jaxregimes.models.volatility.recursion import Recursion, Sites, Step
from jaxregimes.models.volatility.returns import ReturnsModel, log_boosts
from jaxregimes.protocol import (
    CONSTANT,
    Data,
    Description,
    Future,
    Hyper,
    Prediction,
    Rates,
    Scalar,
    Table,
    Values,
    program_inputs,
    side_key,
)
from jaxregimes.runtime.compiled import Seed, as_key
from jaxregimes.runtime.lazy import lazy

numpyro = lazy("numpyro")
dist = lazy("numpyro.distributions")

_LANGEVIN_STEPS = 3
_NEWTON_STEPS = 30
_GAP_ATTEMPTS = 16  # per sweep, at most
_GAPS_AT_ONCE = 8


class FilteredState(NamedTuple):
    free: Float[Array, " size"]  # every site, unconstrained
    memory: Array  # the recursion's state after the sample, so that advancing takes one step
    # If it has regimes, they are summed out, and this stands for a path given the data so far.
    seed: Seed | None = None


class _Date(NamedTuple):
    t: Array
    exog: Float[Array, " columns"]  # standardised

    @classmethod
    def of(cls, t: Array, data: Data) -> "_Date":
        return cls(t, data.exog_from(t, 1)[0])


@dataclass(frozen=True)
class FilteredVolatility(ReturnsModel):
    recursion: Recursion

    target_acceptance = MappingProxyType({"parameters": 0.6})

    def hyperparameters(self, y: Values | None = None, exog: Table | None = None) -> Hyper:
        return self.with_exog_units(self.recursion.hyperparameters(y), exog)

    def program(
        self, y: Array | None = None, n: int = 100, hyper: Hyper = None, exog: Any = None
    ) -> None:
        from jaxregimes.distributions.recursive_series import RecursiveSeries

        n, hyper = program_inputs(self, y, n, hyper, exog)
        sites = {name: numpyro.sample(name, law) for name, law in self._laws(hyper).items()}
        (values, memory), units = self._prepare(sites, hyper), hyper.units
        series = None if y is None else jnp.asarray(y, float)
        lags = (
            jnp.zeros(self.p)
            if series is None
            else (series[: self.p][::-1] - units.location) / units.scale
        )

        def draw(both: tuple[Array, Array], date: _Date, uniforms: Array) -> Array:
            return units.location + units.scale * self._simulate(values, *both, date, uniforms)[0]

        def absorb(both: tuple[Array, Array], date: _Date, value: Array) -> tuple[tuple, Array]:
            (lags, memory), z = both, (value - units.location) / units.scale
            memory, log = self._absorb(values, memory, date, z - _expected(values, lags, date))
            return (push(z, lags), memory), log - jnp.log(units.scale)

        dates = _Date(jnp.arange(n), self.program_rows(exog, n, units))
        law = RecursiveSeries((lags, memory), draw, absorb, dates)
        numpyro.sample("y", law, obs=None if series is None else series[self.p :])

    def sites(self, state: FilteredState, n: int, hyper: Hyper) -> Sites:
        return self._constrain(state.free, hyper)[0]

    def draw_prior(self, key: PRNGKeyArray, data: Data, hyper: Hyper) -> FilteredState:
        laws = self._laws(hyper)
        keys = jax.random.split(key, len(laws))
        sites = {name: law.sample(key) for (name, law), key in zip(laws.items(), keys, strict=True)}
        return self._state(key, self._unconstrain(sites, hyper), data, hyper)

    def start(self, key: PRNGKeyArray, data: Data, hyper: Hyper) -> FilteredState:
        """Around a mode, at one and a half times the posterior's spread."""

        def climb(i: Array, free: Array) -> Array:
            _, gradient, metric = self._geometry(free, data, hyper)
            root = cholesky(metric)
            jitter = 1.5 * (i == _NEWTON_STEPS) * jax.random.normal(key, free.shape)
            move = jnp.nan_to_num(solve_upper(root, 0.6 * solve_lower(root, gradient) + jitter))
            return free + move / jnp.maximum(1.0, jnp.abs(move).max())

        zeros = {
            "terms": jnp.zeros(self.mean.size),
            "effects": jnp.zeros(len(self.covariates.others)),
        }
        guess = self._unconstrain(zeros | self.recursion.guess(), hyper)
        return self._state(key, lax.fori_loop(0, _NEWTON_STEPS + 1, climb, guess), data, hyper)

    def log_likelihood(
        self, state: FilteredState, data: Data, hyper: Hyper
    ) -> Float[Array, " capacity"]:
        return self._filter(state.free, data, hyper)[1].log_density - jnp.log(hyper.units.scale)

    def sweep(
        self, key: PRNGKeyArray, state: FilteredState, data: Data, hyper: Hyper, step_sizes: Rates
    ) -> tuple[FilteredState, Rates]:
        free, accepted = manifold_mala(
            key,
            state.free,
            lambda at: self._geometry(at, data, hyper),
            step_sizes["parameters"],
            _LANGEVIN_STEPS,
        )
        return self._state(key, free, data, hyper), {"parameters": accepted}

    def move_gaps(
        self, key: PRNGKeyArray, state: FilteredState, data: Data, hyper: Hyper, fresh: bool
    ) -> tuple[FilteredState, Float[Array, " capacity"]]:
        """Propose a few neighbouring missing values from their predictives, and accept by what
        that does to the other dates. Each attempt is a pass of the data."""
        assert data.gaps is not None
        values, first = self._values(state.free, hyper)
        units = hyper.units
        slots = data.gaps.slots
        standard, count = units.standardise(data), data.missing.sum()

        room = len(data.gaps.dates)

        def run(uniforms: Array, y: Array, redrawn: Array) -> tuple[Array, Array, Array]:
            def step(t: Array, both: tuple[Array, Array]) -> tuple[tuple, tuple]:
                (lags, memory), date = both, _Date.of(t, standard)
                proposal, mean, _ = self._simulate(values, lags, memory, date, uniforms[slots[t]])
                value = jnp.where(redrawn[t], proposal, y[t])
                memory, log = self._absorb(values, memory, date, value - mean)
                return (push(value, lags), memory), (value, log)

            start = (standard.presample[::-1], first)
            (_, memory), tables = tabulate(step, start, data.n, (y, jnp.zeros_like(y)))
            return memory, *tables

        def attempt(turn: Array, current: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            _, y, logs = current
            (place, width, threshold), for_values = uniform_blocks(
                jax.random.fold_in(key, turn), (3,), (room, 3)
            )
            block = (slots - jnp.floor(place * count)) % count < _GAPS_AT_ONCE**width - 0.5
            redrawn = data.missing & (fresh | ((turn > 0) & block))
            *_, proposed_logs = proposal = run(for_values, y, redrawn)
            gains = jnp.where(redrawn | (data.powers == 0), 0.0, proposed_logs - logs)
            accept = (turn == 0) | (jnp.log(threshold) < (data.powers * gains).sum())
            return choose(accept, proposal, current)

        # Unless `fresh`, the first turn only evaluates the current values.
        turns = 1 if fresh else 1 + jnp.minimum(2 * count, _GAP_ATTEMPTS)
        memory, drawn, _ = lax.fori_loop(0, turns, attempt, (first, standard.y, standard.y))
        return state._replace(memory=memory), units.location + units.scale * drawn

    def advance(
        self, key: PRNGKeyArray, state: FilteredState, data: Data, hyper: Hyper
    ) -> tuple[FilteredState, Scalar]:
        values, t = self._values(state.free, hyper)[0], data.n - 1
        before = hyper.units.standardise(data)._replace(n=t)
        date = _Date.of(t, before)
        error = before.y[t] - _expected(values, before.latest, date)
        memory, log = self._absorb(values, state.memory, date, error)
        return state._replace(memory=memory), data.temperature * (log - jnp.log(hyper.units.scale))

    def describe(self, state: FilteredState, data: Data, hyper: Hyper) -> Description:
        sites, units = self._constrain(state.free, hyper)[0], hyper.units
        named = self.recursion.report(sites, hyper) | self.report_effects(
            sites.get("effects"), units
        )
        groups = self.only_group(data, sites["terms"], units, named)
        volatility = units.scale * jnp.sqrt(self._filter(state.free, data, hyper)[1].variance)
        if state.seed is None:
            return Description(groups, OrderedDict(), OrderedDict(volatility=volatility))
        errors, boosts = self._errors(sites, units.standardise(data))
        deflated = errors * jnp.exp(-boosts / 2)
        found = self.recursion.regimes(as_key(state.seed), sites, hyper, deflated, data)
        found.groups[CONSTANT] = groups["state"]
        return found._replace(paths=OrderedDict(volatility=volatility) | found.paths)

    def one_step(
        self, key: PRNGKeyArray, state: FilteredState, data: Data, hyper: Hyper
    ) -> Prediction:
        (values, memory), units = self._values(state.free, hyper), hyper.units
        data = units.standardise(data)
        errors, boosts = self._errors(values, data)

        def step(memory: Array, t: Array) -> tuple[Array, tuple[Array, Array]]:
            law = self.recursion.variance_law(values, memory, t)
            return self._absorb(values, memory, _Date.of(t, data), errors[t])[0], law

        weights, logs = lax.scan(step, memory, jnp.arange(data.capacity))[1]
        given = (weights, errors[:, None], logs + boosts[:, None], values["degrees"])
        return predict_mixture(key, data.y, *given).in_units(units.location, units.scale)

    def forecast(
        self, key: PRNGKeyArray, state: FilteredState, data: Data, hyper: Hyper, horizon: int
    ) -> Future:
        values, data = self._values(state.free, hyper)[0], hyper.units.standardise(data)

        def step(carry: tuple[Array, Array], row: tuple[_Date, Array]) -> tuple[tuple, tuple]:
            (lags, memory), (date, uniforms) = carry, row
            value, mean, _ = drawn = self._simulate(values, lags, memory, date, uniforms)
            memory, _ = self._absorb(values, memory, date, value - mean)
            return (push(value, lags), memory), drawn

        dates = _Date(data.n + jnp.arange(horizon), data.exog_from(data.n, horizon))
        rows = (dates, open_uniform(key, (horizon, 3)))
        drawn = lax.scan(step, (data.latest, state.memory), rows)[1]
        return hyper.units.future(*drawn, values["degrees"])

    def _absorb(
        self, values: Sites, memory: Array, date: _Date, error: Scalar
    ) -> tuple[Array, Scalar]:
        """The recursion sees each error with the regressors' effect on its variance taken out."""
        half = log_boosts(values["effects"], date.exog) / 2
        memory, step = self.recursion.absorb(values, memory, date.t, error * jnp.exp(-half))
        return memory, step.log_density - half

    def _simulate(
        self, values: Sites, lags: Array, memory: Array, date: _Date, uniforms: Array
    ) -> tuple[Array, Array, Array]:
        for_error, (for_variance,) = jnp.split(uniforms, [2])
        mean = _expected(values, lags, date)
        variance = self.recursion.draw_variance(values, memory, date.t, for_variance)
        variance *= jnp.exp(log_boosts(values["effects"], date.exog))
        return mean + jnp.sqrt(variance) * unit_errors(for_error, values["degrees"]), mean, variance

    def _state(self, key: PRNGKeyArray, free: Array, data: Data, hyper: Hyper) -> FilteredState:
        seed: Any = (
            jax.random.bits(side_key(key), (2,), jnp.uint32) if self.recursion.switches else None
        )
        return FilteredState(free, self._filter(free, data, hyper)[0], seed)

    def _laws(self, hyper: Hyper) -> dict[str, Any]:
        laws = {"terms": dist.Normal(jnp.zeros(self.mean.size), hyper.terms_scale).to_event(1)}
        laws |= self.recursion.laws(hyper)
        return laws | ({"effects": self.effect_law()} if self.covariates.others else {})

    def _prepare(self, sites: Sites, hyper: Hyper) -> tuple[Sites, Array]:
        values, memory = self.recursion.prepare(sites, hyper)
        return values | {"terms": sites["terms"], "effects": sites.get("effects")}, memory

    def _values(self, free: Array, hyper: Hyper) -> tuple[Sites, Array]:
        return self._prepare(self._constrain(free, hyper)[0], hyper)

    def _errors(self, values: Sites, data: Data) -> tuple[Array, Array]:
        """And what the regressors add to their log variances."""
        errors = self.mean.residuals(values["terms"][None], data)[:, 0]
        return errors, log_boosts(values.get("effects"), data.exog_from(0, data.capacity))

    def _filter(self, free: Array, data: Data, hyper: Hyper) -> tuple[Array, Step]:
        values, memory = self._values(free, hyper)
        errors, boosts = self._errors(values, hyper.units.standardise(data))
        if values["effects"] is None:
            return self.recursion.absorb_all(values, memory, errors, data.n)
        deflated = errors * jnp.exp(-boosts / 2)
        memory, steps = self.recursion.absorb_all(values, memory, deflated, data.n)
        return memory, Step(
            steps.log_density - boosts / 2, steps.variance * jnp.exp(boosts), errors
        )

    def _geometry(self, free: Array, data: Data, hyper: Hyper) -> Geometry:
        def both(at: Array) -> tuple[tuple, tuple]:
            found = (self._filter(at, data, hyper)[1], self._constrain(at, hyper)[1])
            return found, found

        (slopes, pull), (steps, log_prior) = jax.jacfwd(both, has_aux=True)(free)
        return Geometry(
            (data.powers * steps.log_density).sum() + log_prior,
            (data.powers[:, None] * slopes.log_density).sum(axis=0) + pull,
            self.recursion.information(steps, slopes, data.powers) + jnp.eye(len(free)),
        )

    def _constrain(self, free: Array, hyper: Hyper) -> tuple[Sites, Scalar]:
        """The sites, and the log prior density of the free vector."""
        sites, log_prior, first = {}, jnp.zeros(()), 0
        for name, law in self._laws(hyper).items():
            transform = dist.biject_to(law.support)
            shape = transform.inverse_shape(law.shape())
            part = free[first : (first := first + int(np.prod(shape)))].reshape(shape)
            sites[name] = transform(part)
            log_prior += law.log_prob(sites[name]) + transform.log_abs_det_jacobian(
                part, sites[name]
            )
        return sites, log_prior

    def _unconstrain(self, sites: Sites, hyper: Hyper) -> Array:
        laws = self._laws(hyper).items()
        parts = [
            dist.biject_to(law.support).inv(jnp.asarray(sites[name], float)) for name, law in laws
        ]
        return jnp.concatenate([part.ravel() for part in parts])


def _expected(values: Sites, lags: Array, date: _Date) -> Scalar:
    known = jnp.concatenate([jnp.ones(1), lags, date.exog])
    return (values["terms"] * known[: len(values["terms"])]).sum()
