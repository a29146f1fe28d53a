"""The program and the sweep of every ARMA whose regimes share a hierarchical prior."""

from abc import abstractmethod
from collections import OrderedDict
from types import MappingProxyType
from typing import NamedTuple, TypeVar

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
from jaxregimes.errors import InputError, check_choice
from jaxregimes.kernels import normal_wishart, precisions
from jaxregimes.kernels.chain_path import simulate_path
from jaxregimes.kernels.forward_backward import sample_path
from jaxregimes.kernels.normal_wishart import Coefficients
from jaxregimes.kernels.precisions import Precisions
from jaxregimes.kernels.small import membership
from jaxregimes.kernels.variates import open_uniform, to_normal
from jaxregimes.models.arma_coefficients import MeanEquation, check_orders
from jaxregimes.models.chains import Chain, Law
from jaxregimes.models.gaussian_regimes import GaussianRegimes, Regimes, log_normal, standardise
from jaxregimes.models.priors import (
    ARMA_PRESETS,
    ARMAPrior,
    choose_prior,
    gather,
    resolve_units,
    settle,
)
from jaxregimes.protocol import Data, Description, Group, Hyper, Rates, Scalar

MAX_REGIMES = 100  # paths are stored as int8
GROUPS = {"separate": ("mean", "variance"), "joint": ("state",)}
Prior = TypeVar("Prior")


class ARMAHyper(NamedTuple):
    location: Scalar
    scale: Scalar
    coefficients: CoefficientHyper
    precisions: PrecisionHyper
    chains: Hyper  # stacked over groups


class ARMAState(NamedTuple):
    """The first chain drives the coefficients and the last the variance; there may be just one."""

    paths: Int8[Array, "groups capacity"]
    laws: Law  # stacked over groups
    coefficients: Coefficients
    precisions: Precisions


class SwitchingARMA(GaussianRegimes):
    """Subclasses are dataclasses that have these options, and choose the chain."""

    p: int
    q: int
    switching: str
    prior: str | ARMAPrior
    target_acceptance = MappingProxyType({"coefficients": 0.6})

    @property
    @abstractmethod
    def _chain(self) -> Chain: ...

    @abstractmethod
    def _chain_hyper(self, group: str, length: int) -> Hyper:
        """The prior of one group's chain, for a series of this many observations."""

    def __post_init__(self) -> None:
        settle(self, **check_orders(self))
        check_choice("switching", self.switching, GROUPS)
        self.hyperparameters()

    def _chain_prior(self, group: str, default: Prior) -> Prior:
        field = "variance_chain" if group == "variance" else "mean_chain"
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
    def _groups(self) -> tuple[str, ...]:
        return GROUPS[self.switching]

    @property
    def _mean(self) -> MeanEquation:
        return MeanEquation(self.p, self.q)

    def _regimes(self, state: ARMAState) -> Regimes:
        terms, laws = self._mean.terms(state.coefficients.values), state.laws
        return Regimes(
            terms, state.precisions.logs, state.paths, laws.log_initial, laws.log_transition
        )

    def hyperparameters(self, y: Float[np.ndarray, " dates"] | None = None) -> ARMAHyper:
        prior = self._prior
        location, scale, floor = resolve_units(
            prior.location, prior.scale, prior.rate_minimum, y, self.p
        )
        chains = [self._chain_hyper(g, 100 if y is None else len(y)) for g in self._groups]
        return ARMAHyper(
            np.float64(location),  # type: ignore[arg-type]
            np.float64(scale),  # type: ignore[arg-type]
            gather(CoefficientHyper, self._prior),
            gather(PrecisionHyper, self._prior, rate_minimum=floor),
            jax.tree.map(lambda *leaves: np.stack(leaves), *chains),
        )

    def program(
        self, y: Float[Array, " dates"] | None = None, n: int = 100, hyper: Hyper = None
    ) -> None:
        n, hyper = self._program_inputs(y, n, hyper)
        states, size = self._chain.states, self._mean.size
        paths = [
            self._chain.program(group, select(hyper.chains, i), n)
            for i, group in enumerate(self._groups)
        ]
        free = regime_coefficients(hyper.coefficients, states, size)
        inverse_variance = regime_precisions(hyper.precisions, states)
        self._observe(y, (self._mean.terms(free), 1 / inverse_variance), paths, hyper)

    def sites(self, state: ARMAState, n: int, hyper: ARMAHyper) -> dict[str, Array]:
        sites = state.coefficients.sites() | state.precisions.sites()
        for i, group in enumerate(self._groups):
            own = self._chain.sites(select(state.laws, i)) | {"path": state.paths[i, :n]}
            sites |= {f"{group}_{name}": value for name, value in own.items()}
        return sites

    def draw_prior(self, key: PRNGKeyArray, data: Data, hyper: ARMAHyper) -> ARMAState:
        keys, states = jax.random.split(key, 3 + len(self._groups)), self._chain.states
        laws = jax.vmap(self._chain.draw_prior)(keys[3:], hyper.chains)
        uniforms = jax.random.uniform(keys[0], (len(self._groups), data.capacity))
        paths = jax.vmap(simulate_path)(uniforms, laws.log_initial, laws.log_transition)
        return ARMAState(
            paths.astype(jnp.int8),
            laws,
            normal_wishart.draw_prior(keys[1], hyper.coefficients, states, self._mean.size),
            precisions.draw_prior(keys[2], hyper.precisions, states),
        )

    def start(self, key: PRNGKeyArray, data: Data, hyper: ARMAHyper) -> ARMAState:
        """The no-break fit, jittered in each regime, on paths cut into random stretches."""
        states, size, groups = self._chain.states, self._mean.size, len(self._groups)
        uniforms = open_uniform(key, (groups * data.capacity + states * (size + 1),))
        for_paths, for_jitter = jnp.split(uniforms, [groups * data.capacity])
        laws, paths = jax.vmap(self._chain.start, (0, None, 0))(
            for_paths.reshape(groups, -1), data.n, hyper.chains
        )
        free, variance, errors = self._mean.fit_without_breaks(standardise(data, hyper))
        jitter = to_normal(for_jitter).reshape(states, size + 1)
        values = free[None, :] + 2 * errors[None, :] * jitter[:, 1:]
        return ARMAState(
            paths.astype(jnp.int8),
            laws,
            Coefficients(jnp.zeros(size), jnp.eye(size) / hyper.coefficients.spread, values),
            Precisions(jnp.ones(()), variance, jitter[:, 0] / 2 - jnp.log(variance)),
        )

    def sweep(
        self, key: PRNGKeyArray, state: ARMAState, data: Data, hyper: ARMAHyper, step_sizes: Rates
    ) -> tuple[ARMAState, Rates]:
        keys, states = jax.random.split(key, 5 + len(self._groups)), self._chain.states
        data = standardise(data, hyper)
        members = [membership(path, data.observed, states) for path in state.paths]
        occupied = members[0].any(axis=1)

        weights = data.powers * jnp.exp(state.precisions.logs)[state.paths[-1]]
        coefficients, accepted = self._mean.move(
            keys[0], state.coefficients, state.paths[0], occupied, weights, data,
            step_sizes["coefficients"],
        )  # fmt: skip
        coefficients = normal_wishart.update(keys[1], coefficients, occupied, hyper.coefficients)
        state = state._replace(coefficients=coefficients)

        errors = self._errors(self._regimes(state), data)
        shares = jnp.where(members[-1], data.powers[None, :], 0.0)
        counts, squares = shares.sum(axis=1), (shares * errors[None, :] ** 2).sum(axis=1)
        used = members[-1].any(axis=1)
        state = state._replace(
            precisions=precisions.update(
                keys[2], state.precisions, used, counts, squares, hyper.precisions
            )
        )
        if states == 1:
            return state, {"coefficients": accepted}

        laws = lax.map(
            lambda row: self._chain.update(row[0], row[1], row[2], data.n, row[3]),
            (keys[5:], state.laws, state.paths, hyper.chains),
        )
        state = state._replace(laws=laws)
        if self.switching == "separate":
            table = data.powers[:, None] * log_normal(errors[:, None], state.precisions.logs[None])
            path = sample_path(keys[3], laws.log_initial[1], laws.log_transition[1], table, data.n)
            state = state._replace(paths=state.paths.at[1].set(path.astype(jnp.int8)))
        paths, rates = self._move_first_path(keys[4], self._regimes(state), data)
        return state._replace(paths=paths), {"coefficients": accepted} | rates

    def describe(self, state: ARMAState, data: Data, hyper: ARMAHyper) -> Description:
        terms = self._mean.terms(state.coefficients.values)
        mean = self._mean.report(terms, hyper.location, hyper.scale)
        variance = OrderedDict(variance=hyper.scale**2 * self._regimes(state).variances)
        owned = [mean | variance] if self.switching == "joint" else [mean, variance]
        description = Description(OrderedDict(), OrderedDict(), OrderedDict())
        for i, group in enumerate(self._groups):
            law, path = select(state.laws, i), state.paths[i]
            active = membership(path, data.observed, self._chain.states).any(axis=1)
            description.groups[group] = Group(path, active, owned[i], jnp.exp(law.log_transition))
            for name in self._chain.scalar_sites:
                description.scalars[f"{group}_{name}"] = self._chain.sites(law)[name]
        return description


def select(stacked: Law, index: int) -> Law:
    return jax.tree.map(lambda leaf: leaf[index], stacked)
