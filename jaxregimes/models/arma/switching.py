"""The program and the sweep of every ARMA whose regimes share a hierarchical prior."""

from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from types import MappingProxyType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxregimes.distributions.hierarchies import (
    CoefficientHyper,
    PrecisionHyper,
    regime_coefficients,
    regime_precisions,
)
from jaxregimes.errors import InputError
from jaxregimes.kernels.numerics.small import looked_up, membership, select
from jaxregimes.kernels.numerics.splitmix import quick_key
from jaxregimes.kernels.numerics.stages import in_own_kernel
from jaxregimes.kernels.numerics.variates import to_normal, uniform_blocks
from jaxregimes.kernels.paths.chain_path import simulate_path
from jaxregimes.kernels.regression import normal_wishart, precisions
from jaxregimes.kernels.regression.normal_wishart import Coefficients
from jaxregimes.kernels.regression.precisions import Precisions
from jaxregimes.models.arma.leaps.guide import Guide, make_guide
from jaxregimes.models.arma.leaps.leap import Leap, Moving
from jaxregimes.models.arma.leaps.sweep import guided_moves
from jaxregimes.models.arma.prior import ARMAPrior
from jaxregimes.models.arma.search import find_candidates, loosen
from jaxregimes.models.arma.splits import RegimeSplits
from jaxregimes.models.arma.state import ARMAHyper, ARMAState
from jaxregimes.models.core.chains import Chain
from jaxregimes.models.core.filtering import chain_filter
from jaxregimes.models.parts.covariates import Covariates
from jaxregimes.models.parts.equation import Equation
from jaxregimes.models.parts.error_laws import ErrorLaw
from jaxregimes.models.parts.layout import NO_CHAIN, Layout
from jaxregimes.models.parts.mean_equation import MeanEquation
from jaxregimes.models.parts.priors import gather
from jaxregimes.models.parts.regime_model import RegimeModel
from jaxregimes.models.parts.regimes import Regimes, constant_group, standardise
from jaxregimes.models.parts.transitions import CoupledTransitions, FixedTransitions
from jaxregimes.models.parts.units import resolve_units
from jaxregimes.protocol import (
    CONSTANT,
    Data,
    Description,
    Filter,
    Group,
    Hyper,
    Rates,
    Scalar,
    Table,
    Values,
    program_inputs,
    side_key,
)

_MOST_LINEAR_TERMS = 400  # of all regimes; a leap costs their number cubed


@dataclass(frozen=True)
class SwitchingARMA(RegimeModel):
    """Every group of `layout` follows a `chain` of its own."""

    mean: MeanEquation
    layout: Layout
    chain: Chain
    transitions: FixedTransitions
    error_law: ErrorLaw
    covariates: Covariates
    prior: ARMAPrior
    chain_numbers: Callable[[int, int], Hyper]  # from a chain's number and the series' length
    splits: RegimeSplits | None = None

    target_acceptance = MappingProxyType({"coefficients": 0.6})

    @property
    def equation(self) -> Equation:
        return Equation(self.mean, self.layout, self.transitions)

    @property
    def exog_names(self) -> tuple[str, ...]:
        return self.covariates.names

    @property
    def response_group(self) -> str | None:
        owners = self.layout.term_owners
        drivers = {*owners[: 1 + self.mean.p], *owners[self.mean.width :]} - {NO_CHAIN}
        return self.layout.name(drivers.pop()) if len(drivers) == 1 else None

    @property
    def filter(self) -> Filter | None:
        if self.mean.q or isinstance(self.transitions, CoupledTransitions):
            return None
        return chain_filter(self, [self.chain.states] * len(self.layout.groups))

    def as_regimes(self, state: ARMAState) -> Regimes:
        return state.as_regimes(self.mean)

    def hyperparameters(self, y: Values | None = None, exog: Table | None = None) -> ARMAHyper:
        prior, layout, units = self.prior, self.layout, self.covariates.units(y, exog, self.mean.p)
        location, scale, floor = resolve_units(
            prior.location,
            prior.scale,
            prior.rate_minimum,
            y,
            self.mean.p,
            self.covariates.regression_table(exog),
        )
        # Centring a regressor would make the intercept move whenever its coefficient does.
        apart = ~np.isin(layout.term_owners, (layout.term_owners[0], NO_CHAIN))
        if apart[1 : 1 + self.mean.p].any():
            if prior.location:
                raise InputError("The prior's location must be 0 if AR terms switch on their own.")
            location = 0.0
        if units is not None:
            own = np.flatnonzero(apart[1 + self.mean.p : self.mean.width])
            np.asarray(units.centres)[own] = 0.0
        length = 100 if y is None else len(y)
        chains = [self.chain_numbers(chain, length) for chain in range(len(layout.groups))]
        return ARMAHyper(
            np.float64(location),  # type: ignore[arg-type]
            np.float64(scale),  # type: ignore[arg-type]
            gather(CoefficientHyper, prior),
            gather(PrecisionHyper, prior, rate_minimum=floor),
            jax.tree.map(lambda *leaves: np.stack(leaves), *chains),
            units,
        )

    def program(
        self,
        y: Float[Array, " dates"] | None = None,
        n: int = 100,
        hyper: Hyper = None,
        exog: Float[Array, "dates columns"] | None = None,
    ) -> None:
        n, hyper = program_inputs(self, y, n, hyper, exog)
        states, layout, exog = self.chain.states, self.layout, self.covariates.program_rows(exog, n)
        paths: list[Array] = []
        for chain, group in enumerate(layout.groups):
            vary = self.transitions.program(group, paths, exog, hyper)
            paths.append(self.chain.program(group, select(hyper.chains, chain), n, vary))
        blocks = [
            regime_coefficients(hyper.coefficients, states, len(columns), self._prefix(owner))
            for owner, columns in layout.blocks.items()
        ]
        order = np.argsort(np.concatenate(list(layout.blocks.values())))
        terms = self.mean.terms(jnp.concatenate(blocks, axis=1)[:, order])
        variances = 1 / regime_precisions(hyper.precisions, states)
        self.equation.observe(y, terms, variances, paths, hyper, exog, self.error_law.program())

    def sites(self, state: ARMAState, n: int, hyper: ARMAHyper) -> dict[str, Array]:
        sites = state.precisions.sites() | self.error_law.sites(state.degrees)
        sites |= self.transitions.sites(state, self.layout.groups)
        for owner, columns in self.layout.blocks.items():
            own = normal_wishart.part(state.coefficients, columns).sites()
            sites |= {self._prefix(owner) + name: value for name, value in own.items()}
        for i, group in enumerate(self.layout.groups):
            own = self.chain.sites(select(state.laws, i)) | {"path": state.paths[i, :n]}
            sites |= {f"{group}_{name}": value for name, value in own.items()}
        return sites

    def draw_prior(self, key: PRNGKeyArray, data: Data, hyper: ARMAHyper) -> ARMAState:
        groups, states, blocks = len(self.layout.groups), self.chain.states, self.layout.blocks
        path_key, terms_key, precision_key, *law_keys = jax.random.split(quick_key(key), 3 + groups)
        degrees_key, transitions_key = jax.random.split(side_key(key))
        parts = [
            normal_wishart.draw_prior(own, hyper.coefficients, states, len(columns))
            for own, columns in zip(_several(terms_key, len(blocks)), blocks.values(), strict=True)
        ]
        state = ARMAState(
            jnp.zeros((groups, data.capacity), jnp.int8),
            jax.vmap(self.chain.draw_prior)(jnp.stack(law_keys), hyper.chains),
            normal_wishart.join(parts, list(blocks.values())),
            precisions.draw_prior(precision_key, hyper.precisions, states),
            self.error_law.draw_prior(degrees_key),
        )
        state = self.transitions.draw_prior(transitions_key, state)
        exog = standardise(data, hyper).exog_from(0, data.capacity)
        for chain, uniforms in enumerate(jax.random.uniform(path_key, state.paths.shape)):
            regimes = self.as_regimes(state)
            moves = self.transitions.moves(regimes, chain, exog)
            path = simulate_path(uniforms, regimes.log_initial[chain], moves)
            state = state._replace(paths=state.paths.at[chain].set(path.astype(jnp.int8)))
        return state

    def start(self, key: PRNGKeyArray, data: Data, hyper: ARMAHyper) -> ARMAState:
        """The no-break fit, jittered in each regime, on paths cut into random stretches."""
        states, size, groups = self.chain.states, self.mean.size, len(self.layout.groups)
        for_paths, for_jitter = uniform_blocks(key, (groups, data.capacity), (states, size + 1))
        laws, paths = jax.vmap(self.chain.start, (0, None, 0))(for_paths, data.n, hyper.chains)
        free, variance, errors = self.mean.fit_without_breaks(standardise(data, hyper))
        jitter = to_normal(for_jitter)
        values = free[None, :] + 2 * errors[None, :] * jitter[:, 1:]
        state = ARMAState(
            paths.astype(jnp.int8),
            laws,
            Coefficients(jnp.zeros(size), jnp.eye(size) / hyper.coefficients.spread, values),
            Precisions(jnp.ones(()), variance, jitter[:, 0] / 2 - jnp.log(variance)),
            self.error_law.start(for_paths[0, 0]),
        )
        return self.transitions.start(side_key(key), state)

    def sweep(
        self, key: PRNGKeyArray, state: ARMAState, data: Data, hyper: ARMAHyper, step_sizes: Rates
    ) -> tuple[ARMAState, Rates]:
        """Any leaps, splits and merges, then the papers' sweep, which redraws what they left."""
        chains, data = len(self.layout.groups), standardise(data, hyper)
        rates: Rates = {}
        if data.guides is not None:
            leaps = partial(guided_moves, self._leap(data, hyper))
            state, rates["leap"] = in_own_kernel(leaps, quick_key(side_key(key)), state)
            data = data._replace(guides=None)
        errors_key, splits_key, terms_key, rest_key, *path_keys = jax.random.split(
            quick_key(key), 4 + chains
        )
        squares = self.equation.squares(self.as_regimes(state), data)
        degrees, data = self.error_law.update(errors_key, state.degrees, squares, data)
        state = state._replace(degrees=degrees)
        if self.splits is not None:
            state, data, own = self.splits.apply(splits_key, self.equation, state, data, hyper)
            rates |= own

        # A short sweep is faster as one kernel, and quick to compile anyway.
        run: Any = in_own_kernel if self.splits else lambda stage, *given: stage(*given)
        state, rates["coefficients"] = run(
            self._move_parameters, terms_key, state, data, hyper, step_sizes["coefficients"]
        )
        if self.chain.states == 1:
            return state, rates
        state = run(self._move_laws, rest_key, state, data, hyper)
        for chain in reversed(range(chains)):
            paths, own = run(partial(self._move_path, chain=chain), path_keys[chain], state, data)
            state, rates = state._replace(paths=paths), rates | own
        return state, rates

    @property
    def searches(self) -> bool:
        return self.chain.states > 1 and set(self.layout.blocks) != {NO_CHAIN}

    @property
    def leaps(self) -> bool:
        few = self.chain.leaping_states * self.mean.width <= _MOST_LINEAR_TERMS
        return self.chain.states > 1 and few and type(self.transitions) is FixedTransitions

    def candidates(
        self,
        rng: np.random.Generator,
        backwards: bool,
        base: ARMAState,
        data: Data,
        hyper: ARMAHyper,
    ) -> list[ARMAState]:
        data = standardise(data, hyper)
        return find_candidates(rng, backwards, self.equation, self.chain, base, data, hyper)

    def loosened(self, hyper: ARMAHyper, amount: float, variant: int) -> ARMAHyper:
        return loosen(self.layout, hyper, amount, variant)

    def guide(self, state: ARMAState, data: Data, hyper: ARMAHyper) -> Guide:
        return make_guide(
            self.equation, self.chain, state, standardise(data, hyper), hyper.coefficients
        )

    def propose(
        self, key: PRNGKeyArray, state: ARMAState, data: Data, hyper: ARMAHyper, draw: Array
    ) -> tuple[ARMAState, Scalar]:
        leap = self._leap(standardise(data, hyper), hyper)
        every = Moving(jnp.ones(len(state.paths), bool), jnp.ones(self.chain.states, bool))
        state, weight = leap.propose(quick_key(key), leap.in_order(state), every, draw)
        return state, weight - data.powers.sum() * jnp.log(hyper.scale)

    def _leap(self, data: Data, hyper: ARMAHyper) -> Leap:
        return Leap(self.equation, self.chain, data.guides, data._replace(guides=None), hyper)

    def describe(self, state: ARMAState, data: Data, hyper: ARMAHyper) -> Description:
        layout, regimes = self.layout, self.as_regimes(state)
        units = (hyper.location, hyper.scale, hyper.exog)
        constant = np.array(layout.term_owners)[None] == NO_CHAIN
        named = self.mean.report(jnp.where(constant, regimes.terms[:1], regimes.terms), *units)
        named["variance"] = hyper.scale**2 * regimes.variances
        owners = dict(zip(self.mean.names, layout.term_owners, strict=True))
        owners["variance"] = layout.variance_owner
        description = Description(OrderedDict(), OrderedDict(), OrderedDict())
        if len(drivers := set(layout.term_owners[: 1 + self.mean.p]) - {NO_CHAIN}) > 1:
            by_date = self.mean.report(self.equation.rows(regimes), *units)
            description.paths["long_run_mean"] = by_date["long_run_mean"]
        else:
            owners["long_run_mean"] = max(drivers, default=NO_CHAIN)

        def owned(owner: int, states: slice = slice(None)) -> OrderedDict[str, Array]:
            return OrderedDict((n, v[states]) for n, v in named.items() if owners.get(n) == owner)

        for i, group in enumerate(layout.groups):
            law, path = select(state.laws, i), state.paths[i]
            active = membership(path, data.observed, self.chain.states).any(axis=1)
            description.groups[group] = Group(
                path,
                active,
                owned(i),
                jnp.exp(law.log_transition),
                about_moves=self.transitions.describe(state, i, hyper),
            )
            for name in self.chain.scalar_sites:
                description.scalars[f"{group}_{name}"] = self.chain.sites(law)[name]
        if constants := owned(NO_CHAIN, slice(1)) | self.error_law.report(state.degrees):
            description.groups[CONSTANT] = constant_group(data, constants)
        return description

    def _move_parameters(
        self, key: PRNGKeyArray, state: ARMAState, data: Data, hyper: ARMAHyper, step_size: Scalar
    ) -> tuple[ARMAState, Scalar]:
        """On standardised data whose errors are normal given their scales."""
        layout, states, blocks = self.layout, self.chain.states, self.layout.blocks
        terms_key, base_key, precision_key = jax.random.split(key, 3)

        def members(owner: int) -> Array:
            return membership(layout.path(state.paths, owner), data.observed, states)

        variances = layout.variance_path(state.paths)
        weights = data.weights * looked_up(jnp.exp, state.precisions.logs, variances)
        paths = layout.term_paths(state.paths)
        moved, accepted = self.mean.move(
            terms_key, state.coefficients, paths, weights, data, step_size
        )
        parts = [
            normal_wishart.update(
                own, normal_wishart.part(moved, columns), members(owner).any(1), hyper.coefficients
            )
            for own, (owner, columns) in zip(
                _several(base_key, len(blocks)), blocks.items(), strict=True
            )
        ]
        state = state._replace(coefficients=normal_wishart.join(parts, list(blocks.values())))

        squares = data.weights * self.equation.errors(self.as_regimes(state), data) ** 2
        held = members(layout.variance_owner)
        counts, squares = (jnp.where(held, x[None, :], 0.0).sum(1) for x in (data.powers, squares))
        state = state._replace(
            precisions=precisions.update(
                precision_key, state.precisions, held.any(axis=1), counts, squares, hyper.precisions
            )
        )
        return state, accepted

    def _move_laws(
        self, key: PRNGKeyArray, state: ARMAState, data: Data, hyper: ARMAHyper
    ) -> ARMAState:
        keys = jax.random.split(key, len(self.layout.groups))
        return self.transitions.update(keys, self.chain, state, data, hyper)

    def _move_path(
        self, key: PRNGKeyArray, state: ARMAState, data: Data, chain: int
    ) -> tuple[Array, Rates]:
        return self.equation.move_path(key, self.as_regimes(state), data, chain)

    def _prefix(self, owner: int) -> str:
        return "" if len(self.layout.blocks) == 1 else f"{self.layout.name(owner)}_"


def _several(key: PRNGKeyArray, count: int) -> list[PRNGKeyArray]:
    return [key] if count == 1 else list(jax.random.split(key, count))
