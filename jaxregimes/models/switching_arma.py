"""The program and the sweep of every ARMA whose regimes share a hierarchical prior."""

from abc import abstractmethod
from collections import OrderedDict
from types import MappingProxyType
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int8, PRNGKeyArray

from jaxregimes.distributions.hierarchies import (
    CoefficientHyper,
    PrecisionHyper,
    regime_coefficients,
    regime_precisions,
)
from jaxregimes.distributions.markov_chain import Vary
from jaxregimes.errors import InputError, check_flag
from jaxregimes.kernels import normal_wishart, precisions
from jaxregimes.kernels.chain_path import simulate_path
from jaxregimes.kernels.normal_wishart import Coefficients
from jaxregimes.kernels.precisions import Precisions
from jaxregimes.kernels.small import membership
from jaxregimes.kernels.variates import open_uniform, to_normal
from jaxregimes.models.arma_coefficients import ExogUnits, MeanEquation
from jaxregimes.models.arma_options import ARMAOptions, degrees_sites
from jaxregimes.models.chains import Chain, Law
from jaxregimes.models.layout import NO_CHAIN, Layout, Switching, build_layout, hashable_switching
from jaxregimes.models.priors import (
    ARMA_PRESETS,
    ARMAPrior,
    choose_prior,
    gather,
    resolve_units,
    settle,
)
from jaxregimes.models.regimes import Regimes, standardise
from jaxregimes.protocol import (
    Data,
    Description,
    Group,
    Hyper,
    Model,
    Rates,
    Scalar,
    Table,
    Values,
    side_key,
)

MAX_REGIMES = 100  # paths are stored as int8

Prior = TypeVar("Prior")


class ARMAHyper(NamedTuple):
    location: Scalar
    scale: Scalar
    coefficients: CoefficientHyper
    precisions: PrecisionHyper
    chains: Hyper  # stacked over groups
    exog: ExogUnits | None = None


class ARMAState(NamedTuple):
    """The last three are as in `Regimes`."""

    paths: Int8[Array, "groups capacity"]
    laws: Law  # stacked over groups
    coefficients: Coefficients  # each group's terms have a hierarchy of their own
    precisions: Precisions
    degrees: Any = None
    slopes: Any = None
    stays: Any = None


class SwitchingARMA(ARMAOptions):
    """Subclasses are dataclasses that have these options, and choose the chain."""

    switching: Switching
    switching_exog: bool
    prior: str | ARMAPrior

    target_acceptance = MappingProxyType({"coefficients": 0.6})

    @property
    @abstractmethod
    def _chain(self) -> Chain: ...

    @abstractmethod
    def _chain_hyper(self, chain: int, length: int) -> Hyper:
        """The prior of one chain, for a series of this many observations."""

    def __post_init__(self) -> None:
        super().__post_init__()
        check_flag("switching_exog", self.switching_exog)
        if self.switching != "joint":
            settle(self, switching=hashable_switching(self.switching))
        self.hyperparameters()

    def with_exog(self, names: tuple[str, ...]) -> Model:
        bound: Any = super().with_exog(names)
        layout = bound._layout
        if idle := set(range(len(layout.groups))) - {*layout.term_owners, layout.variance_owner}:
            raise InputError(
                f"The group {layout.groups[idle.pop()]!r} needs regressors: give exog."
            )
        return bound

    def _chain_prior(self, chain: int, default: Prior) -> Prior:
        field = "mean_chain" if chain in self._layout.blocks else "variance_chain"
        given = getattr(self._prior, field) or default
        if not isinstance(given, type(default)):
            raise InputError(
                f"The prior's {field} must be a {type(default).__name__} for "
                f"{type(self).__name__}, not {given!r}."
            )
        return given

    @property
    def _prior(self) -> ARMAPrior:
        return choose_prior(self.prior, ARMAPrior, ARMA_PRESETS)

    @property
    def _layout(self) -> Layout:
        mean = super()._mean
        return build_layout(self.switching, mean.names, mean.exog, self.switching_exog)

    @property
    def _mean(self) -> MeanEquation:
        mean, owners = super()._mean, self._layout.term_owners
        families = {"ar": owners[1 : 1 + self.p], "ma": owners[mean.width :]}
        loose = tuple(name for name, chains in families.items() if len(set(chains)) > 1)
        return MeanEquation(self.p, self.q, mean.exog, loose)

    def _regimes(self, state: ARMAState) -> Regimes:
        terms, laws = self._mean.terms(state.coefficients.values), state.laws
        chains = (state.paths, laws.log_initial, laws.log_transition)
        return Regimes(terms, state.precisions.logs, *chains, *state[4:])

    def hyperparameters(self, y: Values | None = None, exog: Table | None = None) -> ARMAHyper:
        prior, layout, units = self._prior, self._layout, self._exog_units(y, exog)
        location, scale, floor = resolve_units(
            prior.location, prior.scale, prior.rate_minimum, y, self.p, self._regression_table(exog)
        )
        # Centring a regressor would make the intercept move whenever its coefficient does.
        apart = ~np.isin(layout.term_owners, (layout.term_owners[0], NO_CHAIN))
        if apart[1 : 1 + self.p].any():
            if prior.location:
                raise InputError("The prior's location must be 0 if AR terms switch on their own.")
            location = 0.0
        if units is not None:
            np.asarray(units.centres)[np.flatnonzero(apart[1 + self.p : self._mean.width])] = 0.0
        length = 100 if y is None else len(y)
        chains = [self._chain_hyper(chain, length) for chain in range(len(layout.groups))]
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
        n, hyper = self._program_inputs(y, n, hyper, exog)
        states, layout, exog = self._chain.states, self._layout, self._program_exog(exog, n)
        paths: list[Array] = []
        for chain, group in enumerate(layout.groups):
            vary = self._vary(group, paths, exog, hyper)
            paths.append(self._chain.program(group, select(hyper.chains, chain), n, vary))
        blocks = [
            regime_coefficients(hyper.coefficients, states, len(columns), self._prefix(owner))
            for owner, columns in layout.blocks.items()
        ]
        order = np.argsort(np.concatenate(list(layout.blocks.values())))
        terms = self._mean.terms(jnp.concatenate(blocks, axis=1)[:, order])
        variances = 1 / regime_precisions(hyper.precisions, states)
        self._observe(y, (terms, variances), paths, hyper, exog, self._sample_degrees())

    def sites(self, state: ARMAState, n: int, hyper: ARMAHyper) -> dict[str, Array]:
        sites = state.precisions.sites() | degrees_sites(state)
        for owner, columns in self._layout.blocks.items():
            own = normal_wishart.part(state.coefficients, columns).sites()
            sites |= {self._prefix(owner) + name: value for name, value in own.items()}
        for i, group in enumerate(self._layout.groups):
            own = self._chain.sites(select(state.laws, i)) | {"path": state.paths[i, :n]}
            sites |= {f"{group}_{name}": value for name, value in own.items()}
        return sites

    def draw_prior(self, key: PRNGKeyArray, data: Data, hyper: ARMAHyper) -> ARMAState:
        groups, states, blocks = len(self._layout.groups), self._chain.states, self._layout.blocks
        keys, extra = jax.random.split(key, 3 + groups), jax.random.split(side_key(key))
        parts = [
            normal_wishart.draw_prior(own, hyper.coefficients, states, len(columns))
            for own, columns in zip(_several(keys[1], len(blocks)), blocks.values(), strict=True)
        ]
        state = ARMAState(
            jnp.zeros((groups, data.capacity), jnp.int8),
            jax.vmap(self._chain.draw_prior)(keys[3:], hyper.chains),
            normal_wishart.join(parts, list(blocks.values())),
            precisions.draw_prior(keys[2], hyper.precisions, states),
            self._draw_degrees(extra[0]),
        )
        state = self._draw_variation(extra[1], state)
        exog = standardise(data, hyper).exog_from(0, data.capacity)
        for chain, uniforms in enumerate(jax.random.uniform(keys[0], state.paths.shape)):
            regimes = self._regimes(state)
            moves = regimes.log_moves(chain, exog, self._recent(regimes))
            path = simulate_path(uniforms, regimes.log_initial[chain], moves)
            state = state._replace(paths=state.paths.at[chain].set(path.astype(jnp.int8)))
        return state

    def start(self, key: PRNGKeyArray, data: Data, hyper: ARMAHyper) -> ARMAState:
        """The no-break fit, jittered in each regime, on paths cut into random stretches."""
        states, size, groups = self._chain.states, self._mean.size, len(self._layout.groups)
        uniforms = open_uniform(key, (groups * data.capacity + states * (size + 1),))
        for_paths, for_jitter = jnp.split(uniforms, [groups * data.capacity])
        laws, paths = jax.vmap(self._chain.start, (0, None, 0))(
            for_paths.reshape(groups, -1), data.n, hyper.chains
        )
        free, variance, errors = self._mean.fit_without_breaks(standardise(data, hyper))
        jitter = to_normal(for_jitter).reshape(states, size + 1)
        values = free[None, :] + 2 * errors[None, :] * jitter[:, 1:]
        state = ARMAState(
            paths.astype(jnp.int8),
            laws,
            Coefficients(jnp.zeros(size), jnp.eye(size) / hyper.coefficients.spread, values),
            Precisions(jnp.ones(()), variance, jitter[:, 0] / 2 - jnp.log(variance)),
            None if self.innovations == "normal" else 3 + 8 * uniforms[0],
        )
        return self._draw_variation(side_key(key), state, start=True)

    def sweep(
        self, key: PRNGKeyArray, state: ARMAState, data: Data, hyper: ARMAHyper, step_sizes: Rates
    ) -> tuple[ARMAState, Rates]:
        state, data = self._update_degrees(side_key(key), state, standardise(data, hyper))
        return self._sweep_normal(key, state, data, hyper, step_sizes)

    def describe(self, state: ARMAState, data: Data, hyper: ARMAHyper) -> Description:
        layout, regimes = self._layout, self._regimes(state)
        units = (hyper.location, hyper.scale, hyper.exog)
        constant = np.array(layout.term_owners)[None] == NO_CHAIN
        named = self._mean.report(jnp.where(constant, regimes.terms[:1], regimes.terms), *units)
        named["variance"] = hyper.scale**2 * regimes.variances
        owners = dict(zip(self._mean.names, layout.term_owners, strict=True))
        owners["variance"] = layout.variance_owner
        description = Description(OrderedDict(), OrderedDict(), OrderedDict())
        if len(drivers := set(layout.term_owners[: 1 + self.p]) - {NO_CHAIN}) > 1:
            by_date = self._mean.report(self._rows(regimes), *units)
            description.paths["long_run_mean"] = by_date["long_run_mean"]
        else:
            owners["long_run_mean"] = max(drivers, default=NO_CHAIN)

        def owned(owner: int, states: slice = slice(None)) -> OrderedDict[str, Array]:
            return OrderedDict((n, v[states]) for n, v in named.items() if owners.get(n) == owner)

        for i, group in enumerate(layout.groups):
            law, path = select(state.laws, i), state.paths[i]
            active = membership(path, data.observed, self._chain.states).any(axis=1)
            description.groups[group] = Group(
                path,
                active,
                owned(i),
                jnp.exp(law.log_transition),
                about_moves=self._describe_variation(state, i, hyper),
            )
            for name in self._chain.scalar_sites:
                description.scalars[f"{group}_{name}"] = self._chain.sites(law)[name]
        self._add_constants(description, state, owned(NO_CHAIN, slice(1)))
        return description

    def _sweep_normal(
        self, key: PRNGKeyArray, state: ARMAState, data: Data, hyper: ARMAHyper, step_sizes: Rates
    ) -> tuple[ARMAState, Rates]:
        """The rest of a sweep, on standardised data whose errors are normal given their scales."""
        layout, states = self._layout, self._chain.states
        keys, blocks = jax.random.split(key, 5 + len(layout.groups)), layout.blocks

        def members(owner: int) -> Array:
            return membership(layout.path(state.paths, owner), data.observed, states)

        weights = data.weights * jnp.exp(state.precisions.logs)[layout.variance_path(state.paths)]
        paths, step_size = layout.term_paths(state.paths), step_sizes["coefficients"]
        moved, accepted = self._mean.move(
            keys[0], state.coefficients, paths, weights, data, step_size
        )
        parts = [
            normal_wishart.update(
                own, normal_wishart.part(moved, columns), members(owner).any(1), hyper.coefficients
            )
            for own, (owner, columns) in zip(
                _several(keys[1], len(blocks)), blocks.items(), strict=True
            )
        ]
        state = state._replace(coefficients=normal_wishart.join(parts, list(blocks.values())))

        squares = data.weights * self._errors(self._regimes(state), data) ** 2
        held = members(layout.variance_owner)
        counts, squares = (jnp.where(held, x[None, :], 0.0).sum(1) for x in (data.powers, squares))
        state = state._replace(
            precisions=precisions.update(
                keys[2], state.precisions, held.any(axis=1), counts, squares, hyper.precisions
            )
        )
        rates = {"coefficients": accepted}
        if states == 1:
            return state, rates

        state = self._update_laws(keys[5:], state, data, hyper)
        path_keys = [*_several(keys[4], max(len(layout.groups) - 1, 1)), keys[3]]
        for chain in reversed(range(len(layout.groups))):
            paths, own = self._move_path(path_keys[chain], self._regimes(state), data, chain)
            state, rates = state._replace(paths=paths), rates | own
        return state, rates

    def _update_laws(
        self, keys: PRNGKeyArray, state: ARMAState, data: Data, hyper: ARMAHyper
    ) -> ARMAState:
        laws = lax.map(
            lambda row: self._chain.update(row[0], row[1], row[2], data.n, row[3]),
            (keys, state.laws, state.paths, hyper.chains),
        )
        return state._replace(laws=laws)

    # A model whose transition matrices vary by date overrides these three, and `_update_laws`.

    def _vary(self, group: str, earlier: list[Array], exog: Any, hyper: ARMAHyper) -> Vary | None:
        """The piece of the program that makes one group's matrix vary."""
        return None

    def _draw_variation(
        self, key: PRNGKeyArray, state: ARMAState, start: bool = False
    ) -> ARMAState:
        return state

    def _describe_variation(
        self, state: ARMAState, chain: int, hyper: ARMAHyper
    ) -> OrderedDict[str, Float[Array, " states"]] | None:
        return None

    def _prefix(self, owner: int) -> str:
        return "" if len(self._layout.blocks) == 1 else f"{self._layout.name(owner)}_"


def select(stacked: Law, index: int) -> Law:
    return jax.tree.map(lambda leaf: leaf[index], stacked)


def _several(key: PRNGKeyArray, count: int) -> list[PRNGKeyArray]:
    return [key] if count == 1 else list(jax.random.split(key, count))
