"""The program, sweep and predictive of the switching VAR.

Missing values are part of the state. So that tempering keeps every draw conjugate, their prior is
taken to be standard normal about their stand-ins, and the likelihood is divided by that density.
"""

import math
from collections import OrderedDict, defaultdict
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import erfc, logsumexp
from jaxtyping import Array, PRNGKeyArray

from jaxregimes.kernels.numerics.linalg import cholesky
from jaxregimes.kernels.numerics.small import pick, product, select, vector_matrix
from jaxregimes.kernels.numerics.splitmix import quick_key
from jaxregimes.kernels.numerics.variates import open_uniform, to_normal, uniform_blocks
from jaxregimes.kernels.prediction.chain_pair import predict_states, summed_chains
from jaxregimes.kernels.vector.cells import draw_absent
from jaxregimes.kernels.vector.regression import covariance_factor, draw_root, log_density
from jaxregimes.models.parts.layout import NO_CHAIN
from jaxregimes.models.parts.recurrent import Recurrent
from jaxregimes.models.parts.regimes import constant_group
from jaxregimes.models.vector.panel import absent, labels, stand_ins, with_row
from jaxregimes.models.vector.var import parameters, sweep
from jaxregimes.models.vector.var.prior import VARHyper, VARPrior, var_hyper
from jaxregimes.models.vector.var.state import Owners, VARState, states_of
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

_LOG_TWO_PI = math.log(2 * math.pi)


@dataclass(frozen=True)
class VectorAutoregression(Model):
    recurrent: Recurrent
    owners: Owners
    p: int
    columns: tuple[str, ...]
    prior: VARPrior

    several = True

    @property
    def lags(self) -> int:
        return self.p

    @property
    def min_observations(self) -> int:
        return 2 * self.p + 10

    @property
    def response_group(self) -> str:
        drivers = (self.owners.lags, self.owners.covariance, 0)
        return self.owners.groups[next(owner for owner in drivers if owner != NO_CHAIN)]

    def responses(self, named: dict[str, np.ndarray], steps: int, orthogonal: bool) -> np.ndarray:
        return parameters.responses(named, labels(self.columns), self.p, steps, orthogonal)

    def hyperparameters(self, y: Any = None, exog: Any = None) -> VARHyper:
        chain = self.recurrent.hyperparameters()
        return var_hyper(self.prior, y, len(self.columns), self.p, chain)

    def program(self, y: Array | None = None, n: int = 100, hyper: Hyper = None) -> None:
        from jaxregimes.distributions.vector_series import VectorSeries

        n, hyper = program_inputs(self, y, n, hyper)
        owners, units = self.owners, hyper.units
        paths = [self.recurrent.chain.program(name, hyper.chain, n) for name in owners.groups]

        def by_date(name: str, law: Any, owner: int) -> Array:
            values = numpyro.sample(name, law.expand([self._count(owner)]).to_event(1))
            return values[jnp.broadcast_to(states_of(owner, paths), n)]

        law = dist.Normal(hyper.means[0], hyper.scales[0]).to_event(1)
        intercepts = by_date("intercepts", law, owners.intercepts)
        lags = jnp.zeros((n, 0, len(units.scales)))
        if self.p:
            law = dist.Normal(hyper.means[1:], hyper.scales[1:]).to_event(2)
            lags = by_date("lags", law, owners.lags)
        law = dist.Wishart(hyper.degrees, rate_matrix=hyper.scatter)
        precisions = by_date("precisions", law, owners.covariance)
        errors = dist.MultivariateNormal(intercepts, precision_matrix=precisions).to_event(1)
        series, presample = None if y is None else jnp.asarray(y, float), jnp.zeros(lags.shape[1])
        if series is not None:
            presample, series = units.standard(series[: self.p])[::-1].ravel(), series[self.p :]
        law = VectorSeries(units.locations[None], units.scales, presample, lags, errors)
        numpyro.sample("y", law, obs=series)

    def sites(self, state: VARState, n: int, hyper: VARHyper) -> dict[str, Array]:
        sites = {"intercepts": state.intercepts, "precisions": state.roots @ state.roots.mT}
        for chain, name in enumerate(self.owners.groups):
            sites |= self.recurrent.sites(name, select(state.laws, chain), state.paths[chain, :n])
        return sites | ({"lags": state.lags} if self.p else {})

    def draw_prior(self, key: PRNGKeyArray, data: Data, hyper: VARHyper) -> VARState:
        (chain_key, root_key, key), owners = jax.random.split(quick_key(key), 3), self.owners
        guesses, columns = stand_ins(data), data.y.shape[1]
        shapes = (self._count(owners.intercepts), columns), (self._count(owners.lags),)
        blocks = uniform_blocks(key, shapes[0], shapes[1] + hyper.means[1:].shape, guesses.shape)
        for_intercepts, for_lags, for_gaps = map(to_normal, blocks)
        chains = jax.vmap(lambda key: self.recurrent.draw_prior(key, hyper.chain, data.capacity))
        root_keys = jax.random.split(root_key, self._count(owners.covariance))
        return VARState(
            *chains(jax.random.split(chain_key, len(owners.groups))),
            hyper.means[:1] + hyper.scales[:1] * for_intercepts,
            hyper.means[None, 1:] + hyper.scales[None, 1:] * for_lags,
            jax.vmap(draw_root, (0, None, None))(root_keys, hyper.degrees, hyper.scatter),
            guesses + hyper.units.scales[None] * for_gaps,
        )

    def start(self, key: PRNGKeyArray, data: Data, hyper: VARHyper) -> VARState:
        """At the prior's mean, with regimes by the errors' size or else by their sum."""
        owners, expected = self.owners, hyper.scatter / self.prior.extra_degrees
        root = covariance_factor(cholesky(expected).T).T
        state = VARState(
            None,
            jnp.zeros((len(owners.groups), data.capacity), jnp.int8),
            jnp.tile(hyper.means[:1], (self._count(owners.intercepts), 1)),
            jnp.tile(hyper.means[None, 1:], (self._count(owners.lags), 1, 1)),
            jnp.tile(root[None], (self._count(owners.covariance), 1, 1)),
            stand_ins(data),
        )
        errors = state.errors(owners, state.paths, state.sample(data, hyper))
        sizes = jnp.log(((errors @ root) ** 2).sum(axis=1) + 0.1)
        of_covariance = jnp.arange(len(owners.groups)) == owners.covariance
        heights = jnp.where(of_covariance[:, None], sizes[None], errors.sum(axis=1)[None])
        laws, paths = jax.vmap(self.recurrent.start, (0, 0, None, None))(
            jax.random.split(key, len(heights)), heights, data.n, hyper.chain
        )
        return state._replace(laws=laws, paths=paths)

    def log_likelihood(self, state: VARState, data: Data, hyper: VARHyper) -> Array:
        sample = state.sample(data, hyper)
        squares = (sample.y - hyper.units.standard(data.y)) ** 2
        stand_in = jnp.where(absent(data), -(squares + _LOG_TWO_PI) / 2, 0.0).sum(axis=1)
        fit = state.log_densities(self.owners, state.paths, sample)
        return fit - stand_in - hyper.units.log_volume(data)

    def sweep(
        self, key: PRNGKeyArray, state: VARState, data: Data, hyper: VARHyper, step_sizes: Rates
    ) -> tuple[VARState, Rates]:
        """Gibbs draws of missing values, coefficients, covariances, and the chains in turn."""
        gap_key, mean_key, covariance_key, chain_key = jax.random.split(quick_key(key), 4)
        if data.cells is not None:
            state = sweep.move_missing(gap_key, state, self.owners, data, hyper)
        given = (self.owners, sample := state.sample(data, hyper), data, hyper)
        state = sweep.move_coefficients(mean_key, state, *given)
        state = sweep.move_covariances(covariance_key, state, *given)
        laws, paths = [], list(state.paths)
        for chain, (law_key, path_key) in enumerate(jax.random.split(chain_key, (len(paths), 2))):
            law = select(state.laws, chain)
            laws.append(
                self.recurrent.chain.update(law_key, law, paths[chain], data.n, hyper.chain)
            )

            def in_state(own: Array, chain: int = chain) -> Array:
                states = [*paths[:chain], own[None], *paths[chain + 1 :]]
                return state.log_densities(self.owners, states, sample)

            table = jax.vmap(in_state, out_axes=1)(jnp.arange(self.recurrent.states))
            paths[chain] = self.recurrent.draw_path(path_key, laws[-1], table, data)
        stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *laws)
        return state._replace(laws=stacked, paths=jnp.stack(paths)), {}

    def advance(
        self, key: PRNGKeyArray, state: VARState, data: Data, hyper: VARHyper
    ) -> tuple[VARState, Scalar]:
        """The new states, and any missing values, are drawn given the values that came."""
        t, power, units, chains = data.n - 1, data.temperature, hyper.units, len(state.paths)
        for_states, for_gaps = uniform_blocks(key, (), data.y.shape[1:])
        cells = jnp.indices((self.recurrent.states,) * chains).reshape(chains, -1)
        value, lacking = units.standard(data.y[t][None]), absent(data)[t]
        errors = value - state.means(self.owners, cells, state.sample(data, hyper).lags[t][None])
        roots = state.roots[states_of(self.owners.covariance, cells)]
        fit = log_density(errors, roots) - units.log_volume(data)[t]
        joint = tempered(fit + lacking.sum() * _LOG_TWO_PI / 2, power)
        for chain, own in enumerate(cells):
            law = select(state.laws, chain)
            joint += self.recurrent.log_next(law, state.paths[chain], t)[own]

        def fill(error: Array, root: Array) -> tuple[Array, Scalar]:
            precision = power * product(root, root.T)
            anchored = precision + (1 - power) * jnp.eye(len(root))
            slope = -vector_matrix(error, precision)
            return draw_absent(to_normal(for_gaps), lacking, slope, anchored)

        steps = jnp.zeros((len(joint), len(lacking)))
        if data.cells is not None:
            each = (jnp.broadcast_to(x, (len(joint), *x.shape[1:])) for x in (errors, roots))
            steps, gains = jax.vmap(fill)(*each)
            joint += gains
        chosen = pick(for_states, jax.nn.softmax(joint))
        return state._replace(
            paths=state.paths.at[:, t].set(cells[:, chosen].astype(jnp.int8)),
            filled=with_row(state.filled, data, t, units.raw(value + steps[chosen][None])[0]),
        ), logsumexp(joint)

    def describe(self, state: VARState, data: Data, hyper: VARHyper) -> Description:
        owners, owned = self.owners, defaultdict(dict)  # type: ignore[var-annotated]
        parts = parameters.named_parts(state, hyper.units, labels(self.columns))
        for owner, part in zip(
            (owners.intercepts, owners.lags, owners.covariance), parts, strict=True
        ):
            owned[owner] |= part
        found = Description(OrderedDict(), OrderedDict(), OrderedDict())
        for chain, name in enumerate(owners.groups):
            law = select(state.laws, chain)
            found.groups[name] = self.recurrent.group(law, state.paths[chain], data, owned[chain])
            found.scalars.update(self.recurrent.scalars(name, law))
        if owned[NO_CHAIN]:
            found.groups[CONSTANT] = constant_group(data, OrderedDict(owned[NO_CHAIN]))
        return found

    def one_step(
        self, key: PRNGKeyArray, state: VARState, data: Data, hyper: VARHyper
    ) -> Prediction:
        """The first and last chains are summed out. The tails are of each column alone."""
        sample, chains = state.sample(data, hyper), summed_chains(len(state.paths))
        cells = jnp.indices((self.recurrent.states,) * len(chains)).reshape(len(chains), -1)
        factors = jax.vmap(covariance_factor)(state.roots)

        def states_in(cell: Array) -> list[Array]:
            own = dict(zip(chains, cell, strict=True))
            return [own.get(chain, path) for chain, path in enumerate(state.paths)]

        def in_cell(cell: Array) -> tuple[Array, Array, Array]:
            states = states_in(cell[:, None])
            errors = state.errors(self.owners, states, sample)
            variances = (factors**2).sum(axis=2)[states_of(self.owners.covariance, states)]
            logs = state.log_densities(self.owners, states, sample)
            return logs, errors, errors / jnp.sqrt(2 * variances)

        logs, errors, z = jax.vmap(in_cell, 1, 1)(cells)
        laws = [select(state.laws, chain) for chain in chains]
        initials, moves = [law.log_initial for law in laws], [law.log_transition for law in laws]
        weights = predict_states(initials, moves, logs, data.n)
        for_cells, for_errors = uniform_blocks(quick_key(key), (data.capacity,), data.y.shape)
        states = states_in(cells[:, jax.vmap(pick)(for_cells, weights)])
        noise = factors[states_of(self.owners.covariance, states)] * to_normal(for_errors)[:, None]
        averages = (sample.y[:, None] - errors, erfc(-z) / 2, erfc(z) / 2)
        mean, below, above = ((weights[:, :, None] * part).sum(axis=1) for part in averages)
        replicate = state.means(self.owners, states, sample.lags[:-1]) + noise.sum(axis=2)
        density = logsumexp(logs + jnp.log(weights), axis=1)
        return hyper.units.prediction(Prediction(density, mean, below, above, replicate), data)

    def forecast(
        self, key: PRNGKeyArray, state: VARState, data: Data, hyper: VARHyper, horizon: int
    ) -> Future:
        """Each date is normal given the future regimes, with earlier errors integrated out."""
        (path_key, error_key), columns = jax.random.split(quick_key(key)), data.y.shape[1]
        uniforms = open_uniform(path_key, (len(state.paths), horizon))
        ahead = jax.vmap(self.recurrent.future)(uniforms, state.laws, state.paths[:, data.n - 1])
        factors, latest = jax.vmap(covariance_factor)(state.roots), state.sample(data, hyper).lags

        def step(carry: tuple[Array, ...], row: tuple[Array, Array]) -> tuple[tuple, tuple]:
            (drawn, expected, spread), (states, normals) = carry, (row[0][:, None], row[1])
            factor = factors[states_of(self.owners.covariance, states)[0]]
            lags, size = state.lags[states_of(self.owners.lags, states)[0]], len(drawn)
            value, mean = state.means(self.owners, states, jnp.stack([drawn, expected]))
            value += vector_matrix(normals, factor.T)
            shared = product(spread, lags)
            covariance = product(lags.T, shared) + product(factor, factor.T)
            spread = jnp.block([[covariance, shared.T], [shared, spread]])[:size, :size]
            onward = (jnp.append(value, drawn)[:size], jnp.append(mean, expected)[:size], spread)
            return onward, (value, mean, cholesky(covariance))

        start = (latest[data.n], latest[data.n], jnp.zeros((self.p * columns,) * 2))
        normals = to_normal(open_uniform(error_key, (horizon, columns)))
        return hyper.units.future(*lax.scan(step, start, (ahead.T, normals))[1])

    def _count(self, owner: int) -> int:
        return 1 if owner == NO_CHAIN else self.recurrent.states
