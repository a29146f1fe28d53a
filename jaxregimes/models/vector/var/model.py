"""The program and the sweep of the switching VAR.

Missing values are part of the state. So that tempering keeps every draw conjugate, their prior is
taken to be standard normal about their stand-ins, and the likelihood is divided by that density.
"""

from collections import OrderedDict, defaultdict
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxregimes.distributions.formulas import log_normal_density
from jaxregimes.errors import InputError
from jaxregimes.kernels.numerics.linalg import cholesky
from jaxregimes.kernels.numerics.small import select
from jaxregimes.kernels.numerics.splitmix import quick_key
from jaxregimes.kernels.numerics.variates import open_uniform, to_normal, uniform_blocks
from jaxregimes.kernels.regression.student_t import draw_scales
from jaxregimes.kernels.vector.offsets import draw_vector_offsets
from jaxregimes.kernels.vector.regression import covariance_factor, draw_root
from jaxregimes.models.core.blocks import move_chain
from jaxregimes.models.core.draw import Draw
from jaxregimes.models.core.filtering import chain_filter
from jaxregimes.models.core.model import ChainModel
from jaxregimes.models.core.paths import Chains
from jaxregimes.models.parts.covariates import Covariates, term_names
from jaxregimes.models.parts.error_laws import ErrorLaw
from jaxregimes.models.parts.layout import NO_CHAIN
from jaxregimes.models.parts.recurrent import Recurrent
from jaxregimes.models.parts.regimes import constant_group
from jaxregimes.models.vector import panel
from jaxregimes.models.vector.var import parameters, sweep
from jaxregimes.models.vector.var.emission import VAREmission
from jaxregimes.models.vector.var.prior import VARHyper, VARPrior, var_hyper
from jaxregimes.models.vector.var.splits import split_chain
from jaxregimes.models.vector.var.state import Owners, VARState, states_of
from jaxregimes.protocol import (
    CONSTANT,
    Data,
    Description,
    Filter,
    Hyper,
    Rates,
    Scalar,
    program_inputs,
    side_key,
)
from jaxregimes.runtime.lazy import lazy

numpyro = lazy("numpyro")
dist = lazy("numpyro.distributions")

_OWN_NAMES = r"intercept|variance|correlation|slope|season(_size)?|ar\d+"


@dataclass(frozen=True)
class VectorAutoregression(ChainModel):
    recurrent: Recurrent
    owners: Owners
    p: int
    columns: tuple[str, ...]
    covariates: Covariates
    error_law: ErrorLaw
    prior: VARPrior

    several = True

    @property
    def lags(self) -> int:
        return self.p

    @property
    def min_observations(self) -> int:
        return 2 * self.p + 10 + len(self.exog_names)

    @property
    def exog_names(self) -> tuple[str, ...]:
        return self.covariates.names

    @property
    def filter(self) -> Filter | None:
        return chain_filter(self, [self.recurrent.states] * len(self.owners.groups))

    @property
    def response_group(self) -> str:
        drivers = (self.owners.lags, self.owners.covariance, 0)
        return self.owners.groups[next(owner for owner in drivers if owner != NO_CHAIN)]

    def responses(self, named: dict[str, np.ndarray], steps: int, orthogonal: bool) -> np.ndarray:
        return parameters.responses(named, panel.labels(self.columns), self.p, steps, orthogonal)

    def hyperparameters(self, y: Any = None, exog: Any = None) -> VARHyper:
        sizes = len(self.columns), self.p, len(self.exog_names)
        if y is not None and exog is None and self.exog_names:
            raise InputError(f"Give exog, with the columns {list(self.exog_names)} in order.")
        return var_hyper(self.prior, y, exog, *sizes, self.recurrent.hyperparameters())

    def program(
        self, y: Array | None = None, n: int = 100, hyper: Hyper = None, exog: Any = None
    ) -> None:
        from jaxregimes.distributions.vector_series import VectorSeries

        n, hyper = program_inputs(self, y, n, hyper, exog)
        owners, units, exog = self.owners, hyper.units, self.covariates.program_rows(exog, n)
        paths = [self.recurrent.chain.program(name, hyper.chain, n) for name in owners.groups]
        means, scales = self._by_part(hyper.means), self._by_part(hyper.scales)

        def by_date(name: str, law: Any, owner: int) -> Array:
            values = numpyro.sample(name, law.expand([self._count(owner)]).to_event(1))
            return values[states_of(owner, paths)]

        law = dist.Normal(means[0][0], scales[0][0]).to_event(1)
        centres = by_date("intercepts", law, owners.intercepts)
        lags = jnp.zeros((n, 0, len(units.scales)))
        if self.p:
            lags = by_date("lags", dist.Normal(means[1], scales[1]).to_event(2), owners.lags)
        if exog is not None:
            slopes = by_date("slopes", dist.Normal(means[2], scales[2]).to_event(2), owners.slopes)
            centres += (hyper.exog.standard(exog)[:, :, None] * slopes).sum(axis=1)
        law = dist.Wishart(hyper.degrees, rate_matrix=hyper.scatter)
        precisions = by_date("precisions", law, owners.covariance)
        errors = dist.MultivariateNormal(centres, precision_matrix=precisions)
        if (degrees := self.error_law.program()) is not None:
            factors = errors.scale_tril * jnp.sqrt((degrees - 2) / degrees)
            errors = dist.MultivariateStudentT(jnp.full(n, degrees), centres, factors)
        series, presample = None if y is None else jnp.asarray(y, float), jnp.zeros(lags.shape[1])
        if series is not None:
            presample, series = units.standard(series[: self.p])[::-1].ravel(), series[self.p :]
        law = VectorSeries(units.locations[None], units.scales, presample, lags, errors.to_event(1))
        numpyro.sample("y", law, obs=series)

    def sites(self, state: VARState, n: int, hyper: VARHyper) -> dict[str, Array]:
        sites = {"intercepts": state.intercepts, "precisions": state.roots @ state.roots.mT}
        for chain, name in enumerate(self.owners.groups):
            sites |= self.recurrent.sites(name, select(state.laws, chain), state.paths[chain, :n])
        sites |= {"lags": state.lags} if self.p else {}
        sites |= {} if state.slopes is None else {"slopes": state.slopes}
        return sites | self.error_law.sites(state.degrees)

    def unpack(self, state: VARState, data: Data, hyper: VARHyper, horizon: int = 0) -> Draw:
        standard = self._standard(state, data, hyper)
        logs = log_normal_density(standard.y - hyper.units.standard(data.y), jnp.ones(()))
        anchors = jnp.where(panel.absent(data), logs, 0.0).sum(axis=1)
        chains = Chains(state.paths, state.laws.log_initial, state.laws.log_transition)
        return Draw(chains, VAREmission(self.owners, state, anchors), standard, *hyper.units)

    def draw_prior(self, key: PRNGKeyArray, data: Data, hyper: VARHyper) -> VARState:
        chain_key, degrees_key, gap_key, key = jax.random.split(quick_key(key), 4)
        chains = jax.vmap(lambda key: self.recurrent.draw_prior(key, hyper.chain, data.capacity))
        laws, paths = chains(jax.random.split(chain_key, len(self.owners.groups)))
        filled = panel.stand_ins(data)
        filled += hyper.units.scales[None] * to_normal(open_uniform(gap_key, filled.shape))
        return self._draw_regimes(key, hyper)._replace(
            laws=laws, paths=paths, filled=filled, degrees=self.error_law.draw_prior(degrees_key)
        )

    def start(self, key: PRNGKeyArray, data: Data, hyper: VARHyper) -> VARState:
        """At the prior's mean, with regimes by the errors' size or else by their sum."""
        owners, expected = self.owners, hyper.scatter / self.prior.extra_degrees
        root = covariance_factor(cholesky(expected).T).T
        roots = jnp.tile(root[None], (self._count(owners.covariance), 1, 1))
        state = self._regimes([jnp.zeros(shape) for shape in self._shapes(hyper)], roots, hyper)
        state = state._replace(
            paths=jnp.zeros((len(owners.groups), data.capacity), jnp.int8),
            filled=panel.stand_ins(data),
            degrees=self.error_law.start(jnp.full((), 0.6)),
        )
        data = self._standard(state, data, hyper)
        if state.slopes is not None:  # or the regressors' effects would pass for regimes
            state = sweep.move_coefficients(side_key(key), state, owners, data, hyper)
        errors = sweep.errors_of(state, owners, data)
        sizes = jnp.log(((errors @ root) ** 2).sum(axis=1) + 0.1)
        of_covariance = jnp.arange(len(owners.groups)) == owners.covariance
        heights = jnp.where(of_covariance[:, None], sizes[None], errors.sum(axis=1)[None])
        laws, paths = jax.vmap(self.recurrent.start, (0, 0, None, None))(
            jax.random.split(key, len(heights)), heights, data.n, hyper.chain
        )
        return state._replace(laws=laws, paths=paths)

    def sweep(
        self, key: PRNGKeyArray, state: VARState, data: Data, hyper: VARHyper, step_sizes: Rates
    ) -> tuple[VARState, Rates]:
        """Any splits and merges, and then Gibbs draws of Student-t scales, missing values,
        coefficients, covariances, and the chains in turn."""
        owners, chains = self.owners, range(len(self.owners.groups))
        rates: Rates = {}
        keys, given = iter(jax.random.split(quick_key(key), 5 + 2 * len(chains))), data
        data = self._standard(state, given, hyper)
        if self.recurrent.chain.unbounded:
            fresh = self._draw_regimes(next(keys), hyper)
            for chain in chains:
                state, own = split_chain(next(keys), state, fresh, owners, chain, data, hyper)
                rates |= own
        squares = self._squares(state, data)
        degrees, data = self.error_law.update(next(keys), state.degrees, squares, data)
        state = state._replace(degrees=degrees)
        if data.cells is not None:
            moved = sweep.move_missing(
                next(keys), state, owners, data, hyper.units.standard(given.y)
            )
            state = state._replace(filled=hyper.units.raw(moved) + panel.taken_off(given))
            data = data._replace(y=self._standard(state, given, hyper).y)
        state = sweep.move_coefficients(next(keys), state, owners, data, hyper)
        state = sweep.move_covariances(next(keys), state, owners, data, hyper)

        emission, prior = VAREmission(owners, state), (self.recurrent.chain, hyper.chain)
        laws, paths = tuple(select(state.laws, chain) for chain in chains), state.paths
        for chain in chains:
            laws, paths = move_chain(next(keys), emission, laws, paths, chain, prior, data)
        stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *laws)
        return state._replace(laws=stacked, paths=paths), rates

    def advance(
        self, key: PRNGKeyArray, state: VARState, data: Data, hyper: VARHyper
    ) -> tuple[VARState, Scalar]:
        """Any values that are absent are drawn too, given those that came."""
        advance_key, gap_key, anchor_key = jax.random.split(quick_key(key), 3)
        state, log_weight = super().advance(advance_key, state, data, hyper)
        if data.cells is None:
            return state, log_weight
        draw, t, units = self.unpack(state, data, hyper), data.n - 1, hyper.units
        law: Any = draw.emission.law(*draw.emission.inputs_on(t, state.paths, draw.data))
        stand_in = units.standard(data.y)[t]
        given_known = law.given_known(gap_key, stand_in, panel.absent(data)[t])[1]
        from_prior = stand_in + to_normal(open_uniform(anchor_key, stand_in.shape))
        row = units.raw(jnp.where(data.temperature > 0, given_known, from_prior)[None])[0]
        return state._replace(filled=panel.with_row(state.filled, data, t, row)), log_weight

    def draw_offsets(
        self,
        key: PRNGKeyArray,
        state: VARState,
        data: Data,
        hyper: VARHyper,
        basis: Float[Array, "lags+capacity size"],
        spreads: Float[Array, "size columns"],
        current: Float[Array, "size columns"],
    ) -> Float[Array, "size columns"]:
        """As `RegimeModel.draw_offsets` has it."""
        (scales_key, key), data = jax.random.split(key), self._standard(state, data, hyper)
        weights, columns, owners = data.powers, data.y.shape[1], self.owners
        if state.degrees is not None:
            squares = self._squares(state, data)
            weights *= draw_scales(scales_key, squares, weights, state.degrees, columns=columns)
        lags = state.lags[states_of(owners.lags, state.paths)]
        return draw_vector_offsets(
            to_normal(open_uniform(key, current.shape)),
            current,
            basis,
            spreads / hyper.units.scales[None],
            sweep.errors_of(state, owners, data),
            lags.reshape(data.capacity, self.p, columns, columns),
            jnp.sqrt(weights)[:, None, None]
            * state.roots[states_of(owners.covariance, state.paths)],
        )

    def describe(self, state: VARState, data: Data, hyper: VARHyper) -> Description:
        owners, names = self.owners, panel.labels(self.columns)
        owned: dict[int, dict] = defaultdict(dict)
        intercepts, lags, covariance = parameters.named_parts(state, hyper.units, names)
        slopes = parameters.named_slopes(
            state, hyper, names, term_names(self.exog_names, _OWN_NAMES)
        )
        for owner, part in (
            (owners.slopes, slopes),
            (owners.intercepts, intercepts),
            (owners.lags, lags),
            (owners.covariance, covariance),
            (NO_CHAIN, self.error_law.report(state.degrees)),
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

    def _standard(self, state: VARState, data: Data, hyper: VARHyper) -> Data:
        """With the missing values filled."""
        return data._replace(
            presample=hyper.units.standard(data.presample),
            y=hyper.units.standard(panel.completed(state.filled, data)),
            exog=None if hyper.exog is None else hyper.exog.standard(data.exog),
        )

    def _squares(self, state: VARState, data: Data) -> Float[Array, " capacity"]:
        return VAREmission(self.owners, state).by_date(
            lambda law, y: law.square(y), state.paths, data
        )

    def _draw_regimes(self, key: PRNGKeyArray, hyper: VARHyper) -> VARState:
        """Their coefficients and covariances alone, from the prior."""
        key, *keys = jax.random.split(key, 1 + self._count(self.owners.covariance))
        roots = jax.vmap(draw_root, (0, None, None))(jnp.stack(keys), hyper.degrees, hyper.scatter)
        return self._regimes(
            [*map(to_normal, uniform_blocks(key, *self._shapes(hyper)))], roots, hyper
        )

    def _regimes(self, normals: list[Array], roots: Array, hyper: VARHyper) -> VARState:
        priors = zip(self._by_part(hyper.means), self._by_part(hyper.scales), normals, strict=True)
        intercepts, lags, slopes = (mean[None] + scale[None] * z for mean, scale, z in priors)
        blank: Any = None
        slopes = slopes if self.exog_names else blank
        return VARState(blank, blank, intercepts[:, 0], lags, roots, blank, slopes)

    def _shapes(self, hyper: VARHyper) -> list[tuple[int, ...]]:
        owners = (self.owners.intercepts, self.owners.lags, self.owners.slopes)
        parts = zip(owners, self._by_part(hyper.means), strict=True)
        return [(self._count(owner), *part.shape) for owner, part in parts]

    def _by_part(self, rows: Float[Array, "size columns"]) -> list[Array]:
        """Those of the intercepts, the lags and the slopes."""
        return jnp.split(rows, [1, 1 + self.p * rows.shape[1]])

    def _count(self, owner: int) -> int:
        return 1 if owner == NO_CHAIN else self.recurrent.states
