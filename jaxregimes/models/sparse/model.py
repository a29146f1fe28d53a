"""The sparse change-point ARMA (Dufays and Rombouts 2015)."""

from collections import OrderedDict
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int8, PRNGKeyArray

from jaxregimes.distributions.chains import change_point_chain
from jaxregimes.kernels.jumps.sparse_breaks import (
    Steps,
    changed,
)
from jaxregimes.kernels.numerics.splitmix import quick_key
from jaxregimes.kernels.numerics.variates import log_gamma, uniform_blocks
from jaxregimes.kernels.paths.chain_path import simulate_path
from jaxregimes.kernels.transitions.finite_markov import (
    Transitions,
    break_dates,
    draw_change_points,
)
from jaxregimes.models.parts.covariates import Covariates, term_names
from jaxregimes.models.parts.equation import Equation
from jaxregimes.models.parts.error_laws import ErrorLaw, error_law
from jaxregimes.models.parts.mean_equation import MeanEquation
from jaxregimes.models.parts.priors import choose_prior
from jaxregimes.models.parts.regime_model import RegimeModel
from jaxregimes.models.parts.regimes import Regimes, constant_group, standardise
from jaxregimes.models.sparse.prior import (
    SPARSE_PRESETS,
    SparseHyper,
    SparsePrior,
    StepPrior,
    sparse_hyper,
)
from jaxregimes.models.sparse.sweep import fill_steps, sweep_steps
from jaxregimes.models.sparse.target import StepTarget
from jaxregimes.protocol import (
    CONSTANT,
    Data,
    Description,
    Group,
    Hyper,
    Rates,
    Schedule,
    Table,
    Values,
    program_inputs,
    side_key,
)
from jaxregimes.runtime.lazy import lazy

numpyro = lazy("numpyro")
dist = lazy("numpyro.distributions")


class SparseState(NamedTuple):
    rows: Float[Array, "1+breaks size"]  # the first regime's levels, then each break's steps
    latent: Float[Array, "breaks size"]
    paths: Int8[Array, "1 capacity"]
    law: Transitions
    degrees: Any = None


@dataclass(frozen=True)
class SparseARMA(RegimeModel):
    """The program and the sweep of `SparseChangePointARMA`, which describes these options."""

    max_breaks: int
    p: int
    q: int
    shrinkage: str
    penalty: str | float
    prior: str | SparsePrior
    innovations: str
    regressors: tuple[str, ...]

    method = "smc"
    schedule = Schedule(warmup=250, draws=1000, thin=10)
    target_acceptance = MappingProxyType({"terms": 0.6})
    own_intercept = True

    @property
    def exog_names(self) -> tuple[str, ...]:
        return self.regressors

    @property
    def equation(self) -> Equation:
        return Equation.joint(MeanEquation(self.p, self.q, term_names(self.exog_names)))

    @property
    def _error_law(self) -> ErrorLaw:
        return error_law(self.innovations, self._prior.degrees_mean)

    @property
    def _prior(self) -> SparsePrior:
        return choose_prior(self.prior, SparsePrior, SPARSE_PRESETS)

    def as_regimes(self, state: SparseState) -> Regimes:
        levels = jnp.cumsum(state.rows, axis=0)
        chain = (state.paths, state.law.log_initial[None], state.law.log_transition[None])
        return Regimes(levels[:, :-1], -jnp.log(levels[:, -1]), *chain, state.degrees)

    def hyperparameters(self, y: Values | None = None, exog: Table | None = None) -> SparseHyper:
        units = Covariates(self.exog_names).units(y, exog, self.p)
        return sparse_hyper(self._prior, self.equation.mean, self.penalty, y, exog, units)

    def program(
        self,
        y: Float[Array, " dates"] | None = None,
        n: int = 100,
        hyper: Hyper = None,
        exog: Float[Array, "dates columns"] | None = None,
    ) -> None:
        n, hyper = program_inputs(self, y, n, hyper, exog)
        prior = StepPrior(self.shrinkage, hyper)
        path = change_point_chain("state", hyper.stay, hyper.leave, self.max_breaks, n)
        terms = numpyro.sample("first_terms", prior.first().to_event(1))
        precision = numpyro.sample(
            "first_precision", dist.Gamma(hyper.precision_shape, hyper.precision_rate)
        )
        latent = prior.sample_latent((self.max_breaks, self.equation.mean.size + 1))
        levels = [jnp.append(terms, hyper.lower[-1] + 1 / precision)]
        for k in range(self.max_breaks):
            law = prior.shrinkage(latent[k], levels[-1]).to_event(1)
            levels.append(levels[-1] + numpyro.sample(f"step_{k + 1}", law))
        table = jnp.stack(levels)
        exog, degrees = Covariates(self.exog_names).program_rows(exog, n), self._error_law.program()
        self.equation.observe(y, table[:, :-1], table[:, -1], [path], hyper, exog, degrees)

    def sites(self, state: SparseState, n: int, hyper: SparseHyper) -> dict[str, Array]:
        prior = StepPrior(self.shrinkage, hyper)
        return {
            **self._error_law.sites(state.degrees),
            "state_stay": jnp.exp(jnp.diag(state.law.log_transition)[:-1]),
            "state_path": state.paths[0, :n],
            "first_terms": state.rows[0, :-1],
            "first_precision": 1 / (state.rows[0, -1] - hyper.lower[-1]),
            prior.latent_site: prior.latent_value(state.latent),
        } | {f"step_{k}": state.rows[k] for k in range(1, self.max_breaks + 1)}

    def draw_prior(self, key: PRNGKeyArray, data: Data, hyper: SparseHyper) -> SparseState:
        uniform_key, law_key, variance_key, latent_key = jax.random.split(quick_key(key), 4)
        prior = StepPrior(self.shrinkage, hyper)
        breaks, size = self.max_breaks, self.equation.mean.size + 1
        for_path, for_first, for_steps = uniform_blocks(
            uniform_key, (data.capacity,), (2, size), (breaks, 2, size)
        )
        law = draw_change_points(law_key, jnp.zeros(breaks, int), 0, hyper.stay, hyper.leave)
        path = simulate_path(for_path, *law)
        variance = hyper.precision_rate / jnp.exp(log_gamma(variance_key, hyper.precision_shape))
        first = jnp.append(
            prior.first().from_uniforms(*for_first[:, :-1]), hyper.lower[-1] + variance
        )
        latent = prior.draw_latent(latent_key, (breaks, size))
        rows = jnp.zeros((breaks + 1, size)).at[0].set(first)
        rows = fill_steps(prior, rows, latent, 0, for_steps)
        degrees = self._error_law.draw_prior(side_key(key))
        return SparseState(rows, latent, path[None].astype(jnp.int8), law, degrees)

    def start(self, key: PRNGKeyArray, data: Data, hyper: SparseHyper) -> SparseState:
        """The no-break fit, with break dates from the prior and steps of zero."""
        free, variance, _ = self.equation.mean.fit_without_breaks(standardise(data, hyper))
        first = jnp.append(self.equation.mean.terms(free), hyper.lower[-1] + variance)
        state = self.draw_prior(key, data, hyper)
        return state._replace(rows=jnp.zeros_like(state.rows).at[0].set(first))

    def sweep(
        self,
        key: PRNGKeyArray,
        state: SparseState,
        data: Data,
        hyper: SparseHyper,
        step_sizes: Rates,
    ) -> tuple[SparseState, Rates]:
        steps_key, law_key = jax.random.split(quick_key(key))
        data = standardise(data, hyper)
        squares = self.equation.squares(self.as_regimes(state), data)
        degrees, data = self._error_law.update(side_key(key), state.degrees, squares, data)
        target = StepTarget(self.equation.mean, StepPrior(self.shrinkage, hyper), data)
        steps, rates = sweep_steps(steps_key, self._steps(state, data), target, step_sizes["terms"])
        law = draw_change_points(law_key, steps.dates, data.n, hyper.stay, hyper.leave)
        path = target.path(steps)[None].astype(jnp.int8)
        return SparseState(steps.rows, steps.latent, path, law, degrees), rates

    def describe(self, state: SparseState, data: Data, hyper: SparseHyper) -> Description:
        regimes, path, steps = self.as_regimes(state), state.paths[0], self._steps(state, data)
        named = self.equation.mean.report(regimes.terms, hyper.location, hyper.scale, hyper.exog)
        long_run_mean = named.pop("long_run_mean")[path]
        named["variance"] = hyper.scale**2 * regimes.variances
        pattern = changed(steps, StepPrior(self.shrinkage, hyper).limits, data.n)
        heads = jnp.concatenate([jnp.ones_like(pattern[:1]), pattern])
        labels = lax.cummax(heads * jnp.arange(len(heads), dtype=jnp.int8)[:, None], axis=0)
        groups = OrderedDict(
            (name, Group(labels[path, j], heads[:, j], OrderedDict({name: values}), rows=path))
            for j, (name, values) in enumerate(named.items())
        )
        scalars = OrderedDict(total_breaks=pattern.any(axis=1).sum())
        description = Description(groups, scalars, OrderedDict(long_run_mean=long_run_mean))
        if constants := OrderedDict(self._error_law.report(state.degrees)):
            description.groups[CONSTANT] = constant_group(data, constants)
        return description

    def _steps(self, state: SparseState, data: Data) -> Steps:
        return Steps(state.rows, break_dates(state.paths[0], data.n, self.max_breaks), state.latent)
