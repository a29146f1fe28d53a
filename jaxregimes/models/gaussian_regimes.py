"""The likelihood, path moves and predictive of any ARMA whose parameters follow chains, and whose
errors are normal, or normal given a random scale."""

from abc import abstractmethod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax.scipy.special import logsumexp
from jaxtyping import Array, Bool, Float, Int, Int8, PRNGKeyArray

from jaxregimes.distributions.arma import ARMASeries
from jaxregimes.distributions.volatility import unit_errors
from jaxregimes.kernels import coupled_chains, student_t
from jaxregimes.kernels.arma_errors import latest_errors
from jaxregimes.kernels.arma_forecast import arma_future
from jaxregimes.kernels.arma_gaps import draw_missing
from jaxregimes.kernels.chain_path import simulate_path
from jaxregimes.kernels.forward_backward import sample_path
from jaxregimes.kernels.klaassen import Aftermath, ARMAEmissions, klaassen_move
from jaxregimes.kernels.small import on_date, pick
from jaxregimes.kernels.variates import open_uniform, to_normal
from jaxregimes.models.arma_coefficients import MeanEquation, along
from jaxregimes.models.layout import Layout
from jaxregimes.models.regimes import Regimes, standardise
from jaxregimes.protocol import Data, Future, Hyper, Model, Rates, Scalar, State, side_key


class GaussianRegimes(Model):
    """States must have a field `paths`, and hyper the fields `location` and `scale`."""

    coupling: int = 0  # for how many dates a change in the first chain affects the second

    @property
    @abstractmethod
    def _mean(self) -> MeanEquation: ...

    @abstractmethod
    def _regimes(self, state: State) -> Regimes: ...

    @property
    def _layout(self) -> Layout:
        return Layout.joint(self._mean.size)

    @property
    def lags(self) -> int:
        return self._mean.p

    @property
    def min_observations(self) -> int:
        return self.lags + self._mean.size + 4

    def log_likelihood(self, state: State, data: Data, hyper: Hyper) -> Float[Array, " capacity"]:
        regimes = self._regimes(state)
        errors = self._errors(regimes, standardise(data, hyper))
        return regimes.log_density(errors, self._log_precisions(regimes)) - jnp.log(hyper.scale)

    def move_gaps(
        self, key: PRNGKeyArray, state: State, data: Data, hyper: Hyper, fresh: bool
    ) -> tuple[State, Float[Array, " capacity"]]:
        data, regimes = standardise(data, hyper), self._regimes(state)
        data = self._with_scales(side_key(key), regimes, data, data.missing & fresh)
        drawn = draw_missing(
            jax.random.normal(key, (data.capacity,)),
            self._mean.without_exog(self._rows(regimes), data.exog_from(0, data.capacity)),
            data.weights / regimes.variances[self._layout.variance_path(regimes.paths)],
            data.y,
            data.missing,
            data.presample,
            data.n,
        )
        return state, hyper.location + hyper.scale * drawn

    def advance(
        self, key: PRNGKeyArray, state: State, data: Data, hyper: Hyper
    ) -> tuple[State, Scalar]:
        """Draws the new states of the first and last chains given the new observation, so that the
        weight is its predictive. Those of any other chains come from the prior."""
        data, t, regimes = standardise(data, hyper), data.n - 1, self._regimes(state)
        before, (chains, states) = data._replace(n=t), regimes.log_initial.shape
        exog, previous = data.exog_from(t, 1), regimes.paths[:, t - 1]

        def log_next(chain: int, recent: Array | None = None) -> Array:
            moves = regimes.log_moves(chain, exog, recent)[..., previous[chain], :]
            return jnp.where(t > 0, moves.reshape(-1, states), regimes.log_initial[chain][None])

        cells = list(jnp.indices((states,) * min(chains, 2)).reshape(min(chains, 2), -1))
        prior = log_next(0)[0]
        if chains > 1:
            recent = jax.vmap(lambda new: self._recent_after(regimes, t, new[None]))(
                jnp.arange(states)
            )
            onward = log_next(chains - 1, None if recent is None else recent[:, 0])
            prior = (prior[:, None] + onward).ravel()
        for chain in range(1, chains - 1):
            uniform = jax.random.uniform(jax.random.fold_in(side_key(key), chain))
            cells.insert(chain, jnp.full_like(cells[0], pick(uniform, jnp.exp(log_next(chain)[0]))))

        options = regimes._replace(paths=jnp.stack(cells))
        earlier = latest_errors(self._errors(regimes, before), t, self._mean.q)
        memory = jnp.concatenate([jnp.ones(1), before.latest, earlier])
        errors = data.y[t] - self._mean.without_exog(self._rows(options), exog) @ memory
        fit = regimes.log_density(errors, self._log_precisions(options)) - jnp.log(hyper.scale)
        joint = prior + jnp.where(data.temperature > 0, data.temperature * fit, 0.0)
        log_weight = logsumexp(joint)
        chosen = options.paths[:, pick(jax.random.uniform(key), jnp.exp(joint - log_weight))]
        return state._replace(paths=state.paths.at[:, t].set(chosen.astype(jnp.int8))), log_weight

    def forecast(
        self, key: PRNGKeyArray, state: State, data: Data, hyper: Hyper, horizon: int
    ) -> Future:
        data, regimes = standardise(data, hyper), self._regimes(state)
        exog, degrees = data.exog_from(data.n, horizon), regimes.degrees
        uniforms = open_uniform(key, (1 + len(regimes.paths) + (degrees is not None), horizon))
        paths: list[Array] = []
        for chain, last in enumerate(regimes.paths[:, data.n - 1]):
            recent = self._recent_after(regimes, data.n, paths[0]) if paths else None
            moves = regimes.log_moves(chain, exog, recent)
            paths.append(simulate_path(uniforms[1 + chain], on_date(moves, 0)[last], moves))
        future = regimes._replace(paths=jnp.stack(paths))
        variances = regimes.variances[self._layout.variance_path(future.paths)]
        shocks = (
            to_normal(uniforms[0])
            if degrees is None
            else unit_errors(jnp.stack([uniforms[0], uniforms[-1]]), degrees)
        )
        draws, mean, variance = arma_future(
            shocks,
            self._mean.without_exog(self._rows(future), exog),
            variances,
            data.latest,
            latest_errors(self._errors(regimes, data), data.n, self._mean.q),
        )
        if degrees is not None:  # sums of t errors are not t, so the earlier ones stay simulated
            mean = draws - jnp.sqrt(variances) * shocks
            variance = variances * (degrees - 2) / degrees
        return Future(
            hyper.location + hyper.scale * draws,
            hyper.location + hyper.scale * mean,
            hyper.scale * jnp.sqrt(variance),
            None if degrees is None else jnp.full(horizon, degrees),
        )

    def _observe(
        self,
        y: Float[Array, " dates"] | None,
        regimes: tuple[Float[Array, "states size"], Float[Array, " states"]],
        paths: list[Array],
        hyper: Hyper,
        exog: Float[Array, "length columns"] | None = None,
        degrees: Scalar | None = None,
    ) -> None:
        """The end of the program: each date's parameters in the data's units, and the series."""
        mean, p, layout, stacked = self._mean, self._mean.p, self._layout, jnp.stack(paths)
        units = hyper.exog if mean.exog else None
        rows = along(regimes[0], layout.term_paths(stacked))
        named = mean.report(rows, hyper.location, hyper.scale, units)
        terms = jnp.stack([numpyro.deterministic(name, named[name]) for name in mean.names], 1)
        terms = terms if exog is None else mean.without_exog(terms, exog)
        variance = hyper.scale**2 * regimes[1][layout.variance_path(stacked)]
        scale = numpyro.deterministic("variance", variance) ** 0.5
        series: Any = None if y is None else jnp.asarray(y, float)
        presample = jnp.full(p, hyper.location) if series is None else series[:p]
        ar, ma = terms[:, 1 : p + 1], terms[:, p + 1 :]
        law = ARMASeries(presample, terms[:, 0], ar, ma, scale, degrees)
        numpyro.sample("y", law, obs=None if series is None else series[p:])

    def _rows(self, regimes: Regimes) -> Float[Array, "dates size"]:
        return along(regimes.terms, self._layout.term_paths(regimes.paths))

    def _log_precisions(self, regimes: Regimes) -> Float[Array, " dates"]:
        return regimes.log_precisions[self._layout.variance_path(regimes.paths)]

    def _errors(self, regimes: Regimes, data: Data) -> Float[Array, " capacity"]:
        return self._mean.errors(self._rows(regimes), data)

    def _squares(self, regimes: Regimes, data: Data) -> Float[Array, " capacity"]:
        """The standardised errors, squared."""
        return self._errors(regimes, data) ** 2 * jnp.exp(self._log_precisions(regimes))

    def _with_scales(
        self, key: PRNGKeyArray, regimes: Regimes, data: Data, unseen: Array | bool = False
    ) -> Data:
        """Valid until something moves with the scales integrated out."""
        if regimes.degrees is None:
            return data
        squares = self._squares(regimes, data)
        return data._replace(
            scales=student_t.draw_scales(key, squares, data.powers, regimes.degrees, unseen)
        )

    def _recent(self, regimes: Regimes) -> Bool[Array, " capacity"] | None:
        if not self.coupling:
            return None
        return coupled_chains.recently_changed(regimes.paths[0], self.coupling)

    def _recent_after(
        self, regimes: Regimes, n: Array, later: Int[Array, " dates"]
    ) -> Bool[Array, " dates"] | None:
        """The same for later states of the first chain, which follow its first `n`."""
        if not self.coupling:
            return None
        earlier = regimes.paths[0, jnp.maximum(n - self.coupling + jnp.arange(self.coupling), 0)]
        joined = jnp.concatenate([earlier, later])
        return coupled_chains.recently_changed(joined, self.coupling)[self.coupling :]

    def _aftermath(self, regimes: Regimes) -> Aftermath | None:
        """How the second chain's prior depends on the first one's path."""
        if regimes.stays is None:
            return None
        gains = coupled_chains.gains(regimes.stays, regimes.log_transition[1], regimes.paths[1])
        return Aftermath(gains, self.coupling)

    def _emissions(self, regimes: Regimes, data: Data, chain: int = 0) -> ARMAEmissions:
        """Each date's likelihood in each state of a chain, given the other chains."""
        mean, owned = self._mean, np.array(self._layout.term_owners) == chain
        residuals = mean.residuals(regimes.terms * owned[None], data)
        ma = regimes.terms[:, mean.width :]
        if not owned.all():
            rows = self._rows(regimes)
            residuals += (mean.unexplained(rows * ~owned[None], data) - data.y)[:, None]
            if not owned[mean.width :].all():
                ma = jnp.where(
                    owned[None, None, mean.width :], ma[None], rows[:, None, mean.width :]
                )
        logs = regimes.log_precisions[None, :]
        if self._layout.variance_owner != chain:
            logs = self._log_precisions(regimes)[:, None]
        weights, powers = data.weights[:, None], data.powers[:, None]
        return ARMAEmissions(residuals, ma, weights * jnp.exp(logs), powers * logs / 2)

    def _move_path(
        self, key: PRNGKeyArray, regimes: Regimes, data: Data, chain: int = 0
    ) -> tuple[Int8[Array, "chains capacity"], Rates]:
        """An exact draw if each date's likelihood needs its own state alone, with any Student-t
        scales integrated out, and otherwise Klaassen's block move."""
        moves = regimes.log_moves(chain, data.exog_from(0, data.capacity), self._recent(regimes))
        law, rates, logs = (regimes.log_initial[chain], moves), {}, regimes.log_precisions[None]
        aftermath = self._aftermath(regimes) if chain == 0 else None
        if chain in self._layout.blocks and (self._mean.q or aftermath):
            emissions = self._emissions(
                regimes, self._with_scales(side_key(key), regimes, data), chain
            )
            if not self._mean.q:
                emissions = emissions._replace(ma=jnp.zeros((logs.size, 1)))
            path, rates["path_blocks"] = klaassen_move(
                key, regimes.paths[chain], *law, emissions, data.n, aftermath=aftermath
            )
        else:
            if chain in self._layout.blocks:
                errors = self._emissions(regimes, data, chain).residuals
            else:
                errors = self._errors(regimes, data)[:, None]
            if self._layout.variance_owner != chain:
                logs = self._log_precisions(regimes)[:, None]
            table = data.powers[:, None] * regimes.log_density(errors, logs)
            path = sample_path(key, *law, table, data.n)
        return regimes.paths.at[chain].set(path.astype(jnp.int8)), rates
