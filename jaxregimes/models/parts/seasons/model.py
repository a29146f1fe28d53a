"""y[t] = a trend + a season + u[t], where u follows the inner model."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxregimes.kernels.numerics.splitmix import quick_key
from jaxregimes.kernels.numerics.variates import open_uniform, to_normal
from jaxregimes.kernels.regression.arma_offsets import draw_offsets
from jaxregimes.models.parts.covariates import Covariates
from jaxregimes.models.parts.regime_model import RegimeModel
from jaxregimes.models.parts.regimes import log_normal, standardise
from jaxregimes.models.parts.seasons import description
from jaxregimes.models.parts.seasons.terms import TermsHyper, TimeTerms
from jaxregimes.protocol import (
    Data,
    Description,
    Future,
    Hyper,
    Model,
    Prediction,
    Rates,
    Scalar,
    State,
    Table,
    Values,
    program_inputs,
    propose_like,
    side_key,
)
from jaxregimes.runtime.compiled import compiled
from jaxregimes.runtime.lazy import lazy
from jaxregimes.waves import check_resolved, periods_of

numpyro = lazy("numpyro")
dist = lazy("numpyro.distributions")


class SeasonalHyper(NamedTuple):
    rest: Hyper
    terms: TermsHyper


class SeasonalState(NamedTuple):
    rest: State
    common: Float[Array, " common"]  # coefficients, in units of their prior's spread


def with_time_terms(inner: RegimeModel, terms: TimeTerms, columns: tuple[str, ...]) -> Model:
    """`inner` must have `terms.regressors` in front of the user's `columns`."""
    return Seasonal(inner, terms, columns) if terms else inner


@dataclass(frozen=True)
class Seasonal(Model):
    """A sweep draws the common coefficients exactly, and then makes the inner model's."""

    inner: RegimeModel
    terms: TimeTerms
    columns: tuple[str, ...]

    @property
    def target_acceptance(self) -> Mapping[str, float]:  # type: ignore[override]
        return self.inner.target_acceptance

    @property
    def lags(self) -> int:
        return self.inner.lags

    @property
    def min_observations(self) -> int:
        cycle = math.ceil(max(periods_of(self.terms.season), default=0))
        return max(self.inner.min_observations + len(self.terms.common), cycle)

    @property
    def exog_names(self) -> tuple[str, ...]:
        return self.columns

    @property
    def response_group(self) -> str | None:
        return self.inner.response_group

    @property
    def main_paths(self) -> tuple[str, ...]:
        hidden = ("intercept", "long_run_mean", *self.terms.names)
        return "level", "slope", "season", *(n for n in self.inner.main_paths if n not in hidden)

    def hyperparameters(self, y: Values | None = None, exog: Table | None = None) -> SeasonalHyper:
        if y is None:
            return SeasonalHyper(self.inner.hyperparameters(), self.terms.unit_hyper())
        return self.hyperparameters_at(np.arange(len(y)), y, exog)

    def hyperparameters_at(
        self, positions: np.ndarray, y: Values, exog: Table | None
    ) -> SeasonalHyper:
        terms, rest = self.terms.measure(y, exog, positions, self.lags)
        basis = self.terms.basis(positions, terms.middle, np)
        return SeasonalHyper(self.inner.hyperparameters(rest, self._exog(basis, exog, np)), terms)

    def program(
        self,
        y: Float[Array, " dates"] | None = None,
        n: int = 100,
        hyper: Hyper = None,
        exog: Float[Array, "dates columns"] | None = None,
    ) -> None:
        from jaxregimes.distributions.arma import offset_by

        check_resolved(self.terms.season)
        (n, hyper), terms, p = program_inputs(self, y, n, hyper, exog), self.terms, self.lags
        common = jnp.zeros(len(terms.common))
        if len(common):
            common = numpyro.sample("common_terms", dist.Normal(common).to_event(1))
        basis = terms.basis(jnp.arange(p + n), hyper.terms.middle)
        coefficients, first = terms.coefficients(common, hyper.terms), int(terms.trend)
        # Read back, so that `simulate` can fix either.
        offsets = basis[:, first:] @ coefficients[first:]
        if terms.waves:
            offsets = offsets.at[p:].set(numpyro.deterministic("season", offsets[p:]))
        if terms.trend:
            offsets += numpyro.deterministic("slope", coefficients[0]) * basis[:, 0]
        exog = self._exog(basis[p:], Covariates(self.columns).program_rows(exog, n))
        with offset_by(offsets):
            self.inner.program(y, n, hyper.rest, **({} if exog is None else {"exog": exog}))

    def sites(self, state: SeasonalState, n: int, hyper: SeasonalHyper) -> dict[str, Array]:
        own = {"common_terms": state.common} if len(self.terms.common) else {}
        return self.inner.sites(state.rest, n, hyper.rest) | own

    def draw_prior(self, key: PRNGKeyArray, data: Data, hyper: SeasonalHyper) -> SeasonalState:
        common = self._normals(_own_key(key))
        rest = self._less(common, data, hyper)[0]
        return SeasonalState(self.inner.draw_prior(key, rest, hyper.rest), common)

    def draw_auxiliary(self, key: PRNGKeyArray, data: Data, hyper: SeasonalHyper) -> SeasonalState:
        common = self._normals(_own_key(key))
        rest = self._less(common, data, hyper)[0]
        return SeasonalState(self.inner.draw_auxiliary(key, rest, hyper.rest), common)

    def start(self, key: PRNGKeyArray, data: Data, hyper: SeasonalHyper) -> SeasonalState:
        common = (hyper.terms.rough / hyper.terms.spreads)[self.terms.common]
        rest = self._less(common, data, hyper)[0]
        return SeasonalState(self.inner.start(key, rest, hyper.rest), common)

    def log_prior_ratio(self, state: SeasonalState, data: Data, hyper: SeasonalHyper) -> Scalar:
        return self.inner.log_prior_ratio(*self._inside(state, data, hyper))

    def log_likelihood(self, state: SeasonalState, data: Data, hyper: SeasonalHyper) -> Array:
        return self.inner.log_likelihood(*self._inside(state, data, hyper))

    def sweep(
        self,
        key: PRNGKeyArray,
        state: SeasonalState,
        data: Data,
        hyper: SeasonalHyper,
        step_sizes: Rates,
    ) -> tuple[SeasonalState, Rates]:
        if len(self.terms.common):
            state = state._replace(common=self._draw_common(_own_key(key), state, data, hyper))
        rest, rates = self.inner.sweep(key, *self._inside(state, data, hyper), step_sizes)
        return state._replace(rest=rest), rates

    def interact(
        self,
        key: PRNGKeyArray,
        state: SeasonalState,
        peers: SeasonalState,
        data: Data,
        hyper: SeasonalHyper,
        step_sizes: Rates,
    ) -> tuple[SeasonalState, Rates]:
        data = self._less(state.common, data, hyper)[0]
        rest, rates = self.inner.interact(key, state.rest, peers.rest, data, hyper.rest, step_sizes)
        return state._replace(rest=rest), rates

    @property
    def searches(self) -> bool:
        return self.inner.searches

    @property
    def leaps(self) -> bool:
        return self.inner.leaps

    def candidates(
        self,
        rng: np.random.Generator,
        backwards: bool,
        base: SeasonalState,
        data: Data,
        hyper: SeasonalHyper,
    ) -> list[SeasonalState]:
        found = self.inner.candidates(rng, backwards, *_inside_on_host(self, base, data, hyper))
        return [base._replace(rest=rest) for rest in found]

    def loosened(self, hyper: SeasonalHyper, amount: float, variant: int) -> SeasonalHyper:
        return hyper._replace(rest=self.inner.loosened(hyper.rest, amount, variant))

    def guide(self, state: SeasonalState, data: Data, hyper: SeasonalHyper) -> SeasonalState:
        return state._replace(rest=self.inner.guide(*self._inside(state, data, hyper)))

    def propose(
        self, key: PRNGKeyArray, state: SeasonalState, data: Data, hyper: SeasonalHyper, draw: Array
    ) -> tuple[SeasonalState, Scalar]:
        common, logs = propose_like(_own_key(key), data.guides.common, state.common, draw)
        inside = self._inside(state._replace(common=common), data, hyper)
        rest, weight = self.inner.propose(key, *inside, draw)
        return SeasonalState(rest, common), weight + (
            log_normal(common, jnp.zeros(())) - logs
        ).sum()

    def move_gaps(
        self, key: PRNGKeyArray, state: SeasonalState, data: Data, hyper: SeasonalHyper, fresh: bool
    ) -> tuple[SeasonalState, Float[Array, " capacity"]]:
        data, offsets = self._less(state.common, data, hyper)
        rest, y = self.inner.move_gaps(key, state.rest, data, hyper.rest, fresh)
        return state._replace(rest=rest), y + offsets

    def advance(
        self, key: PRNGKeyArray, state: SeasonalState, data: Data, hyper: SeasonalHyper
    ) -> tuple[SeasonalState, Scalar]:
        rest, log_weight = self.inner.advance(key, *self._inside(state, data, hyper))
        return state._replace(rest=rest), log_weight

    def describe(self, state: SeasonalState, data: Data, hyper: SeasonalHyper) -> Description:
        inner = self.inner.describe(*self._inside(state, data, hyper))
        equation, units = self.inner.equation, getattr(hyper.rest, "exog", None)
        rows = equation.rows(self.inner.as_regimes(state.rest))
        found = description.components(
            self.terms,
            self._basis(data, hyper)[self.lags :],
            self.terms.coefficients(state.common, hyper.terms),
            equation.mean.report(rows, hyper.rest.location, hyper.rest.scale, units),
            jnp.zeros(0) if units is None else units.centres,
            self.lags,
        )
        if not self.inner.reverts:
            del found["level"]
        return description.restate(inner, self.terms, found, data)

    def one_step(
        self, key: PRNGKeyArray, state: SeasonalState, data: Data, hyper: SeasonalHyper
    ) -> Prediction:
        data, offsets = self._less(state.common, data, hyper)
        found = self.inner.one_step(key, state.rest, data, hyper.rest)
        return found.in_units(offsets, jnp.ones(()))

    def forecast(
        self,
        key: PRNGKeyArray,
        state: SeasonalState,
        data: Data,
        hyper: SeasonalHyper,
        horizon: int,
    ) -> Future:
        rest, offsets = self._less(state.common, data, hyper, horizon)
        future = self.inner.forecast(key, state.rest, rest, hyper.rest, horizon)
        ahead = jax.lax.dynamic_slice_in_dim(offsets, data.n, horizon)
        return future._replace(draws=future.draws + ahead, location=future.location + ahead)

    def _draw_common(
        self, key: PRNGKeyArray, state: SeasonalState, data: Data, hyper: SeasonalHyper
    ) -> Float[Array, " common"]:
        """Given fresh scales that make any Student-t errors normal."""
        scales_key, normal_key = jax.random.split(quick_key(key))
        equation, regimes = self.inner.equation, self.inner.as_regimes(state.rest)
        rest = standardise(self._less(state.common, data, hyper)[0], hyper.rest)
        rest, rows = equation.with_scales(scales_key, regimes, rest), equation.rows(regimes)
        columns = self._basis(data, hyper) * (hyper.terms.spreads / hyper.rest.scale)[None]
        return draw_offsets(
            self._normals(normal_key),
            state.common,
            columns[:, self.terms.common],
            equation.mean.unexplained(rows, rest),
            rows[:, 1 : 1 + self.lags],
            rows[:, equation.mean.width :],
            rest.weights * jnp.exp(equation.log_precisions(regimes)),
            data.n,
        )

    def _normals(self, key: PRNGKeyArray) -> Float[Array, " common"]:
        count = len(self.terms.common)
        return to_normal(open_uniform(key, (count,))) if count else jnp.zeros(0)

    def _basis(self, data: Data, hyper: SeasonalHyper, horizon: int = 0) -> Array:
        return self.terms.basis(jnp.arange(self.lags + data.capacity + horizon), hyper.terms.middle)

    def _exog(self, basis: Any, exog: Any, xp: Any = jnp) -> Any:
        """The inner model's regressors."""
        if not self.terms.regressors:
            return exog
        own = basis[:, np.flatnonzero(self.terms.switches)]
        return own if exog is None else xp.concatenate([own, exog[: len(own)]], axis=1)

    def _less(
        self, common: Array, data: Data, hyper: SeasonalHyper, horizon: int = 0
    ) -> tuple[Data, Float[Array, " capacity+horizon"]]:
        """The data as the inner model sees them, and what was taken off each date."""
        basis, p = self._basis(data, hyper, horizon), self.lags
        offsets = (basis * self.terms.coefficients(common, hyper.terms)[None]).sum(axis=1)
        rest = data._replace(
            presample=data.presample - offsets[:p],
            y=data.y - offsets[p : p + data.capacity],
            exog=self._exog(basis[p:], data.exog),
            guides=data.guides and data.guides.rest,
        )
        return rest, offsets[p:]

    def _inside(
        self, state: SeasonalState, data: Data, hyper: SeasonalHyper
    ) -> tuple[State, Data, Hyper]:
        return state.rest, self._less(state.common, data, hyper)[0], hyper.rest


@compiled
def _inside_on_host(
    model: Seasonal, state: SeasonalState, data: Data, hyper: SeasonalHyper
) -> tuple[State, Data, Hyper]:
    return model._inside(state, data, hyper)


def _own_key(key: PRNGKeyArray) -> PRNGKeyArray:
    return jax.random.fold_in(side_key(key), 2**28)  # the inner model may use the side key itself
