"""The program and the sweep of Hamilton's (1989) model."""

from collections import OrderedDict
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxregimes.distributions.hierarchies import (
    CoefficientHyper,
    PrecisionHyper,
    regime_coefficients,
)
from jaxregimes.errors import InputError
from jaxregimes.kernels.numerics.small import membership
from jaxregimes.kernels.numerics.splitmix import quick_key
from jaxregimes.kernels.numerics.variates import to_normal, uniform_blocks
from jaxregimes.kernels.regression import normal_wishart, precisions
from jaxregimes.models.arma.mean_form.parameters import (
    MeanFormState,
    draw_means,
    in_states,
    move_ar,
)
from jaxregimes.models.arma.mean_form.windows import WindowChain, Windows
from jaxregimes.models.arma.prior import ARMA_PRESETS, ARMAPrior
from jaxregimes.models.core.draw import Draw
from jaxregimes.models.core.filtering import chain_filter
from jaxregimes.models.core.paths import Paths
from jaxregimes.models.parts.covariates import Covariates, stagewise_slopes
from jaxregimes.models.parts.equation import Equation
from jaxregimes.models.parts.error_laws import ErrorLaw, error_law
from jaxregimes.models.parts.mean_equation import ExogUnits, MeanEquation
from jaxregimes.models.parts.priors import choose_prior, gather
from jaxregimes.models.parts.recurrent import Recurrent
from jaxregimes.models.parts.regime_model import RegimeModel
from jaxregimes.models.parts.regimes import Regimes, constant_group, standardise
from jaxregimes.models.parts.seasons.model import with_time_terms
from jaxregimes.models.parts.seasons.terms import TimeTerms
from jaxregimes.models.parts.units import resolve_units
from jaxregimes.protocol import (
    CONSTANT,
    Data,
    Description,
    Filter,
    Hyper,
    Model,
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

MAX_WINDOWS = 256
_UNSUPPORTED = ("q", "transition_covariates")


class MeanFormHyper(NamedTuple):
    location: Scalar
    scale: Scalar
    means: CoefficientHyper
    precisions: PrecisionHyper
    chain: Hyper
    exog: ExogUnits | None = None

    @property
    def slope_variance(self) -> Scalar:
        """Of a standardised regressor's coefficient; near that of the usual form's."""
        return self.means.spread / (1 + self.means.extra_degrees)


@dataclass(frozen=True)
class MeanSwitchingAR(RegimeModel):
    """y[t] - mean[s[t]] = the sum of ar[i] (y[t - i] - mean[s[t - i]]) + regressors + an error.

    That is an autoregression of the usual form, on the chain of `Windows` of states.
    """

    recurrent: Recurrent
    mean: MeanEquation
    group: str
    switching: tuple[str, ...]  # of "ar" and "variance", those that switch with the mean
    error_law: ErrorLaw
    covariates: Covariates
    prior: ARMAPrior

    target_acceptance = MappingProxyType({"coefficients": 0.6})

    @classmethod
    def of(cls, options: Any) -> Model:
        if extra := [name for name in _UNSUPPORTED if getattr(options, name)]:
            raise InputError(f'form="mean" has no {extra[0]}. Leave it out, or use the usual form.')
        if (windows := options.regimes ** (options.p + 1)) > MAX_WINDOWS:
            raise InputError(
                f'form="mean" follows regimes^(p + 1) histories, here {windows:,}, and the limit '
                f"is {MAX_WINDOWS}. Use fewer regimes or lags, or the usual form."
            )
        given = {"state": ("intercept",)} if options.switching == "joint" else options.switching
        (group, members), *others = [("", ())] if isinstance(given, str) else dict(given).items()
        if others or "intercept" not in members or set(members) - {"intercept", "ar", "variance"}:
            raise InputError(
                'form="mean" has one chain, for the intercept and any of "ar" and "variance", as '
                'in switching={"state": ["intercept", "variance"]}.'
            )
        prior = choose_prior(options.prior, ARMAPrior, ARMA_PRESETS)
        terms, columns = TimeTerms(options.trend, options.season), options.regressors or ()
        inner = cls(
            Recurrent.of(options.regimes, prior.mean_chain),
            MeanEquation(options.p, 0, terms.coefficient_names(columns)),
            group,
            tuple(members),
            error_law(options.innovations, prior.degrees_mean),
            Covariates(columns),
            prior,
        )
        return with_time_terms(inner, terms, columns)

    @property
    def equation(self) -> Equation:
        return Equation.joint(self.mean)

    @property
    def exog_names(self) -> tuple[str, ...]:
        return self.covariates.names

    @property
    def filter(self) -> Filter | None:
        return chain_filter(self, [len(self._windows.table)])

    @property
    def response_group(self) -> str:
        return self.group

    @property
    def recession_parameter(self) -> str | None:
        return "long_run_mean" if self.recurrent.states > 1 else None

    @property
    def main_paths(self) -> tuple[str, ...]:
        return "long_run_mean", "ar1", "variance"

    def as_regimes(self, state: MeanFormState) -> Regimes:
        windows, table = self._windows, jnp.asarray(self._windows.table)
        log_initial, log_transition = windows.law(state.law)
        return Regimes(
            state.terms(table),
            in_states(state.precisions.logs, table),
            windows.codes(state.path)[None],
            log_initial[None],
            log_transition[None],
            state.degrees,
        )

    def unpack(self, state: MeanFormState, data: Data, hyper: Hyper, horizon: int = 0) -> Draw:
        draw, windows = super().unpack(state, data, hyper), self._windows
        plain = draw.chains
        chains = WindowChain(plain.paths, plain.log_initial, plain.log_transition, windows)
        return draw._replace(chains=chains)

    def with_paths(self, state: MeanFormState, paths: Paths) -> MeanFormState:
        return state._replace(path=self._windows.path(paths[0]))

    def hyperparameters(self, y: Values | None = None, exog: Table | None = None) -> MeanFormHyper:
        prior, lags = self.prior, self.lags
        *units, floor = resolve_units(
            prior.location, prior.scale, prior.rate_minimum, y, lags, exog
        )
        fields: tuple[Any, ...] = (
            *map(np.float64, units),
            gather(CoefficientHyper, prior),
            gather(PrecisionHyper, prior, rate_minimum=floor),
            self.recurrent.hyperparameters(),
            self.covariates.units(y, exog, lags),
        )
        return MeanFormHyper(*fields)

    def program(
        self, y: Array | None = None, n: int = 100, hyper: Hyper = None, exog: Any = None
    ) -> None:
        n, hyper = program_inputs(self, y, n, hyper, exog)
        top, free, slopes = hyper.precisions, jnp.zeros((1, 0)), None
        path = self.recurrent.chain.program(self.group, hyper.chain, n + self.lags)
        means = regime_coefficients(hyper.means, self.recurrent.states, 1)
        if self.lags:
            ones = jnp.ones((self._rows("ar"), self.lags))
            free = jnp.arctanh(numpyro.sample("partials", dist.Uniform(-ones, ones).to_event(2)))
        if self.mean.exog:
            law = dist.Normal(jnp.zeros(len(self.mean.exog)), hyper.slope_variance**0.5)
            slopes = numpyro.sample("regression_coefficients", law.to_event(1))
        shape = top.shape_minimum + numpyro.sample("shape", dist.Exponential(1 / top.shape_mean))
        rate = top.rate_minimum + numpyro.sample(
            "rate", dist.Gamma(top.rate_shape, 1 / top.rate_scale)
        )
        law = dist.Gamma(jnp.full(self._rows("variance"), shape), rate).to_event(1)
        variances, table = 1 / numpyro.sample("precisions", law), jnp.asarray(self._windows.table)
        blank: Any = None
        levels = normal_wishart.Coefficients(blank, blank, means)
        self.equation.observe(
            y,
            MeanFormState(blank, path, levels, free, blank, None, slopes).terms(table),
            in_states(variances, table),
            [self._windows.codes(path)],
            hyper,
            self.covariates.program_rows(exog, n),
            self.error_law.program(),
        )

    def sites(self, state: MeanFormState, n: int, hyper: MeanFormHyper) -> dict[str, Array]:
        sites = self.recurrent.sites(self.group, state.law, state.path[: n + self.lags])
        sites |= (
            state.means.sites() | state.precisions.sites() | self.error_law.sites(state.degrees)
        )
        if self.lags:
            sites["partials"] = jnp.tanh(state.free)
        return sites if state.slopes is None else sites | {"regression_coefficients": state.slopes}

    def draw_prior(self, key: PRNGKeyArray, data: Data, hyper: MeanFormHyper) -> MeanFormState:
        chain_key, mean_key, precision_key, degrees_key, key = jax.random.split(quick_key(key), 5)
        shapes = (self._rows("ar"), self.lags), (len(self.mean.exog),)
        for_partials, for_slopes = uniform_blocks(key, *shapes)
        return MeanFormState(
            *self.recurrent.draw_prior(chain_key, hyper.chain, data.capacity + self.lags),
            normal_wishart.draw_prior(mean_key, hyper.means, self.recurrent.states, 1),
            jnp.arctanh(2 * for_partials - 1),
            precisions.draw_prior(precision_key, hyper.precisions, self._rows("variance")),
            self.error_law.draw_prior(degrees_key),
            hyper.slope_variance**0.5 * to_normal(for_slopes) if self.mean.exog else None,
        )

    def start(self, key: PRNGKeyArray, data: Data, hyper: MeanFormHyper) -> MeanFormState:
        data, one = standardise(data, hyper), jnp.ones(())
        slopes, left = stagewise_slopes(data.y, data.exog_from(0, data.capacity).T, data.observed)
        log_precision = -jnp.log(jnp.var(left, where=data.observed))
        heights = jnp.concatenate([data.presample, left])
        return MeanFormState(
            *self.recurrent.start(key, heights, data.n + self.lags, hyper.chain),
            normal_wishart.Coefficients(
                jnp.zeros(1), jnp.eye(1) / hyper.means.spread, jnp.zeros((self.recurrent.states, 1))
            ),
            jnp.zeros((self._rows("ar"), self.lags)),
            precisions.Precisions(one, one, jnp.full(self._rows("variance"), log_precision)),
            self.error_law.start(0.6 * one),
            jnp.stack(slopes) if slopes else None,
        )

    def sweep(
        self, key: PRNGKeyArray, state: MeanFormState, data: Data, hyper: Hyper, step_sizes: Rates
    ) -> tuple[MeanFormState, Rates]:
        """Albert and Chib's (1993) Gibbs sampler, but with the whole path drawn at once;
        O(n regimes^(2p + 2))."""
        law_key, errors_key, mean_key, base_key, ar_key, precision_key, path_key = jax.random.split(
            quick_key(key), 7
        )
        data, length, equation = standardise(data, hyper), data.n + self.lags, self.equation
        law = self.recurrent.chain.update(law_key, state.law, state.path, length, hyper.chain)
        squares = equation.squares(self.as_regimes(state), data)
        degrees, data = self.error_law.update(errors_key, state.degrees, squares, data)
        state, windows = state._replace(law=law, degrees=degrees), self._windows.along(state.path)
        weights, rates = data.weights * in_states(jnp.exp(state.precisions.logs), windows), {}

        state = draw_means(mean_key, state, windows, weights, data, hyper.slope_variance)
        seen = jnp.arange(len(state.path)) < length
        visited = membership(state.path, seen, self.recurrent.states).any(axis=1)
        state = state._replace(
            means=normal_wishart.update(base_key, state.means, visited, hyper.means)
        )
        if self.lags:
            free, rates["coefficients"] = move_ar(
                ar_key, state, windows, weights, data, step_sizes["coefficients"]
            )
            state = state._replace(free=free)
        rows = self._rows("variance")
        held = membership(in_states(jnp.arange(rows), windows), data.observed, rows)
        squares = tempered(equation.errors(self.as_regimes(state), data) ** 2, data.weights)
        counts, sums = ((held * part[None]).sum(axis=1) for part in (data.powers, squares))
        state = state._replace(
            precisions=precisions.update(
                precision_key, state.precisions, held.any(axis=1), counts, sums, hyper.precisions
            )
        )
        paths, _ = equation.move_path(path_key, self.as_regimes(state), data)
        return self.with_paths(state, paths), rates

    def describe(self, state: MeanFormState, data: Data, hyper: MeanFormHyper) -> Description:
        """The intercept is that of a regime which has lasted, with the regressors at zero."""
        lasting = jnp.tile(jnp.arange(self.recurrent.states)[:, None], (1, self.lags + 1))
        named = self.mean.report(state.terms(lasting), hyper.location, hyper.scale, hyper.exog)
        logs = jnp.maximum(in_states(state.precisions.logs, lasting), precisions.SMALLEST_LOG)
        named["variance"] = hyper.scale**2 * jnp.exp(-logs)
        fixed = [*self.mean.exog]
        fixed += [] if "ar" in self.switching else self.mean.names[1 : 1 + self.lags]
        fixed += [] if "variance" in self.switching else ["variance"]
        constants = OrderedDict(
            (name, named.pop(name)[:1]) for name in list(named) if name in fixed
        )
        constants.update(self.error_law.report(state.degrees))
        own = self.recurrent.group(state.law, state.path[self.lags :], data, named)
        groups = OrderedDict({self.group: own})
        if constants:
            groups[CONSTANT] = constant_group(data, constants)
        return Description(groups, OrderedDict(), OrderedDict())

    @property
    def _windows(self) -> Windows:
        return Windows(self.recurrent.states, self.lags)

    def _rows(self, name: str) -> int:
        return self.recurrent.states if name in self.switching else 1
