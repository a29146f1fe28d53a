"""y[t] = a trend + a season + u[t], where u follows the inner model."""

import math
from dataclasses import dataclass
from functools import partial
from operator import attrgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxregimes.kernels.numerics.splitmix import quick_key
from jaxregimes.kernels.numerics.variates import open_uniform, to_normal
from jaxregimes.models.core.draw import Draw
from jaxregimes.models.core.filtering import ChainFilter
from jaxregimes.models.core.model import ChainModel
from jaxregimes.models.core.paths import Paths
from jaxregimes.models.parts.covariates import Covariates
from jaxregimes.models.parts.regimes import log_normal
from jaxregimes.models.parts.seasons import description
from jaxregimes.models.parts.seasons.terms import TermsHyper, TimeTerms, weighted_sum
from jaxregimes.protocol import (
    Data,
    Description,
    Filter,
    Hyper,
    Model,
    Rates,
    Scalar,
    State,
    Table,
    Values,
    delegate,
    program_inputs,
    propose_like,
    side_key,
)
from jaxregimes.runtime.compiled import compiled
from jaxregimes.runtime.lazy import lazy
from jaxregimes.waves import check_resolved, periods_of

_inner = partial(delegate, "inner")
numpyro = lazy("numpyro")
dist = lazy("numpyro.distributions")


class SeasonalHyper(NamedTuple):
    rest: Hyper
    terms: TermsHyper


class SeasonalState(NamedTuple):
    rest: State
    common: Float[Array, "common ..."]  # coefficients, in units of their prior's spread

    @property
    def filled(self) -> Array:
        """The missing values of several series, which the inner model samples."""
        return self.rest.filled


def with_time_terms(
    inner: ChainModel, terms: TimeTerms, columns: tuple[str, ...], series: tuple[str, ...] = ()
) -> Model:
    """`inner` must have `draw_offsets`, and `terms.regressors` in front of the user's `columns`.
    `series` has the labels of several, each of which gets a trend and a season of its own."""
    return Seasonal(inner, terms, columns, series) if terms else inner


@dataclass(frozen=True)
class Seasonal(ChainModel):
    """A sweep draws the common coefficients exactly, and then makes the inner model's."""

    inner: Any
    terms: TimeTerms
    columns: tuple[str, ...]
    series: tuple[str, ...] = ()

    lags = _inner(Model.lags)
    response_group = _inner(Model.response_group)
    recession_parameter = _inner(Model.recession_parameter)
    responses = _inner(Model.responses)
    searches = _inner(Model.searches)
    leaps = _inner(Model.leaps)
    several = property(attrgetter("inner.several"))
    target_acceptance = property(attrgetter("inner.target_acceptance"))

    @property
    def min_observations(self) -> int:
        cycle = math.ceil(max(periods_of(self.terms.season), default=0))
        return max(self.inner.min_observations + len(self.terms.common), cycle)

    @property
    def exog_names(self) -> tuple[str, ...]:
        return self.columns

    @property
    def main_paths(self) -> tuple[str, ...]:
        hidden = ("intercept", "long_run_mean", *self.terms.names)
        own = () if self.series else ("level", "slope", "season")
        return *own, *(name for name in self.inner.main_paths if name not in hidden)

    @property
    def filter(self) -> Filter | None:
        return self.inner.filter and ChainFilter(self)

    def unpack(
        self, state: SeasonalState, data: Data, hyper: SeasonalHyper, horizon: int = 0
    ) -> Draw:
        rest, offsets = self._less(state.common, data, hyper, horizon)
        return self.inner.unpack(state.rest, rest, hyper.rest, horizon)._replace(offsets=offsets)

    def with_paths(self, state: SeasonalState, paths: Paths) -> SeasonalState:
        return state._replace(rest=self.inner.with_paths(state.rest, paths))

    def hyperparameters(self, y: Values | None = None, exog: Table | None = None) -> SeasonalHyper:
        if y is None:
            return SeasonalHyper(self.inner.hyperparameters(), self.terms.unit_hyper(self._shape))
        return self.hyperparameters_at(np.arange(len(y)), y, exog)

    def hyperparameters_at(
        self, positions: np.ndarray, y: Values, exog: Table | None
    ) -> SeasonalHyper:
        measure = self.terms.measure_each if y.ndim == 2 else self.terms.measure
        terms, rest = measure(y, exog, positions, self.lags)
        basis = self.terms.basis(positions, terms.middle, np)
        return SeasonalHyper(self.inner.hyperparameters(rest, self._exog(basis, exog, np)), terms)

    def program(
        self,
        y: Float[Array, " dates"] | None = None,
        n: int = 100,
        hyper: Hyper = None,
        exog: Float[Array, "dates columns"] | None = None,
    ) -> None:
        from jaxregimes.distributions.offsets import offset_by

        check_resolved(self.terms.season)
        (n, hyper), terms, p = program_inputs(self, y, n, hyper, exog), self.terms, self.lags
        common = jnp.zeros((len(terms.common), *self._shape))
        if len(common):
            common = numpyro.sample("common_terms", dist.Normal(common).to_event(common.ndim))
        basis = terms.basis(jnp.arange(p + n), hyper.terms.middle)
        coefficients, first = terms.coefficients(common, hyper.terms), int(terms.trend)
        # Read back, so that `simulate` can fix either.
        offsets = basis[:, first:] @ coefficients[first:]
        if terms.waves:
            offsets = offsets.at[p:].set(numpyro.deterministic("season", offsets[p:]))
        if terms.trend:
            offsets += basis[:, :1] @ numpyro.deterministic("slope", coefficients[0])[None]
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

    def start(self, key: PRNGKeyArray, data: Data, hyper: SeasonalHyper) -> SeasonalState:
        common = (hyper.terms.rough / hyper.terms.spreads)[self.terms.common]
        rest = self._less(common, data, hyper)[0]
        return SeasonalState(self.inner.start(key, rest, hyper.rest), common)

    def sweep(
        self,
        key: PRNGKeyArray,
        state: SeasonalState,
        data: Data,
        hyper: SeasonalHyper,
        step_sizes: Rates,
    ) -> tuple[SeasonalState, Rates]:
        if len(self.terms.common):
            common = self.inner.draw_offsets(
                quick_key(_own_key(key)),
                *self._inside(state, data, hyper),
                self._basis(data, hyper)[:, self.terms.common],
                hyper.terms.spreads[self.terms.common],
                state.common,
            )
            state = state._replace(common=common)
        rest, rates = self.inner.sweep(key, *self._inside(state, data, hyper), step_sizes)
        return state._replace(rest=rest), rates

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

    def advance(
        self, key: PRNGKeyArray, state: SeasonalState, data: Data, hyper: SeasonalHyper
    ) -> tuple[SeasonalState, Scalar]:
        rest, log_weight = self.inner.advance(key, *self._inside(state, data, hyper))
        return state._replace(rest=rest), log_weight

    def describe(self, state: SeasonalState, data: Data, hyper: SeasonalHyper) -> Description:
        found = self.inner.describe(*self._inside(state, data, hyper))
        basis = self._basis(data, hyper)[self.lags :]
        coefficients = self.terms.coefficients(state.common, hyper.terms)
        if self.series:
            for name, own in zip(self.series[::-1], coefficients.T[::-1], strict=True):
                parts = description.components(self.terms, basis, own, {}, None, 0)
                found = description.restate(found, self.terms, parts, data, suffix=f"[{name}]")
            return found
        by_date, units = description.by_date(found), getattr(hyper.rest, "exog", None)
        parts = description.components(self.terms, basis, coefficients, by_date, units, self.lags)
        return description.restate(found, self.terms, parts, data, self.recession_parameter)

    @property
    def _shape(self) -> tuple[int, ...]:
        """Of one date's values."""
        return (len(self.series),) if self.series else ()

    def _normals(self, key: PRNGKeyArray) -> Float[Array, "common ..."]:
        shape = (len(self.terms.common), *self._shape)
        return to_normal(open_uniform(key, shape)) if shape[0] else jnp.zeros(shape)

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
        offsets = weighted_sum(basis, self.terms.coefficients(common, hyper.terms))
        rest = data._replace(
            presample=data.presample - offsets[:p],
            y=data.y - offsets[p : p + data.capacity],
            exog=self._exog(basis[p:], data.exog),
            guides=data.guides and data.guides.rest,
            cells=data.cells and data.cells._replace(offsets=offsets[p + data.cells.dates]),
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
