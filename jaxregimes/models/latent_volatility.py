"""The program, sweep and predictive shared by stochastic volatility and the infinite HMM."""

from abc import abstractmethod
from collections import OrderedDict
from types import MappingProxyType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import lax
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxregimes.distributions.arma import push
from jaxregimes.distributions.volatility import RecursiveSeries, log_error_density, unit_errors
from jaxregimes.errors import check_choice, check_integer
from jaxregimes.kernels.arma_gaps import draw_missing
from jaxregimes.kernels.chain_path import simulate_path
from jaxregimes.kernels.log_volatility import level_likelihood, rough_path
from jaxregimes.kernels.manifold_mala import Geometry, manifold_mala
from jaxregimes.kernels.small import membership, pick
from jaxregimes.kernels.student_t import draw_scales
from jaxregimes.kernels.variates import open_uniform, to_normal
from jaxregimes.models.infinite_chains import InfiniteChain
from jaxregimes.models.priors import choose_prior, settle
from jaxregimes.models.returns import ReturnsModel
from jaxregimes.models.sv_dynamics import TARGET_ACCEPTANCE, Dynamics, Latent
from jaxregimes.models.sv_mixture import Components, Mixture
from jaxregimes.models.sv_moments import mixture_shape
from jaxregimes.models.sv_prior import (
    MIXTURE_PRESETS,
    VOLATILITY_PRESETS,
    VolatilityHyper,
    VolatilityPrior,
    volatility_hyper,
)
from jaxregimes.protocol import (
    Data,
    Description,
    Future,
    Group,
    Hyper,
    Rates,
    Scalar,
    Schedule,
    Table,
    Values,
    side_key,
)


class VolatilityState(NamedTuple):
    """Each part is None in a model that lacks it; constant `terms` stand in for `components`."""

    latent: Latent | Any
    components: Components | Any
    terms: Float[Array, " size"] | Any


class _Next(NamedTuple):
    """Each state's parameters and its law of movement; one state if there is no mixture."""

    terms: Float[Array, "states size"]
    log_variances: Float[Array, " states"]
    log_probabilities: Float[Array, " states"]
    log_transition: Float[Array, "states states"]


class LatentVolatility(ReturnsModel):
    """y[t] = an AR mean + exp(h[t] / 2) omega[state t] error[t], or some of those parts."""

    max_regimes: int
    sampler: str
    prior: str | VolatilityPrior
    schedule = Schedule(warmup=150, draws=500, thin=8)
    particles = 1024
    target_acceptance = MappingProxyType(TARGET_ACCEPTANCE)

    @property
    @abstractmethod
    def _dynamics(self) -> Dynamics | None: ...

    @property
    @abstractmethod
    def _mixture(self) -> Mixture | None: ...

    def __post_init__(self) -> None:
        super().__post_init__()
        settle(self, max_regimes=check_integer("max_regimes", self.max_regimes, 2, 100))
        check_choice("sampler", self.sampler, ("weak-limit", "beam"))
        choose_prior(self.prior, VolatilityPrior, VOLATILITY_PRESETS)

    @property
    def regime_limit(self) -> tuple[str, int] | None:
        return ("max_regimes", self.max_regimes) if self._mixture else None

    @property
    def _prior(self) -> VolatilityPrior:
        return choose_prior(
            self.prior, VolatilityPrior, MIXTURE_PRESETS if self._mixture else VOLATILITY_PRESETS
        )

    def _infinite(self, markov: bool) -> Mixture:
        return Mixture(InfiniteChain(self.max_regimes, markov, self.sampler == "beam"), self._mean)

    def hyperparameters(
        self, y: Values | None = None, exog: Table | None = None
    ) -> VolatilityHyper:
        return volatility_hyper(self._prior, y, self.p)

    def program(
        self, y: Float[Array, " dates"] | None = None, n: int = 100, hyper: Hyper = None
    ) -> None:
        n, hyper = self._program_inputs(y, n, hyper)
        units, degrees = hyper.units, None
        if self._mixture:
            terms, logs = self._mixture.program(hyper, n)
        else:
            law = dist.Normal(jnp.zeros(self.p + 1), self._prior.terms_scale).to_event(1)
            terms, logs = jnp.tile(numpyro.sample("terms", law), (n, 1)), jnp.zeros(n)
        if self._dynamics:
            latent = self._dynamics.program(n)
            logs, degrees = logs + latent.path, self._dynamics.degrees(latent)
        # Read back, so that `simulate` can fix either.
        variance = numpyro.deterministic("variance", units.scale**2 * jnp.exp(logs))
        logs, intercept = (
            jnp.log(variance / units.scale**2),
            self._report_mean(terms, units)["intercept"],
        )
        terms = terms.at[:, 0].add(
            (numpyro.deterministic("intercept", intercept) - intercept) / units.scale
        )

        def draw(lags: Array, row: tuple[Array, Array], uniforms: Array) -> Array:
            error = jnp.exp(row[1] / 2) * unit_errors(uniforms[:2], degrees)
            return units.location + units.scale * (row[0] @ jnp.append(1.0, lags) + error)

        def absorb(lags: Array, row: tuple[Array, Array], value: Array) -> tuple[Array, Array]:
            z = (value - units.location) / units.scale
            squares = (z - row[0] @ jnp.append(1.0, lags)) ** 2 + units.blur(value)
            return push(z, lags), log_error_density(squares, row[1], degrees) - jnp.log(units.scale)

        series = None if y is None else jnp.asarray(y, float)
        lags = (
            jnp.zeros(self.p)
            if series is None
            else (series[: self.p][::-1] - units.location) / units.scale
        )
        numpyro.sample(
            "y",
            RecursiveSeries(lags, draw, absorb, (terms, logs)),
            obs=None if series is None else series[self.p :],
        )

    def sites(self, state: VolatilityState, n: int, hyper: VolatilityHyper) -> dict[str, Array]:
        sites = (
            self._mixture.sites(state.components, n) if self._mixture else {"terms": state.terms}
        )
        return sites | (self._dynamics.sites(state.latent, n) if self._dynamics else {})

    def draw_prior(self, key: PRNGKeyArray, data: Data, hyper: VolatilityHyper) -> VolatilityState:
        first, second = jax.random.split(key)
        latent = self._dynamics.draw_prior(first, data.capacity) if self._dynamics else None
        if self._mixture:
            return VolatilityState(
                latent, self._mixture.draw_prior(second, data.capacity, hyper), None
            )
        return VolatilityState(
            latent, None, self._prior.terms_scale * jax.random.normal(second, (self.p + 1,))
        )

    def start(self, key: PRNGKeyArray, data: Data, hyper: VolatilityHyper) -> VolatilityState:
        (first, second), blur = jax.random.split(key), hyper.units.blurs(data)
        data = hyper.units.standardise(data)
        terms = self._mean.terms(self._mean.fit_without_breaks(data)[0])
        squares = self._mean.residuals(terms[None], data)[:, 0] ** 2 + blur
        latent = (
            self._dynamics.start(jax.random.normal(first, (3,)), squares, data)
            if self._dynamics
            else None
        )
        if not self._mixture:
            return VolatilityState(latent, None, terms)
        squares /= 1.0 if latent is None else jnp.exp(latent.path)
        local = jnp.exp(rough_path(squares, data.powers, jnp.zeros(())))
        return VolatilityState(latent, self._mixture.start(second, squares, local, data), None)

    def log_likelihood(
        self, state: VolatilityState, data: Data, hyper: VolatilityHyper
    ) -> Float[Array, " capacity"]:
        squares, logs = self._errors(state, data, hyper)
        logs += 0.0 if state.latent is None else state.latent.path
        return log_error_density(squares, logs, self._degrees(state)) - jnp.log(hyper.units.scale)

    def sweep(
        self,
        key: PRNGKeyArray,
        state: VolatilityState,
        data: Data,
        hyper: VolatilityHyper,
        step_sizes: Rates,
    ) -> tuple[VolatilityState, Rates]:
        keys = jax.random.split(key, 3)
        rates: Rates = {}
        standard, blur = hyper.units.standardise(data), hyper.units.blurs(data)
        latent, parts, terms = state
        if self._dynamics:
            squares, logs = self._errors(state, data, hyper)
            latent, rates = self._dynamics.update(
                keys[0], latent, squares * jnp.exp(-logs), data, step_sizes
            )
        if not self._mixture:
            terms = self._move_terms(keys[1], state._replace(latent=latent), standard, blur)
            return VolatilityState(latent, None, terms), rates
        if latent is not None:
            pull = level_likelihood(latent.process, latent.path, data.observed)
            parts, amount = self._mixture.shift(keys[2], parts, *pull, hyper)
            latent = latent._replace(path=latent.path + amount)
        persistent = jnp.zeros(data.capacity) if latent is None else latent.path
        parts, own = self._mixture.update(keys[1], parts, persistent, blur, standard, hyper)
        return VolatilityState(latent, parts, None), rates | own

    def move_gaps(
        self,
        key: PRNGKeyArray,
        state: VolatilityState,
        data: Data,
        hyper: VolatilityHyper,
        fresh: bool,
    ) -> tuple[VolatilityState, Float[Array, " capacity"]]:
        (rows, logs), standard = self._by_date(state, data), hyper.units.standardise(data)
        precisions = jnp.exp(-logs - (0.0 if state.latent is None else state.latent.path))
        if (degrees := self._degrees(state)) is not None:
            squares = self._errors(state, data, hyper)[0] * precisions
            unseen = data.missing & fresh
            precisions *= draw_scales(side_key(key), squares, data.powers, degrees, unseen)
        normals, weights = jax.random.normal(key, (data.capacity,)), data.powers * precisions
        drawn = draw_missing(
            normals, rows, weights, standard.y, data.missing, standard.presample, data.n
        )
        return state, hyper.units.location + hyper.units.scale * drawn

    def advance(
        self, key: PRNGKeyArray, state: VolatilityState, data: Data, hyper: VolatilityHyper
    ) -> tuple[VolatilityState, Scalar]:
        """The log variance comes from its own dynamics, and the state given the new observation."""
        t, uniforms, (latent, parts, terms) = data.n - 1, open_uniform(key, (2,)), state
        before, options = hyper.units.standardise(data)._replace(n=t), self._next(state, t)
        logs = options.log_variances
        if latent is not None:
            drawn = latent.process.simulate(to_normal(uniforms[:1]), latent.path[t - 1])[0]
            latent, logs = latent._replace(path=latent.path.at[t].set(drawn)), logs + drawn
        squares = (
            before.y[t] - options.terms @ jnp.append(1.0, before.latest)
        ) ** 2 + hyper.units.blur(data.y[t])
        fit = log_error_density(squares, logs, self._degrees(state)) - jnp.log(hyper.units.scale)
        joint = options.log_probabilities + data.temperature * fit
        if parts is not None:
            chosen = pick(uniforms[1], jax.nn.softmax(joint)).astype(jnp.int8)
            parts = parts._replace(path=parts.path.at[t].set(chosen))
        return VolatilityState(latent, parts, terms), logsumexp(joint)

    def describe(self, state: VolatilityState, data: Data, hyper: VolatilityHyper) -> Description:
        (latent, parts, terms), units = state, hyper.units
        persistent = jnp.zeros(data.capacity) if latent is None else latent.path
        named = self._dynamics.scalars(latent) if self._dynamics else {}
        if self._mixture is None:
            named["typical_volatility"] = units.scale * jnp.exp(latent.level / 2)
            volatility = OrderedDict(volatility=units.scale * jnp.exp(persistent / 2))
            return Description(
                self._constant_group(data, terms, units, named), OrderedDict(), volatility
            )

        # The split of the level between the two parts is weakly identified, so the transitory one
        # is reported as a factor whose geometric mean over the sample is one.
        centre = (data.observed * parts.log_variances[parts.path]).sum() / data.n
        parameters = self._report_mean(parts.coefficients.values, units)
        paths = OrderedDict(
            volatility=units.scale * jnp.exp((persistent + parts.log_variances[parts.path]) / 2)
        )
        if latent is None:
            parameters["variance"] = units.scale**2 * jnp.exp(parts.log_variances)
        else:
            parameters["transitory"] = jnp.exp((parts.log_variances - centre) / 2)
            paths["persistent"] = units.scale * jnp.exp((persistent + centre) / 2)
        paths["skewness"], paths["kurtosis"] = mixture_shape(
            parts, latent, self._mean, units.standardise(data)
        )
        active = membership(parts.path, data.observed, self.max_regimes).any(axis=1)
        group = Group(parts.path, active, parameters, jnp.exp(parts.law.log_transition))
        return Description(
            OrderedDict(state=group),
            OrderedDict(named | self._mixture.chain.scalars(parts.law)),
            paths,
        )

    def forecast(
        self,
        key: PRNGKeyArray,
        state: VolatilityState,
        data: Data,
        hyper: VolatilityHyper,
        horizon: int,
    ) -> Future:
        uniforms, options, degrees = (
            open_uniform(key, (4, horizon)),
            self._next(state, data.n),
            self._degrees(state),
        )
        path = simulate_path(uniforms[2], options.log_probabilities, options.log_transition)
        logs = options.log_variances[path]
        if state.latent is not None:
            logs += state.latent.process.simulate(
                to_normal(uniforms[3]), state.latent.path[data.n - 1]
            )

        def step(lags: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            mean = row[0] @ jnp.append(1.0, lags)
            return push(mean + row[1], lags), mean

        errors = jnp.exp(logs / 2) * unit_errors(uniforms[:2], degrees)
        means = lax.scan(step, hyper.units.standardise(data).latest, (options.terms[path], errors))[
            1
        ]
        return hyper.units.future(means + errors, means, jnp.exp(logs), degrees)

    def _degrees(self, state: VolatilityState) -> Scalar | None:
        return self._dynamics.degrees(state.latent) if self._dynamics else None

    def _next(self, state: VolatilityState, t: Array) -> _Next:
        if (parts := state.components) is None:
            return _Next(state.terms[None], jnp.zeros(1), jnp.zeros(1), jnp.zeros((1, 1)))
        moves = parts.law.log_transition
        return _Next(
            parts.coefficients.values, parts.log_variances, moves[parts.path[t - 1]], moves
        )

    def _errors(
        self, state: VolatilityState, data: Data, hyper: VolatilityHyper
    ) -> tuple[Array, Array]:
        """Each date's squared error, and the log variance of its state."""
        rows, logs = self._by_date(state, data)
        errors = self._mean.unexplained(rows, hyper.units.standardise(data))
        return errors**2 + hyper.units.blurs(data), logs

    def _by_date(self, state: VolatilityState, data: Data) -> tuple[Array, Array]:
        """The terms and the log variance of each date's state."""
        options, parts = self._next(state, data.n), state.components
        path = jnp.zeros(data.capacity, jnp.int8) if parts is None else parts.path
        return options.terms[path], options.log_variances[path]

    def _move_terms(
        self, key: PRNGKeyArray, state: VolatilityState, data: Data, blur: Array
    ) -> Array:
        """The constant mean's terms, whose posterior is too near normal to need tuning."""
        regressors, degrees, ridge = (
            self._mean.regressors(data),
            self._degrees(state),
            self._prior.terms_scale**-2,
        )
        inverse = jnp.exp(-state.latent.path)
        metric = (
            regressors[:, :, None] * (regressors * (data.powers * inverse)[:, None])[:, None, :]
        ).sum(axis=0)

        def geometry(terms: Array) -> Geometry:
            errors = data.y - (regressors * terms[None, :]).sum(axis=1)
            ratio = (errors**2 + blur) * inverse
            if degrees is None:
                cost, weights = ratio, inverse
            else:
                cost, weights = (
                    (degrees + 1) * jnp.log(1 + ratio / (degrees - 2)),
                    inverse * (degrees + 1) / (degrees - 2 + ratio),
                )
            return Geometry(
                -((data.powers * cost).sum() + ridge * (terms**2).sum()) / 2,
                (regressors * (data.powers * weights * errors)[:, None]).sum(axis=0)
                - ridge * terms,
                metric + ridge * jnp.eye(len(terms)),
            )

        return manifold_mala(key, state.terms, geometry, 1.2 * (self.p + 1) ** (-1 / 6))[0]
