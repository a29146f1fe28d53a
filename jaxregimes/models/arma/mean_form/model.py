"""The program, sweep and predictive of Hamilton's (1989) model."""

from collections import OrderedDict
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxregimes.distributions.formulas import log_error_density, unit_errors
from jaxregimes.distributions.hierarchies import (
    CoefficientHyper,
    PrecisionHyper,
    regime_coefficients,
)
from jaxregimes.errors import InputError
from jaxregimes.kernels.numerics.small import membership, pick
from jaxregimes.kernels.numerics.splitmix import quick_key
from jaxregimes.kernels.numerics.variates import open_uniform, to_normal, uniform_blocks
from jaxregimes.kernels.paths.forward_backward import filter_states, sample_path
from jaxregimes.kernels.prediction.mixtures import predict_mixture
from jaxregimes.kernels.regression import normal_wishart, precisions
from jaxregimes.kernels.regression.arma_gaps import draw_missing
from jaxregimes.kernels.regression.student_t import draw_scales, update_degrees
from jaxregimes.models.arma.mean_form.parameters import (
    MeanFormState,
    draw_means,
    in_states,
    move_ar,
)
from jaxregimes.models.arma.mean_form.windows import Windows
from jaxregimes.models.arma.prior import ARMA_PRESETS, ARMAPrior
from jaxregimes.models.parts.mean_equation import MeanEquation
from jaxregimes.models.parts.priors import choose_prior, gather
from jaxregimes.models.parts.recurrent import Recurrent
from jaxregimes.models.parts.regime_model import future_given_path
from jaxregimes.models.parts.regimes import constant_group
from jaxregimes.models.parts.units import resolve_units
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
    side_key,
    tempered,
)
from jaxregimes.runtime.lazy import lazy

numpyro = lazy("numpyro")
dist = lazy("numpyro.distributions")

MAX_WINDOWS = 256
_UNSUPPORTED = ("q", "regressors", "transition_covariates", "trend", "season")


class MeanFormHyper(NamedTuple):
    location: Scalar
    scale: Scalar
    means: CoefficientHyper
    precisions: PrecisionHyper
    chain: Hyper


@dataclass(frozen=True)
class MeanSwitchingAR(Model):
    """y[t] - mean[s[t]] = the sum of ar[i] (y[t - i] - mean[s[t - i]]) + an error."""

    recurrent: Recurrent
    p: int
    group: str
    switching: tuple[str, ...]  # of "ar" and "variance", those that switch with the mean
    student: bool
    prior: ARMAPrior

    target_acceptance = MappingProxyType({"coefficients": 0.6})

    @classmethod
    def of(cls, options: Any) -> "MeanSwitchingAR":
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
        recurrent, student = Recurrent.of(options.regimes, prior.mean_chain), options.innovations
        return cls(recurrent, options.p, group, tuple(members), student == "t", prior)

    @property
    def lags(self) -> int:
        return self.p

    @property
    def min_observations(self) -> int:
        return 2 * self.p + 5

    @property
    def response_group(self) -> str:
        return self.group

    @property
    def recession_parameter(self) -> str | None:
        return "long_run_mean" if self.recurrent.states > 1 else None

    @property
    def main_paths(self) -> tuple[str, ...]:
        return "long_run_mean", "ar1", "variance"

    def hyperparameters(self, y: Values | None = None, exog: Table | None = None) -> MeanFormHyper:
        prior = self.prior
        *units, floor = resolve_units(prior.location, prior.scale, prior.rate_minimum, y, self.p)
        fields: tuple[Any, ...] = (
            *map(np.float64, units),
            gather(CoefficientHyper, prior),
            gather(PrecisionHyper, prior, rate_minimum=floor),
            self.recurrent.hyperparameters(),
        )
        return MeanFormHyper(*fields)

    def program(self, y: Array | None = None, n: int = 100, hyper: Hyper = None) -> None:
        from jaxregimes.distributions.recursive_series import observe_autoregression

        n, hyper = program_inputs(self, y, n, hyper)
        top, free, degrees = hyper.precisions, jnp.zeros((1, 0)), None
        path = self.recurrent.chain.program(self.group, hyper.chain, n + self.p)
        means = regime_coefficients(hyper.means, self.recurrent.states, 1)
        if self.p:
            ones = jnp.ones((self._rows("ar"), self.p))
            free = jnp.arctanh(numpyro.sample("partials", dist.Uniform(-ones, ones).to_event(2)))
        shape = top.shape_minimum + numpyro.sample("shape", dist.Exponential(1 / top.shape_mean))
        rate = top.rate_minimum + numpyro.sample(
            "rate", dist.Gamma(top.rate_shape, 1 / top.rate_scale)
        )
        law = dist.Gamma(jnp.full(self._rows("variance"), shape), rate).to_event(1)
        logs = jnp.log(numpyro.sample("precisions", law))
        if self.student:
            excess = dist.Exponential(1 / self.prior.degrees_mean)
            degrees = 2 + numpyro.sample("excess_degrees", excess)
        blank: Any = None
        state = MeanFormState(
            blank,
            path,
            normal_wishart.Coefficients(blank, blank, means),
            free,
            precisions.Precisions(blank, blank, logs),
            degrees,
        )
        windows = self._windows.along(path)
        terms, log_variances = state.terms(windows), state.log_variances(windows)
        observe_autoregression(y, terms, log_variances, degrees, hyper.location, hyper.scale)

    def sites(self, state: MeanFormState, n: int, hyper: MeanFormHyper) -> dict[str, Array]:
        sites = self.recurrent.sites(self.group, state.law, state.path[: n + self.p])
        sites |= state.means.sites() | state.precisions.sites()
        if self.p:
            sites["partials"] = jnp.tanh(state.free)
        return sites if state.degrees is None else sites | {"excess_degrees": state.degrees - 2}

    def draw_prior(self, key: PRNGKeyArray, data: Data, hyper: MeanFormHyper) -> MeanFormState:
        chain_key, mean_key, precision_key, key = jax.random.split(quick_key(key), 4)
        for_partials, for_degrees = uniform_blocks(key, (self._rows("ar"), self.p), ())
        return MeanFormState(
            *self.recurrent.draw_prior(chain_key, hyper.chain, data.capacity + self.p),
            normal_wishart.draw_prior(mean_key, hyper.means, self.recurrent.states, 1),
            jnp.arctanh(2 * for_partials - 1),
            precisions.draw_prior(precision_key, hyper.precisions, self._rows("variance")),
            2 - self.prior.degrees_mean * jnp.log(for_degrees) if self.student else None,
        )

    def start(self, key: PRNGKeyArray, data: Data, hyper: MeanFormHyper) -> MeanFormState:
        data, one = _standard(data, hyper), jnp.ones(())
        heights = jnp.concatenate([data.presample, data.y])
        log_precision = -jnp.log(jnp.var(data.y, where=data.observed))
        return MeanFormState(
            *self.recurrent.start(key, heights, data.n + self.p, hyper.chain),
            normal_wishart.Coefficients(
                jnp.zeros(1), jnp.eye(1) / hyper.means.spread, jnp.zeros((self.recurrent.states, 1))
            ),
            jnp.zeros((self._rows("ar"), self.p)),
            precisions.Precisions(one, one, jnp.full(self._rows("variance"), log_precision)),
            jnp.full((), 8.0) if self.student else None,
        )

    def log_likelihood(self, state: MeanFormState, data: Data, hyper: MeanFormHyper) -> Array:
        windows = self._windows.along(state.path)
        squares = state.errors(windows, _standard(data, hyper)) ** 2
        fit = log_error_density(squares, state.log_variances(windows), state.degrees)
        return fit - jnp.log(hyper.scale)

    def sweep(
        self, key: PRNGKeyArray, state: MeanFormState, data: Data, hyper: Hyper, step_sizes: Rates
    ) -> tuple[MeanFormState, Rates]:
        """Albert and Chib's (1993) Gibbs sampler, but with the whole path drawn at once;
        O(n regimes^(2p + 2))."""
        law_key, degrees_key, scale_key, mean_key, base_key, ar_key, precision_key, path_key = (
            jax.random.split(quick_key(key), 8)
        )
        data, length, states = _standard(data, hyper), data.n + self.p, self.recurrent.states
        law = self.recurrent.chain.update(law_key, state.law, state.path, length, hyper.chain)
        windows = self._windows.along(state.path)
        inverse, rates = jnp.exp(-state.log_variances(windows)), {}
        if state.degrees is not None:
            squares = state.errors(windows, data) ** 2 * inverse
            given = (squares, data.powers)
            degrees = update_degrees(degrees_key, state.degrees, *given, self.prior.degrees_mean)
            state = state._replace(degrees=degrees)
            data = data._replace(scales=draw_scales(scale_key, *given, degrees))
        normals = to_normal(open_uniform(mean_key, (states,)))
        means = draw_means(normals, state, windows, data.weights * inverse, data)
        visited = membership(state.path, jnp.arange(len(state.path)) < length, states).any(axis=1)
        state = state._replace(means=normal_wishart.update(base_key, means, visited, hyper.means))
        if self.p:
            free, rates["coefficients"] = move_ar(
                ar_key, state, windows, data.weights * inverse, data, step_sizes["coefficients"]
            )
            state = state._replace(free=free)
        rows = self._rows("variance")
        held = membership(in_states(jnp.arange(rows), windows), data.observed, rows)
        squares = tempered(state.errors(windows, data) ** 2, data.weights)
        counts, sums = ((held * part[None]).sum(axis=1) for part in (data.powers, squares))
        state = state._replace(
            precisions=precisions.update(
                precision_key, state.precisions, held.any(axis=1), counts, sums, hyper.precisions
            )
        )
        table = tempered(self._by_window(state, data)[1], data.powers[:, None])
        drawn = sample_path(path_key, *self._windows.law(law), table, data.n)
        return state._replace(law=law, path=self._windows.path(drawn)), rates

    def move_gaps(
        self, key: PRNGKeyArray, state: MeanFormState, data: Data, hyper: Hyper, fresh: bool
    ) -> tuple[MeanFormState, Array]:
        data, windows = _standard(data, hyper), self._windows.along(state.path)
        inverse = jnp.exp(-state.log_variances(windows))
        if state.degrees is not None:
            squares, unseen = state.errors(windows, data) ** 2 * inverse, data.missing & fresh
            inverse *= draw_scales(side_key(key), squares, data.powers, state.degrees, unseen)
        normals, terms = jax.random.normal(key, (data.capacity,)), state.terms(windows)
        drawn = draw_missing(
            normals, terms, data.powers * inverse, data.y, data.missing, data.presample, data.n
        )
        return state, hyper.location + hyper.scale * drawn

    def advance(
        self, key: PRNGKeyArray, state: MeanFormState, data: Data, hyper: MeanFormHyper
    ) -> tuple[MeanFormState, Scalar]:
        data, t, states = _standard(data, hyper), data.n - 1, self.recurrent.states
        earlier = state.path[t + self.p - 1 - jnp.arange(self.p)]
        windows = jnp.column_stack([jnp.arange(states), jnp.tile(earlier, (states, 1))])
        errors = data.y[t] - state.terms(windows) @ jnp.append(1.0, data._replace(n=t).latest)
        fit = log_error_density(errors**2, state.log_variances(windows), state.degrees)
        joint = self.recurrent.log_next(state.law, state.path, t + self.p)
        joint += tempered(fit - jnp.log(hyper.scale), data.temperature)
        chosen = pick(open_uniform(key, ()), jax.nn.softmax(joint)).astype(jnp.int8)
        return state._replace(path=state.path.at[t + self.p].set(chosen)), logsumexp(joint)

    def describe(self, state: MeanFormState, data: Data, hyper: MeanFormHyper) -> Description:
        """The intercept is that of a regime which has lasted."""
        lasting = jnp.tile(jnp.arange(self.recurrent.states)[:, None], (1, self.p + 1))
        named = MeanEquation(self.p, 0).report(state.terms(lasting), hyper.location, hyper.scale)
        named["variance"] = hyper.scale**2 * jnp.exp(state.log_variances(lasting))
        fixed = [
            n for n in named if n.rstrip("0123456789") in {"ar", "variance"} - {*self.switching}
        ]
        constants = OrderedDict((name, named.pop(name)[:1]) for name in fixed)
        if state.degrees is not None:
            constants["degrees_of_freedom"] = state.degrees[None]
        own = self.recurrent.group(state.law, state.path[self.p :], data, named)
        groups = OrderedDict({self.group: own})
        if constants:
            groups[CONSTANT] = constant_group(data, constants)
        return Description(groups, OrderedDict(), OrderedDict())

    def one_step(
        self, key: PRNGKeyArray, state: MeanFormState, data: Data, hyper: MeanFormHyper
    ) -> Prediction:
        data, table, law = _standard(data, hyper), self._windows.table, self._windows.law(state.law)
        errors, logs = self._by_window(state, data)
        filtered = jnp.exp(filter_states(*law, logs, data.n).log_probabilities)
        onward = filtered[:-1] @ jnp.exp(law.log_transition)
        weights = jnp.concatenate([jnp.exp(law.log_initial)[None], onward])
        variances = state.log_variances(jnp.asarray(table))[None]
        found = predict_mixture(key, data.y, weights, errors, variances, state.degrees)
        low = table[:, 0] == jnp.argmin(state.means.values[:, 0])
        found = found._replace(recession=(filtered * low[None]).sum(axis=1))
        return found.in_units(hyper.location, hyper.scale)

    def forecast(
        self, key: PRNGKeyArray, state: MeanFormState, data: Data, hyper: Hyper, horizon: int
    ) -> Future:
        for_path, for_errors = uniform_blocks(key, (horizon,), (2, horizon))
        ahead = self.recurrent.future(for_path, state.law, state.path[data.n + self.p - 1])
        windows = self._windows.along(jnp.append(state.path[data.n + jnp.arange(self.p)], ahead))
        variances, degrees = jnp.exp(state.log_variances(windows)), state.degrees
        shocks, latest = unit_errors(for_errors, degrees), _standard(data, hyper).latest
        terms = state.terms(windows)
        return future_given_path(shocks, terms, variances, latest, jnp.zeros(0), degrees, hyper)

    @property
    def _windows(self) -> Windows:
        return Windows(self.recurrent.states, self.p)

    def _rows(self, name: str) -> int:
        return self.recurrent.states if name in self.switching else 1

    def _by_window(
        self, state: MeanFormState, data: Data
    ) -> tuple[Float[Array, "dates windows"], Float[Array, "dates windows"]]:
        """The errors, and their log densities."""
        table = jnp.asarray(self._windows.table)
        terms, logs = state.terms(table), state.log_variances(table)[None]
        fitted = terms[None, :, 0] + (data.lagged[:, None] * terms[None, :, 1:]).sum(axis=2)
        errors = data.y[:, None] - fitted
        return errors, log_error_density(errors**2, logs, state.degrees)


def _standard(data: Data, hyper: MeanFormHyper) -> Data:
    return data.standardised(hyper.location, hyper.scale)
