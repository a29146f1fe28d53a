"""The program, sweep and predictive of a switching regression for counts."""

from collections import OrderedDict
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxregimes.kernels.metropolis.manifold_mala import Geometry, manifold_mala
from jaxregimes.kernels.metropolis.scalar_walk import scalar_walk
from jaxregimes.kernels.numerics.small import membership, pick
from jaxregimes.kernels.numerics.splitmix import quick_key
from jaxregimes.kernels.numerics.variates import open_uniform, to_normal, uniform_blocks
from jaxregimes.kernels.prediction.chain_pair import predict_states
from jaxregimes.models.counts.law import CountLaw
from jaxregimes.models.counts.prior import CountHyper, CountPrior, check_counts
from jaxregimes.models.parts.chains import Law
from jaxregimes.models.parts.covariates import Covariates, term_names
from jaxregimes.models.parts.mean_equation import ExogUnits
from jaxregimes.models.parts.priors import gather
from jaxregimes.models.parts.recurrent import Path, Recurrent
from jaxregimes.models.parts.regimes import constant_group
from jaxregimes.models.parts.units import spreads
from jaxregimes.protocol import (
    CONSTANT,
    Data,
    Description,
    Future,
    Hyper,
    Model,
    Prediction,
    Rates,
    Scalar,
    Table,
    Values,
    program_inputs,
    tempered,
)
from jaxregimes.runtime.lazy import lazy

numpyro = lazy("numpyro")
dist = lazy("numpyro.distributions")

_WALK_STEPS = 2


class CountState(NamedTuple):
    law: Law
    path: Path
    own: Float[Array, "states size"]  # the log rate less its location, then any switching slopes
    shared: Float[Array, " slopes"]
    log_spread: Scalar | None  # of the root of the dispersion

    @property
    def shape(self) -> Scalar | None:
        return None if self.log_spread is None else jnp.exp(-2 * self.log_spread)


class _Design(NamedTuple):
    """Dates run along the last axis, where XLA vectorises."""

    offsets: Float[Array, " dates"]
    own: Float[Array, "size dates"]
    shared: Float[Array, "slopes dates"]

    def by_state(self, state: CountState) -> CountLaw:
        return CountLaw(self.common(state)[None] + _effects(state.own, self.own), state.shape)

    def along(self, state: CountState, path: Array) -> CountLaw:
        return CountLaw(self.common(state) + (state.own[path].T * self.own).sum(0), state.shape)

    def common(self, state: CountState) -> Float[Array, " dates"]:
        return self.offsets + _effects(state.shared[None], self.shared)[0]


@dataclass(frozen=True)
class CountRegression(Model):
    recurrent: Recurrent
    covariates: Covariates  # whose other column, if any, is the exposure
    switching_exog: bool
    dispersed: bool
    prior: CountPrior

    target_acceptance = MappingProxyType({"rates": 0.7, "slopes": 0.7})

    @property
    def lags(self) -> int:
        return 0

    @property
    def exog_names(self) -> tuple[str, ...]:
        return self.covariates.names

    @property
    def main_paths(self) -> tuple[str, ...]:
        return "rate", *self._slope_names[:4]

    def check_values(self, y: Values, exog: Table | None) -> None:
        check_counts(y, self._exposures(exog, len(y)))

    def hyperparameters(self, y: Values | None = None, exog: Table | None = None) -> CountHyper:
        location, units = self.prior.location, self.covariates.units(None, None, 0)
        if y is not None and location is None:
            location = np.log((y.sum() + 0.5) / self._exposures(exog, len(y)).sum())
        if y is not None and exog is not None:
            units = ExogUnits(exog.mean(axis=0), spreads(exog))  # type: ignore[arg-type]
        numbers = gather(CountHyper, self.prior, location=location or 0.0, chain=0, exog=0)
        return numbers._replace(chain=self.recurrent.hyperparameters(), exog=units)

    def program(
        self, y: Array | None = None, n: int = 100, hyper: Hyper = None, exog: Any = None
    ) -> None:
        n, hyper = program_inputs(self, y, n, hyper, exog)
        rows = self.covariates.program_rows(exog, n)
        design = self._design(jnp.zeros((n, 0)) if rows is None else rows, hyper)
        path = self.recurrent.chain.program("state", hyper.chain, n)
        scales = jnp.tile(self._own_scales(hyper), (self.recurrent.states, 1))
        own, shared, spread = numpyro.sample("own", dist.Normal(0, scales).to_event(2)), (), None
        if slopes := len(design.shared):
            law = dist.Normal(jnp.zeros(slopes), hyper.slope_scale).to_event(1)
            shared = numpyro.sample("shared", law)
        if self.dispersed:
            spread = jnp.log(numpyro.sample("spread", dist.HalfNormal(hyper.dispersion_scale)))
        counts = design.along(CountState(None, path, own, jnp.asarray(shared), spread), path)
        # Read back, so that `simulate` can fix it.
        log_rate = hyper.location + own[path, 0]
        change = jnp.log(numpyro.deterministic("rate", jnp.exp(log_rate))) - log_rate
        counts = counts._replace(log_mean=counts.log_mean + change)
        numpyro.sample("y", counts.distribution().to_event(1), obs=y)

    def sites(self, state: CountState, n: int, hyper: CountHyper) -> dict[str, Array]:
        sites = self.recurrent.sites("state", state.law, state.path[:n]) | {"own": state.own}
        if len(state.shared):
            sites["shared"] = state.shared
        return sites if state.log_spread is None else sites | {"spread": jnp.exp(state.log_spread)}

    def draw_prior(self, key: PRNGKeyArray, data: Data, hyper: CountHyper) -> CountState:
        chain_key, key = jax.random.split(quick_key(key))
        scales, slopes = self._own_scales(hyper), len(self._sample(data, hyper).shared)
        shapes = (self.recurrent.states, len(scales)), (slopes,), ()
        own, shared, spread = map(to_normal, uniform_blocks(key, *shapes))
        return CountState(
            *self.recurrent.draw_prior(chain_key, hyper.chain, data.capacity),
            own * scales[None],
            shared * hyper.slope_scale,
            jnp.log(jnp.abs(spread) * hyper.dispersion_scale) if self.dispersed else None,
        )

    def start(self, key: PRNGKeyArray, data: Data, hyper: CountHyper) -> CountState:
        """From least squares on the logs, in bands of what the regressors leave of them."""
        design, seen = self._sample(data, hyper), data.observed
        logs, slopes = jnp.log(data.y + 0.5) - design.offsets, []
        for x in (*design.own[1:], *design.shared):
            slopes.append((seen * x * logs).sum() / (1 + (seen * x**2).sum()))
            logs -= slopes[-1] * x
        law, path = self.recurrent.start(key, logs, data.n, hyper.chain)
        held = membership(path, seen, self.recurrent.states)
        rates = (held * logs[None]).sum(axis=1) / jnp.maximum(held.sum(axis=1), 1)
        switching, shared = jnp.split(jnp.array(slopes, float), [len(design.own) - 1])
        own = jnp.column_stack([rates, jnp.tile(switching, (len(rates), 1))])
        return CountState(law, path, own, shared, jnp.full((), -1.0) if self.dispersed else None)

    def log_likelihood(self, state: CountState, data: Data, hyper: CountHyper) -> Array:
        logs = self._sample(data, hyper).along(state, state.path).log_density(data.y)
        return jnp.where((data.y >= 0) & (data.y == jnp.round(data.y)), logs, -jnp.inf)

    def sweep(
        self, key: PRNGKeyArray, state: CountState, data: Data, hyper: CountHyper, step_sizes: Rates
    ) -> tuple[CountState, Rates]:
        """The chain's law, each regime's coefficients, the shared ones, the dispersion and the
        path, each given the rest; O(n states (states + size^2))."""
        law_key, own_key, shared_key, spread_key, path_key = jax.random.split(quick_key(key), 5)
        design, states = self._sample(data, hyper), self.recurrent.states
        law = self.recurrent.chain.update(law_key, state.law, state.path, data.n, hyper.chain)

        def move_regime(key: Array, values: Array, held: Array) -> tuple[Array, Scalar]:
            rest = CountLaw(design.common(state), state.shape)
            given = (design.own, rest, held * data.powers, data.y, self._own_scales(hyper))
            return manifold_mala(key, values, lambda at: _geometry(at, *given), step_sizes["rates"])

        held = membership(state.path, data.observed, states)
        own, chances = jax.vmap(move_regime)(jax.random.split(own_key, states), state.own, held)
        occupied = held.any(axis=1)
        state, rates = state._replace(own=own), {"rates": chances.mean(where=occupied)}
        if len(state.shared):
            rest = design.along(state._replace(shared=0 * state.shared), state.path)
            scales = jnp.full_like(state.shared, hyper.slope_scale)
            given = (design.shared, rest, data.powers, data.y, scales)
            shared, rates["slopes"] = manifold_mala(
                shared_key, state.shared, lambda at: _geometry(at, *given), step_sizes["slopes"]
            )
            state = state._replace(shared=shared)
        if self.dispersed:
            state = state._replace(log_spread=_move_spread(spread_key, state, design, data, hyper))
        table = design.by_state(state).kernel(data.y[None]).T
        path = self.recurrent.draw_path(path_key, law, table, data)
        return state._replace(law=law, path=path), rates

    def move_gaps(
        self, key: PRNGKeyArray, state: CountState, data: Data, hyper: CountHyper, fresh: bool
    ) -> tuple[CountState, Array]:
        """The path is drawn with them, or a missing count would hold its date in one regime."""
        (path_key, key), design = jax.random.split(key), self._sample(data, hyper)
        if not fresh:
            table = jnp.where(data.missing[None], 0.0, design.by_state(state).kernel(data.y[None]))
            path = self.recurrent.draw_path(quick_key(path_key), state.law, table.T, data)
            state = state._replace(path=path)
        return state, jnp.where(data.missing, design.along(state, state.path).draw(key), data.y)

    def advance(
        self, key: PRNGKeyArray, state: CountState, data: Data, hyper: CountHyper
    ) -> tuple[CountState, Scalar]:
        t = data.n - 1
        fit = self._design(data.exog_from(t, 1), hyper).by_state(state).log_density(data.y[t])[:, 0]
        joint = self.recurrent.log_next(state.law, state.path, t) + tempered(fit, data.temperature)
        chosen = pick(open_uniform(key, ()), jax.nn.softmax(joint)).astype(jnp.int8)
        return state._replace(path=state.path.at[t].set(chosen)), logsumexp(joint)

    def describe(self, state: CountState, data: Data, hyper: CountHyper) -> Description:
        """`rate` is for a unit of exposure, with the regressors at their means."""
        slopes = [*state.own.T[1:], *state.shared[:, None]]
        named = {
            name: slope / hyper.exog.scales[i]  # type: ignore[union-attr]
            for i, (name, slope) in enumerate(zip(self._slope_names, slopes, strict=True))
        }
        own, constants = (named, {}) if self.switching_exog else ({}, named)
        own["rate"] = jnp.exp(hyper.location + state.own[:, 0])
        if state.shape is not None:
            constants["dispersion"] = 1 / state.shape[None]
        groups = OrderedDict(state=self.recurrent.group(state.law, state.path, data, own))
        if constants:
            groups[CONSTANT] = constant_group(data, OrderedDict(constants))
        scalars = OrderedDict(self.recurrent.scalars("state", state.law))
        return Description(groups, scalars, OrderedDict())

    def one_step(
        self, key: PRNGKeyArray, state: CountState, data: Data, hyper: CountHyper
    ) -> Prediction:
        (choice_key, value_key), design = jax.random.split(key), self._sample(data, hyper)
        counts, law = design.by_state(state), state.law
        logs = counts.log_density(data.y[None]).T
        weights = predict_states([law.log_initial], [law.log_transition], logs, data.n)
        parts = (jnp.exp(counts.log_mean), *counts.tails(data.y[None]))
        mean, below, above = ((weights * part.T).sum(axis=1) for part in parts)
        chosen = jax.vmap(pick)(open_uniform(choice_key, (data.capacity,)), weights)
        replicate = design.along(state, chosen).draw(value_key)
        return Prediction(logsumexp(logs + jnp.log(weights), axis=1), mean, below, above, replicate)

    def forecast(
        self, key: PRNGKeyArray, state: CountState, data: Data, hyper: CountHyper, horizon: int
    ) -> Future:
        path_key, value_key = jax.random.split(key)
        uniforms = open_uniform(path_key, (horizon,))
        path = self.recurrent.future(uniforms, state.law, state.path[data.n - 1])
        counts = self._design(data.exog_from(data.n, horizon), hyper).along(state, path)
        law = jax.vmap(lambda log: counts._replace(log_mean=log).distribution())(counts.log_mean)
        return Future(counts.draw(value_key), law.mean, jnp.sqrt(law.variance), law=law)

    @property
    def _slope_names(self) -> tuple[str, ...]:
        return term_names(self.covariates.regressors, "rate|dispersion")

    def _exposures(self, exog: Table | None, dates: int) -> Values:
        return exog[:, -1] if exog is not None and self.covariates.others else np.ones(dates)

    def _own_scales(self, hyper: CountHyper) -> Float[Array, " size"]:
        slopes = len(self.covariates.regressors) if self.switching_exog else 0
        return jnp.append(hyper.rate_scale, jnp.full(slopes, hyper.slope_scale))

    def _sample(self, data: Data, hyper: CountHyper) -> _Design:
        return self._design(data.exog_from(0, data.capacity), hyper)

    def _design(self, rows: Float[Array, "dates columns"], hyper: CountHyper) -> _Design:
        ones, count = jnp.ones((1, len(rows))), len(self.covariates.regressors)
        offsets = hyper.location + (jnp.log(rows[:, -1]) if self.covariates.others else 0 * ones[0])
        if hyper.exog is not None:
            rows = (rows - hyper.exog.centres[None]) / hyper.exog.scales[None]
        own, shared = jnp.split(rows.T[:count], [count if self.switching_exog else 0])
        return _Design(offsets, jnp.concatenate([ones, own]), shared)


def _effects(values: Float[Array, "states size"], columns: Float[Array, "size dates"]) -> Array:
    return (values[:, :, None] * columns[None]).sum(axis=1)


def _geometry(
    values: Array, columns: Array, rest: CountLaw, powers: Array, y: Array, scales: Array
) -> Geometry:
    law = rest._replace(log_mean=rest.log_mean + _effects(values[None], columns)[0])
    slope, information = (tempered(part, powers) for part in law.derivatives(y))
    return Geometry(
        tempered(law.kernel(y), powers).sum() - ((values / scales) ** 2).sum() / 2,
        (columns * slope[None]).sum(axis=1) - values / scales**2,
        ((columns * information[None])[:, None] * columns[None]).sum(axis=2) + jnp.diag(scales**-2),
    )


def _move_spread(
    key: PRNGKeyArray, state: CountState, design: _Design, data: Data, hyper: CountHyper
) -> Scalar:
    def log_density(log: Array) -> Array:
        fit = design.along(state._replace(log_spread=log), state.path).log_density(data.y)
        prior = log - (jnp.exp(log) / hyper.dispersion_scale) ** 2 / 2
        return tempered(fit, data.powers).sum() + prior

    for_width, for_steps = uniform_blocks(key, (), (_WALK_STEPS, 2))
    # It is well known if large, and hardly at all if the counts are nearly Poisson.
    width = 2 * (1 + data.powers.sum()) ** (-for_width / 2)
    assert state.log_spread is not None
    return scalar_walk(for_steps, state.log_spread, log_density, width)
