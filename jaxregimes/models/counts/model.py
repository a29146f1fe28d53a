"""The program and the sweep of a switching regression for counts."""

import math
from collections import OrderedDict
from dataclasses import dataclass, replace
from types import MappingProxyType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxregimes.kernels.numerics.small import membership, vector_matrix
from jaxregimes.kernels.numerics.splitmix import quick_key
from jaxregimes.kernels.numerics.variates import to_normal, uniform_blocks
from jaxregimes.models.core.blocks import move_chain
from jaxregimes.models.core.draw import Draw
from jaxregimes.models.core.filtering import chain_filter
from jaxregimes.models.core.model import ChainModel
from jaxregimes.models.core.paths import Chains, Paths
from jaxregimes.models.counts.emission import CountEmission, CountState, Design
from jaxregimes.models.counts.family import CountLaw
from jaxregimes.models.counts.moves import Conditionals
from jaxregimes.models.counts.prior import CountHyper, CountPrior, check_counts
from jaxregimes.models.parts.covariates import Covariates, stagewise_slopes, term_names
from jaxregimes.models.parts.mean_equation import ExogUnits
from jaxregimes.models.parts.priors import gather
from jaxregimes.models.parts.recurrent import Recurrent
from jaxregimes.models.parts.regimes import constant_group
from jaxregimes.models.parts.seasons.terms import TimeTerms
from jaxregimes.models.parts.units import spreads
from jaxregimes.protocol import (
    CONSTANT,
    Data,
    Description,
    Filter,
    Hyper,
    Rates,
    Table,
    Values,
    program_inputs,
)
from jaxregimes.runtime.lazy import lazy
from jaxregimes.waves import check_resolved, periods_of

numpyro = lazy("numpyro")
dist = lazy("numpyro.distributions")

_USUAL_SPAN = 30.0  # the standard deviation of the dates' positions, where there are no data


@dataclass(frozen=True)
class CountRegression(ChainModel):
    """The predictor's columns are a one, the regressors, any time, and any season's waves."""

    recurrent: Recurrent
    family: type[CountLaw]
    covariates: Covariates  # whose other column, if any, is the exposure
    terms: TimeTerms
    switching_exog: bool  # the trend's slope goes with the regressors'
    prior: CountPrior

    target_acceptance = MappingProxyType({"rates": 0.7, "slopes": 0.7})

    @property
    def lags(self) -> int:
        return 0

    @property
    def min_observations(self) -> int:
        return max(
            5 + len(self.terms.names), math.ceil(max(periods_of(self.terms.season), default=0))
        )

    @property
    def exog_names(self) -> tuple[str, ...]:
        return self.covariates.names

    @property
    def exposure_names(self) -> tuple[str, ...]:
        return self.covariates.others

    @property
    def main_paths(self) -> tuple[str, ...]:
        return "rate", "level", "season", *self._slope_names[:4]

    @property
    def filter(self) -> Filter | None:
        return chain_filter(self, [self.recurrent.states])

    def check_values(self, y: Values, exog: Table | None) -> None:
        check_counts(y)
        self.family.check(y, self._exposures(exog, len(y)))

    def hyperparameters(self, y: Values | None = None, exog: Table | None = None) -> CountHyper:
        if y is not None:
            return self.hyperparameters_at(np.arange(len(y)), y, exog)
        numbers = gather(
            CountHyper, self.prior, location=self.prior.location or 0.0, chain=0, exog=0, time=0
        )
        return numbers._replace(
            chain=self.recurrent.hyperparameters(),
            exog=self.covariates.units(None, None, 0),
            time=ExogUnits(np.zeros(1), np.full(1, _USUAL_SPAN)) if self.terms.trend else None,  # type: ignore[arg-type]
        )

    def hyperparameters_at(
        self, positions: np.ndarray, y: Values, exog: Table | None
    ) -> CountHyper:
        def units(table: Any) -> Any:
            return None if table is None else ExogUnits(table.mean(axis=0), spreads(table))  # type: ignore[arg-type]

        time = units(positions[:, None] * 1.0 if self.terms.trend else None)
        hyper = self.hyperparameters()._replace(exog=units(exog), time=time)
        if self.prior.location is not None:
            return hyper
        return hyper._replace(
            location=self.family.link(y.sum(), self._exposures(exog, len(y)).sum(), np)
        )

    def program(
        self, y: Array | None = None, n: int = 100, hyper: Hyper = None, exog: Any = None
    ) -> None:
        check_resolved(self.terms.season)
        n, hyper = program_inputs(self, y, n, hyper, exog)
        rows = self.covariates.program_rows(exog, n)
        design = self._design(jnp.zeros((n, 0)) if rows is None else rows, 0, hyper)
        path = self.recurrent.chain.program("state", hyper.chain, n)
        scales = jnp.tile(self._own_scales(hyper), (self.recurrent.states, 1))
        own, shared, spread = numpyro.sample("own", dist.Normal(0, scales).to_event(2)), (), None
        if slopes := len(design.shared):
            law = dist.Normal(jnp.zeros(slopes), hyper.slope_scale).to_event(1)
            shared = numpyro.sample("shared", law)
        if self.family.dispersed:
            spread = jnp.log(numpyro.sample("spread", dist.HalfNormal(hyper.dispersion_scale)))
        state = CountState(None, path, own, jnp.asarray(shared), spread)
        counts, intercepts = (
            self._emission(state, hyper).along(path, design),
            hyper.location + own[path, 0],
        )
        # Read back, so that `simulate` can fix it.
        rate = numpyro.deterministic("rate", self.family.rate(intercepts))
        counts = replace(
            counts, predictor=counts.predictor + self.family.predictor_of(rate) - intercepts
        )
        numpyro.sample("y", counts.distribution().to_event(1), obs=y)

    def sites(self, state: CountState, n: int, hyper: CountHyper) -> dict[str, Array]:
        sites = self.recurrent.sites("state", state.law, state.path[:n]) | {"own": state.own}
        if len(state.shared):
            sites["shared"] = state.shared
        return sites if state.log_spread is None else sites | {"spread": jnp.exp(state.log_spread)}

    def unpack(self, state: CountState, data: Data, hyper: CountHyper, horizon: int = 0) -> Draw:
        return Draw(Chains.of(state.path[None], [state.law]), self._emission(state, hyper), data)

    def with_paths(self, state: CountState, paths: Paths) -> CountState:
        return state._replace(path=paths[0].astype(jnp.int8))

    def draw_prior(self, key: PRNGKeyArray, data: Data, hyper: CountHyper) -> CountState:
        (chain_key, key), scales = jax.random.split(quick_key(key)), self._own_scales(hyper)
        slopes = 1 + len(self._slope_names) + len(self.terms.waves) - len(scales)
        shapes = (self.recurrent.states, len(scales)), (slopes,), ()
        own, shared, spread = map(to_normal, uniform_blocks(key, *shapes))
        return CountState(
            *self.recurrent.draw_prior(chain_key, hyper.chain, data.capacity),
            own * scales[None],
            shared * hyper.slope_scale,
            jnp.log(jnp.abs(spread) * hyper.dispersion_scale) if self.family.dispersed else None,
        )

    def start(self, key: PRNGKeyArray, data: Data, hyper: CountHyper) -> CountState:
        """From least squares on the link's scale, in bands of what the regressors leave."""
        design, seen = self._design(data.exog_from(0, data.capacity), 0, hyper), data.observed
        linked = self.family.link(data.y, design.exposures) - hyper.location
        slopes, left = stagewise_slopes(linked, (*design.own[1:], *design.shared), seen)
        law, path = self.recurrent.start(key, left, data.n, hyper.chain)
        held = membership(path, seen, self.recurrent.states)
        rates = (held * left[None]).sum(axis=1) / jnp.maximum(held.sum(axis=1), 1)
        switching, shared = jnp.split(jnp.array(slopes, float), [len(design.own) - 1])
        own = jnp.column_stack([rates, jnp.tile(switching, (len(rates), 1))])
        return CountState(
            law, path, own, shared, jnp.full((), -1.0) if self.family.dispersed else None
        )

    def sweep(
        self, key: PRNGKeyArray, state: CountState, data: Data, hyper: CountHyper, step_sizes: Rates
    ) -> tuple[CountState, Rates]:
        """Any split or merge, and then each regime's coefficients, the shared ones, the dispersion
        and the chain, each given the rest; O(n states (states + size^2))."""
        split_key, own_key, shared_key, spread_key, chain_key = jax.random.split(quick_key(key), 5)
        moves, rates = Conditionals(self._emission(state, hyper), data, self._own_scales(hyper)), {}
        if self.recurrent.chain.unbounded:
            state, rates["state_split"] = moves.split(split_key, state)
        state, rates["rates"] = moves.own(own_key, state, step_sizes["rates"])
        if len(state.shared):
            state, rates["slopes"] = moves.shared(
                shared_key, state, step_sizes["slopes"], hyper.slope_scale
            )
        if self.family.dispersed:
            state = moves.dispersion(spread_key, state, hyper.dispersion_scale)
        emission, prior = self._emission(state, hyper), (self.recurrent.chain, hyper.chain)
        (law,), (path,) = move_chain(
            chain_key, emission, (state.law,), state.path[None], 0, prior, data
        )
        return state._replace(law=law, path=path), rates

    def describe(self, state: CountState, data: Data, hyper: CountHyper) -> Description:
        """`rate` is for a unit of exposure, with the regressors and the time at their means, and
        `level` is the rate with its trend. The slopes and the season are on the link's scale."""
        slopes = [*state.own.T[1:], *state.shared[:, None]]
        scales = [
            *(() if hyper.exog is None else hyper.exog.scales[: len(self.covariates.regressors)])
        ]
        scales += [] if hyper.time is None else [hyper.time.scales[0]]
        named = {
            n: slope / scale
            for n, slope, scale in zip(self._slope_names, slopes, scales, strict=False)
        }
        own, constants = (named, {}) if self.switching_exog else ({}, named)
        intercepts, paths = hyper.location + state.own[:, 0], OrderedDict()
        time = self._time(0, data.capacity, hyper)
        if self.terms.trend:
            slope = slopes[len(scales) - 1][state.path * self.switching_exog]
            paths["level"] = self.family.rate(intercepts[state.path] + slope * time[0])
        if waves := len(self.terms.waves):
            paths["season"] = vector_matrix(state.shared[-waves:], time[-waves:])
            constants["season_size"] = jnp.sqrt(
                jnp.mean(paths["season"] ** 2, where=data.observed)
            )[None]
        own["rate"] = self.family.rate(intercepts)
        if state.shape is not None:
            constants["dispersion"] = 1 / state.shape[None]
        groups = OrderedDict(state=self.recurrent.group(state.law, state.path, data, own))
        if constants:
            groups[CONSTANT] = constant_group(data, OrderedDict(constants))
        return Description(groups, OrderedDict(self.recurrent.scalars("state", state.law)), paths)

    @property
    def _slope_names(self) -> tuple[str, ...]:
        own_names = "rate|dispersion" + "|level|slope|season(_size)?" * bool(self.terms)
        return term_names(self.covariates.regressors, own_names) + ("slope",) * self.terms.trend

    def _exposures(self, exog: Table | None, dates: int) -> Values:
        return exog[:, -1] if exog is not None and self.covariates.others else np.ones(dates)

    def _own_scales(self, hyper: CountHyper) -> Float[Array, " size"]:
        slopes = len(self._slope_names) if self.switching_exog else 0
        return jnp.append(hyper.rate_scale, jnp.full(slopes, hyper.slope_scale))

    def _emission(self, state: CountState, hyper: CountHyper) -> CountEmission:
        def design(data: Data, first: Any, dates: int) -> Design:
            return self._design(data.exog_from(first, dates), first, hyper)

        return CountEmission(self.family, design, hyper.location, state)

    def _design(self, exog: Float[Array, "dates columns"], first: Any, hyper: CountHyper) -> Design:
        ones = jnp.ones((1, len(exog)))
        exposures = exog[:, -1] if self.covariates.others else ones[0]
        if hyper.exog is not None:
            exog = hyper.exog.standard(exog)
        regressors = exog.T[: len(self.covariates.regressors)]
        columns = jnp.concatenate([ones, regressors, self._time(first, len(exog), hyper)])
        return Design(exposures, *jnp.split(columns, [len(self._own_scales(hyper))]))

    def _time(self, first: Any, dates: int, hyper: CountHyper) -> Float[Array, "terms dates"]:
        if not self.terms:
            return jnp.zeros((0, dates))
        columns = self.terms.basis(first + jnp.arange(dates), 0.0).T
        if hyper.time is None:
            return columns
        return jnp.concatenate([hyper.time.standard(columns[:1].T).T, columns[1:]])
