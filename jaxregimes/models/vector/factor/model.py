"""The program, sweep and predictive of the switching factor model."""

from collections import OrderedDict
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import logsumexp
from jaxtyping import Array, PRNGKeyArray

from jaxregimes.distributions.formulas import push, unit_errors
from jaxregimes.kernels.numerics.linalg import cholesky
from jaxregimes.kernels.numerics.small import pick
from jaxregimes.kernels.numerics.splitmix import quick_key
from jaxregimes.kernels.numerics.variates import log_gamma, open_uniform, to_normal, uniform_blocks
from jaxregimes.kernels.prediction.mixtures import predict_mixture
from jaxregimes.kernels.regression.arma_forecast import arma_future
from jaxregimes.models.parts.priors import gather
from jaxregimes.models.parts.recurrent import Recurrent
from jaxregimes.models.parts.regimes import constant_group
from jaxregimes.models.parts.units import typical_step
from jaxregimes.models.vector import panel
from jaxregimes.models.vector.factor import sweep
from jaxregimes.models.vector.factor.kim_filter import kim_filter
from jaxregimes.models.vector.factor.state import (
    FactorHyper,
    FactorPrior,
    FactorState,
    earlier,
    log_kernel,
)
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
    program_inputs,
    tempered,
)
from jaxregimes.runtime.lazy import lazy

numpyro = lazy("numpyro")
dist = lazy("numpyro.distributions")

_TRIES = 48  # values of a new date's factor, in each regime


@dataclass(frozen=True)
class CommonFactor(Model):
    recurrent: Recurrent
    p: int
    q: int
    student: bool
    columns: tuple[str, ...]
    prior: FactorPrior

    several = True

    @property
    def lags(self) -> int:
        return 0

    @property
    def min_observations(self) -> int:
        return self.p + self.q + 10

    @property
    def recession_parameter(self) -> str:
        return "factor_intercept"

    @property
    def main_paths(self) -> tuple[str, ...]:
        return ("factor",)

    def hyperparameters(self, y: Any = None, exog: Any = None) -> FactorHyper:
        units: Any = np.zeros(len(self.columns)), np.ones(len(self.columns))
        if y is not None:
            series = panel.known_values(y)
            units = np.array([(np.median(x), typical_step(x - np.median(x))) for x in series]).T
        return gather(FactorHyper, self.prior, units=0, chain=0)._replace(
            units=panel.ColumnUnits(*units), chain=self.recurrent.hyperparameters()
        )

    def program(self, y: Array | None = None, n: int = 100, hyper: Hyper = None) -> None:
        from jaxregimes.distributions.vector_series import VectorSeries

        n, hyper = program_inputs(self, y, n, hyper)
        units, ones = hyper.units, jnp.ones_like(hyper.units.scales)

        def normal(name: str, scales: Array) -> Array:
            law = dist.Normal(0.0, scales).to_event(scales.ndim)
            return numpyro.sample(name, law) if scales.size else scales

        path = self.recurrent.chain.program("state", hyper.chain, n)
        intercepts, ar, centres, loadings, own_ar = (
            normal(name, scales) for name, scales in self._normal_scales(hyper).items()
        )
        law = dist.Gamma(hyper.precision_shape * ones, hyper.precision_rate).to_event(1)
        precisions, degrees = numpyro.sample("precisions", law), None
        if self.student:
            degrees = 2 + numpyro.sample("excess_degrees", dist.Exponential(1 / hyper.degrees_mean))

        def errors(means: Array, scales: Array) -> Any:
            law = (
                dist.StudentT(degrees, means, scales)
                if self.student
                else dist.Normal(means, scales)
            )
            return law.to_event(2)

        shocks = errors(intercepts[path][:, None], ones[None, :1])
        lags = jnp.tile(ar[:, None], (n, 1, 1))
        law = VectorSeries(jnp.zeros((1, 1)), ones[:1], jnp.zeros(self.p), lags, shocks)
        common = centres[None] + loadings[None] * numpyro.sample("factor", law)
        lags = (own_ar[:, None] * jnp.diag(ones)[None]).reshape(1, -1, len(ones)).repeat(n, axis=0)
        own = errors(jnp.zeros_like(common), precisions[None] ** -0.5)
        law = VectorSeries(units.raw(common), units.scales, jnp.zeros(lags.shape[1]), lags, own)
        numpyro.sample("y", law, obs=None if y is None else jnp.asarray(y, float))

    def sites(self, state: FactorState, n: int, hyper: FactorHyper) -> dict[str, Array]:
        named = {name: getattr(state, name) for name in (*self._normal_scales(hyper), "precisions")}
        sites = {name: value for name, value in named.items() if value.size}
        sites |= self.recurrent.sites("state", state.law, state.path[:n])
        if state.degrees is not None:
            sites["excess_degrees"] = state.degrees - 2
        return sites | {"factor": state.factor[:n, None]}

    def draw_prior(self, key: PRNGKeyArray, data: Data, hyper: FactorHyper) -> FactorState:
        chain_key, gamma_key, normal_key, key = jax.random.split(quick_key(key), 4)
        scales, columns = self._normal_scales(hyper).values(), data.y.shape[1]
        normals = uniform_blocks(normal_key, *(part.shape for part in scales))
        for_degrees, for_errors = uniform_blocks(key, (), (2, data.capacity, 1 + columns))
        gammas = jnp.exp(log_gamma(gamma_key, jnp.full(columns, hyper.precision_shape)))
        fields: tuple[Any, ...] = (
            *self.recurrent.draw_prior(chain_key, hyper.chain, data.capacity),
            None,
            *(part * to_normal(uniforms) for part, uniforms in zip(scales, normals, strict=True)),
            gammas / hyper.precision_rate,
            2 - hyper.degrees_mean * jnp.log(for_degrees) if self.student else None,
            panel.stand_ins(data),
        )
        state = FactorState(*fields)

        def step(memory: tuple[Array, Array], row: tuple[Array, ...]) -> tuple[tuple, tuple]:
            (factors, owns), (regime, errors, z, lacking, seen) = memory, row
            factor = seen * (state.intercepts[regime] + (state.ar * factors).sum() + errors[0])
            common = state.common(factor[None])[0]
            drawn = (state.own_ar.T * owns).sum(axis=1) + errors[1:] / jnp.sqrt(state.precisions)
            own = jnp.where(lacking, drawn, z - common)
            return (push(factor, factors), push(own, owns)), (factor, common + own)

        errors, z = _errors(for_errors, state.degrees), hyper.units.standard(data.y)
        rows = (state.path, errors, z, panel.absent(data), data.observed)
        factor, z = lax.scan(step, (jnp.zeros(self.p), jnp.zeros((columns, self.q))), rows)[1]
        filled = panel.stand_ins(data._replace(y=hyper.units.raw(z)))
        return state._replace(factor=factor, filled=filled)

    def start(self, key: PRNGKeyArray, data: Data, hyper: FactorHyper) -> FactorState:
        """From the series' average, with the low regime where that is well below its median."""
        z, ones = hyper.units.standard(data.y), jnp.ones_like(hyper.units.scales)
        signs = jnp.where((data.observed[:, None] * jnp.tanh(z * z[:, :1])).sum(0) < 0, -1.0, 1.0)
        factor = jnp.where(data.observed, 1.5 * (z * signs[None]).mean(axis=1), 0.0)
        law_key, level_key = jax.random.split(key)
        law, _ = self.recurrent.start(law_key, factor, data.n, hyper.chain)
        smooth = jnp.convolve(factor, jnp.ones(3) / 3, "same")
        path = (smooth > -0.5 - 1.5 * open_uniform(level_key, ())).astype(jnp.int8)
        dynamics = (jnp.array([-2.0, 0.3]), jnp.zeros(self.p))
        own = (0 * ones, 0.5 * signs, jnp.zeros((self.q, len(ones))), 2 * ones)
        degrees = jnp.full((), 6.0) if self.student else None
        return FactorState(law, path, factor, *dynamics, *own, degrees, panel.stand_ins(data))

    def log_likelihood(self, state: FactorState, data: Data, hyper: FactorHyper) -> Array:
        logs = _log_densities(state, state.errors(state.series(data, hyper)))
        return jnp.where(panel.absent(data), 0.0, logs).sum(axis=1) - hyper.units.log_volume(data)

    def sweep(
        self, key: PRNGKeyArray, state: FactorState, data: Data, hyper: Hyper, step_sizes: Rates
    ) -> tuple[FactorState, Rates]:
        """Kim and Nelson's (1998) Gibbs sampler, with two moves of the factor's units."""
        weight_key, gap_key, factor_key, parameter_key, unit_key, law_key, path_key = (
            jax.random.split(quick_key(key), 7)
        )
        state, weights = sweep.draw_weights(weight_key, state, data, hyper)
        if data.cells is not None:
            state = sweep.move_missing(gap_key, state, weights, data, hyper)
        z = state.series(data, hyper)
        state = sweep.move_factor(factor_key, state, z, weights, data)
        state = sweep.move_parameters(parameter_key, state, z, weights, data, hyper)
        state = sweep.move_units(unit_key, state, weights, data, hyper)
        law = self.recurrent.chain.update(law_key, state.law, state.path, data.n, hyper.chain)
        table = log_kernel((state.pushes[None] - state.intercepts[:, None]) ** 2, state.degrees).T
        path = self.recurrent.draw_path(path_key, law, table, data._replace(settled=data.n))
        return state._replace(law=law, path=path), {}

    def advance(
        self, key: PRNGKeyArray, state: FactorState, data: Data, hyper: FactorHyper
    ) -> tuple[FactorState, Scalar]:
        """One of many factors from the prior is kept by its likelihood. The weight is the mean."""
        t, z, lacking = data.n - 1, state.series(data, hyper), panel.absent(data)[data.n - 1]
        shapes = (), (2, len(state.intercepts), _TRIES), (2, len(lacking))
        for_choice, for_shocks, for_gaps = uniform_blocks(quick_key(key), *shapes)
        factors, owns = _latest(state, z, t)
        tries = state.intercepts[:, None] + _errors(for_shocks, state.degrees)
        tries = tries.ravel() + (state.ar * factors).sum()
        means = state.common(tries) + (state.own_ar * owns).sum(axis=0)[None]
        fit = jnp.where(lacking[None], 0.0, _log_densities(state, z[t][None] - means)).sum(axis=1)
        joint = self.recurrent.log_next(state.law, state.path, t).repeat(_TRIES) - np.log(_TRIES)
        joint += tempered(fit - hyper.units.log_volume(data)[t], data.temperature)
        chosen = pick(for_choice, jax.nn.softmax(joint))
        row = means[chosen] + _errors(for_gaps, state.degrees) / jnp.sqrt(state.precisions)
        return state._replace(
            path=state.path.at[t].set((chosen // _TRIES).astype(jnp.int8)),
            factor=state.factor.at[t].set(tries[chosen]),
            filled=panel.with_row(state.filled, data, t, hyper.units.raw(row[None])[0]),
        ), logsumexp(joint)

    def describe(self, state: FactorState, data: Data, hyper: FactorHyper) -> Description:
        named = {f"factor_ar{lag + 1}": value for lag, value in enumerate(state.ar)}
        own = {
            "centre": hyper.units.raw(state.centres[None])[0],
            "loading": state.sign * state.loadings * hyper.units.scales,
            **{f"ar{lag + 1}": row for lag, row in enumerate(state.own_ar)},
            "scale": hyper.units.scales / jnp.sqrt(state.precisions),
        }
        for kind, row in own.items():
            named |= {
                f"{kind}[{name}]": row[i] for i, name in enumerate(panel.labels(self.columns))
            }
        if state.degrees is not None:
            named["degrees_of_freedom"] = state.degrees
        intercepts = {self.recession_parameter: state.sign * state.intercepts}
        groups = OrderedDict(state=self.recurrent.group(state.law, state.path, data, intercepts))
        groups[CONSTANT] = constant_group(data, OrderedDict((k, v[None]) for k, v in named.items()))
        return Description(groups, OrderedDict(), OrderedDict(factor=state.sign * state.factor))

    def one_step(
        self, key: PRNGKeyArray, state: FactorState, data: Data, hyper: FactorHyper
    ) -> Prediction:
        """All but the density are of each column alone, which is taken to have the errors' law."""
        z = state.series(data, hyper)
        found = kim_filter(state, z, panel.absent(data), data.n)
        margins = jax.vmap(predict_mixture, (0, 1, None, 2, 2, None), 1)(
            jax.random.split(key, z.shape[1]),
            z,
            found.weights,
            found.errors,
            jnp.log(found.variances),
            state.degrees,
        )
        joint = margins._replace(log_density=found.log_density, filtered=(found.regimes,))
        return hyper.units.prediction(joint, data)

    def forecast(
        self, key: PRNGKeyArray, state: FactorState, data: Data, hyper: FactorHyper, horizon: int
    ) -> Future:
        """Each date is normal given the future regimes and the errors' weights."""
        (key, gamma_key), shape = jax.random.split(quick_key(key)), (horizon, 1 + data.y.shape[1])
        for_path, for_errors = uniform_blocks(key, (horizon,), shape)
        normals, variances = to_normal(for_errors), 1 / jnp.append(1.0, state.precisions)[None]
        variances = jnp.broadcast_to(variances, shape)
        if state.degrees is not None:
            half = state.degrees / 2
            variances *= half * jnp.exp(-log_gamma(gamma_key, jnp.full(shape, half)))
        path = self.recurrent.future(for_path, state.law, state.path[data.n - 1])
        factors, owns = _latest(state, state.series(data, hyper), data.n)

        def ahead(intercepts: Array, ar: Array, *given: Array) -> tuple[Array, ...]:
            (normals, variances, latest), terms = given, jnp.tile(ar, (horizon, 1))
            terms = jnp.column_stack([intercepts, terms])
            return arma_future(normals, terms, variances, latest, jnp.zeros(0))

        factor = ahead(state.intercepts[path], state.ar, normals[:, 0], variances[:, 0], factors)
        own = jax.vmap(ahead, (None, 1, 1, 1, 1), 1)(
            jnp.zeros(horizon), state.own_ar, normals[:, 1:], variances[:, 1:], owns
        )
        shared = factor[2][:, None, None] * jnp.outer(state.loadings, state.loadings)[None]
        roots = jax.vmap(cholesky)(shared + jax.vmap(jnp.diag)(own[2]))
        draws, means = (state.common(factor[i]) + own[i] for i in range(2))
        return hyper.units.future(draws, means, roots)

    def _normal_scales(self, hyper: FactorHyper) -> dict[str, Array]:
        """Of the parameters with a normal prior, in the state's order."""
        ones = jnp.ones_like(hyper.units.scales)
        return {
            "intercepts": jnp.full(self.recurrent.states, hyper.intercept_scale),
            "ar": hyper.ar_scales(self.p),
            "centres": hyper.centre_scale * ones,
            "loadings": hyper.loading_scale * ones,
            "own_ar": jnp.outer(hyper.ar_scales(self.q), ones),
        }


def _errors(uniforms: Array, degrees: Scalar | None) -> Array:
    """Of unit scale."""
    errors = unit_errors(uniforms, degrees)
    return errors if degrees is None else errors * jnp.sqrt(degrees / (degrees - 2))


def _log_densities(state: FactorState, errors: panel.Table) -> panel.Table:
    precisions = state.precisions[None]
    return log_kernel(errors**2 * precisions, state.degrees) + jnp.log(precisions) / 2


def _latest(state: FactorState, z: panel.Table, t: Array) -> tuple[Array, Array]:
    """The factor and the own parts on the dates before t, latest first."""
    dates = t - 1 - jnp.arange(len(state.own_ar))
    owns = jnp.where(dates[:, None] >= 0, z[dates] - state.common(state.factor[dates]), 0.0)
    return earlier(state.factor, len(state.ar))[t], owns
