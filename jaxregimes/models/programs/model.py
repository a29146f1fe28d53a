"""A user's program as a model, so that it has the engines, results and forecasts of any other."""

import dataclasses
import re
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxregimes.errors import InputError
from jaxregimes.kernels.numerics.small import membership
from jaxregimes.kernels.paths.chain_path import simulate_path
from jaxregimes.models.core.draw import Draw
from jaxregimes.models.core.filtering import chain_filter
from jaxregimes.models.core.model import ChainModel
from jaxregimes.models.core.paths import Chains
from jaxregimes.models.programs import continuous, moves
from jaxregimes.models.programs.continuous import Free, Scales
from jaxregimes.models.programs.digest import called_with, traced_digest
from jaxregimes.models.programs.moves import ProgramState, Target
from jaxregimes.models.programs.observations import Observation
from jaxregimes.models.programs.outline import Outline, Trace, read_outline
from jaxregimes.models.programs.sameness import POINTS, PriorValues
from jaxregimes.protocol import (
    CONSTANT,
    Data,
    Description,
    Filter,
    Group,
    Rates,
    Schedule,
    Table,
    Values,
)
from jaxregimes.runtime.building import once_a_trace
from jaxregimes.runtime.compiled import TRACING, compiled
from jaxregimes.runtime.placement import placed

_PRIOR_DRAWS = 200
_ARMA_TERM = r"intercept|(ar|ma)\d+"
_LARGEST_REPORTED = 100  # values of one site, per regime


class ProgramHyper(NamedTuple):
    """The program is always called with the first sample, so a prior that it sets from the data
    stays as it was through updates and backtests."""

    y: Any
    exog: Any
    scales: Any
    prior_values: PriorValues | None = None  # by which a saved fit knows its program


@dataclass(frozen=True, eq=False, repr=False)  # by identity: the function's globals may change
class Program(ChainModel):
    function: Callable[..., Any]
    outline: Outline
    columns: tuple[str, ...] = ()
    fitted: tuple[str, Values, Table | None] | None = None  # a digest, and the data it was for

    name = "program"
    built_in = False
    schedule = Schedule(warmup=300, draws=1000, thin=2)
    particles = 1024
    target_acceptance = MappingProxyType({"nuts": 0.85})

    def __repr__(self) -> str:
        return f"Program({getattr(self.function, '__name__', type(self.function).__name__)})"

    @property
    def lags(self) -> int:
        return self.outline.lags

    @property
    def exog_names(self) -> tuple[str, ...]:
        return self.columns

    @property
    def regime_limit(self) -> tuple[str, int] | None:
        caps = {c.states for c in self.outline.chains if c.law.unbounded}
        return ("max_regimes", min(caps)) if caps else None

    @property
    def count_prior(self) -> Float[np.ndarray, " states"] | None:
        first = self.outline.chains[0]
        return np.full(first.states, 1 / first.states) if first.law.sized else None

    @property
    def response_group(self) -> str | None:
        """A program asks for impulse responses by naming its sites as the built-in models do."""
        sites = self.outline.continuous + self.outline.deterministic
        drivers = {site.chain for site in sites if re.fullmatch(_ARMA_TERM, site.name)}
        chains = [self.outline.chains[i].name for i in drivers if i is not None]
        named = any(site.name == "long_run_mean" for site in sites)
        return chains[0] if named and len(chains) == 1 else None

    @property
    def filter(self) -> Filter | None:
        sizes = [chain.states for chain in self.outline.chains]
        return None if self.outline.q else chain_filter(self, sizes)

    def hyperparameters(self, y: Values | None = None, exog: Table | None = None) -> ProgramHyper:
        if y is None:  # only the structure, for a saved fit to fill
            scales, blank = Scales(*jnp.zeros((3, 0))), PriorValues(0, 0)
            return ProgramHyper(0, 0 if self.columns else None, scales, blank)
        return self.hyperparameters_at(np.arange(len(y)), y, exog)

    def hyperparameters_at(
        self, positions: np.ndarray, y: Values, exog: Table | None
    ) -> ProgramHyper:
        scales, data, possible = _measure(self, ProgramHyper(y, exog, None))
        given = (data.presample, data.y, data.exog)
        wanted: tuple = (
            y[: self.lags],
            y[self.lags :],
            None if exog is None else exog[self.lags :],
        )
        if not all(
            np.shape(a) == np.shape(b) and (a is None or np.allclose(a, b, 1e-6, 0))
            for a, b in zip(given, wanted, strict=True)
        ):
            raise InputError(
                "To forecast and update, the observation must get the program's y and exog as "
                "they are: obs=y, exog=exog. Transform them before fitting, or inside the law. "
                "Several observations must take the columns of y in order."
            )
        if not possible.all():
            place = self.lags + int(possible.argmin())
            raise InputError(
                f"The value {y[place]} at position {positions[place]} is impossible under the "
                "program's law in every regime. Check the data, and that the law's parameters are "
                "valid."
            )
        spread = np.random.default_rng(0).normal(size=(POINTS, self.outline.size))
        points = scales.centre + spread / np.sqrt(scales.prior_precision)
        return ProgramHyper(y, exog, scales, PriorValues(points, self.prior_at(points, y, exog)))

    def prior_at(self, points: np.ndarray, y: Values, exog: Table | None) -> np.ndarray:
        """The `values` of `PriorValues`, in one precision whatever that of the fit."""
        with placed(None, "float64", size=0):
            return _prior_at(self, points, ProgramHyper(y, exog, None))

    def check_values(self, y: Values, exog: Table | None) -> None:
        if y.ndim > 1 and np.isnan(y).any():
            raise InputError(
                "A program of several series cannot have missing values. Fit a stretch without "
                "gaps, or use SwitchingVAR, which samples them."
            )

    def program(self, y: Any = None, n: int = 100, hyper: Any = None) -> None:
        self.function(n=n) if y is None else self.function(y)

    def measure(self, hyper: ProgramHyper) -> tuple[Scales, Data, Array]:
        """The scales, the data as the observation has them, and which values are possible."""
        program, chains = self._bound(hyper), self.outline.chains
        keys = jax.random.split(jax.random.key(0), _PRIOR_DRAWS)
        draws = lax.map(lambda key: self.outline.draw(program, key), keys)
        site = self.outline.series(self._trace(draws[0], hyper))
        data, most = site["fn"].data(site["value"]), max(chain.states for chain in chains)
        states: Any = np.arange(most)[:, None] % np.array([chain.states for chain in chains], int)
        paths = jnp.repeat(jnp.asarray(states)[:, :, None], data.capacity, axis=2)

        def log_densities(free: Free) -> Array:
            observation = self._observation(free, hyper)
            return jax.vmap(lambda given: observation.log_densities(given, data))(paths)

        held = self.outline.holders()[:, np.arange(len(chains)), states].sum(axis=(1, 2))
        scales = continuous.measure_scales(draws, log_densities, jnp.where(held > 0, held, most))
        return scales, data, jnp.isfinite(log_densities(scales.centre)).any(axis=0)

    def sites(self, state: ProgramState, n: int, hyper: ProgramHyper) -> dict[str, Array]:
        trace = self._trace(state.free, hyper)
        sites = {name: trace[name]["value"] for name in self.outline.places}
        for chain, law, path in zip(self.outline.chains, state.laws, state.paths, strict=True):
            sites |= chain.sites(law, path[:n])
        return sites

    def draw_prior(self, key: PRNGKeyArray, data: Data, hyper: ProgramHyper) -> ProgramState:
        path_key, free_key, *keys = jax.random.split(key, 2 + len(self.outline.chains))
        laws = tuple(
            c.law.draw_prior(k, c.hyper) for c, k in zip(self.outline.chains, keys, strict=True)
        )
        paths = [
            simulate_path(uniforms, law.log_initial, law.log_transition)
            for uniforms, law in zip(
                jax.random.uniform(path_key, (len(laws), data.capacity)), laws, strict=True
            )
        ]
        free = self.outline.draw(self._bound(hyper), free_key)
        return ProgramState(free, jnp.stack(paths).astype(jnp.int8), laws)

    def start(self, key: PRNGKeyArray, data: Data, hyper: ProgramHyper) -> ProgramState:
        """Around the fit without regimes, on paths cut into random stretches."""
        (path_key, own_key), chains = jax.random.split(key), self.outline.chains
        uniforms = jax.random.uniform(path_key, (len(chains), data.capacity))
        laws, paths = zip(
            *(c.law.start(u, data.n, c.hyper) for c, u in zip(chains, uniforms, strict=True)),
            strict=True,
        )
        stacked, centre = jnp.stack(paths).astype(jnp.int8), hyper.scales.centre
        target = self._target(data, hyper)
        free = centre + jax.random.normal(own_key, centre.shape) / target.mass(stacked) ** 0.5
        possible = jnp.isfinite(target.log_density(stacked, free))
        return ProgramState(jnp.where(possible, free, centre), stacked, laws)

    def unpack(
        self, state: ProgramState, data: Data, hyper: ProgramHyper, horizon: int = 0
    ) -> Draw:
        emission = self._observation(state.free, hyper).emission
        return Draw(Chains.of(state.paths, state.laws), emission, data)

    def sweep(
        self,
        key: PRNGKeyArray,
        state: ProgramState,
        data: Data,
        hyper: ProgramHyper,
        step_sizes: Rates,
    ) -> tuple[ProgramState, Rates]:
        target, chains = self._target(data, hyper), self.outline.chains
        keys = iter(jax.random.split(key, 1 + 2 * len(chains)))
        names = list(self.outline.places)
        state, rates = moves.move_sites(next(keys), state, target, names, step_sizes["nuts"])
        for number, chain in enumerate(chains):
            if chain.law.unbounded and self.outline.can_redraw(target.program, state.free, number):
                state, own = moves.jump(next(keys), state, target, number)
                rates |= own
            state = moves.move_chain(next(keys), state, target, number)
        return state, rates

    def describe(self, state: ProgramState, data: Data, hyper: ProgramHyper) -> Description:
        trace, chains = self._trace(state.free, hyper), self.outline.chains
        owned: dict[int | None, OrderedDict] = {
            i: OrderedDict() for i in (*range(len(chains)), None)
        }
        for site in self.outline.continuous + self.outline.deterministic:
            values = jnp.asarray(trace[site.name]["value"], float)
            values = values[None] if site.chain is None else jnp.moveaxis(values, site.axis, 0)
            for index in (
                np.ndindex(values.shape[1:]) if values[0].size <= _LARGEST_REPORTED else ()
            ):
                name = site.name.replace("/", "_") + (
                    f"[{','.join(map(str, index))}]" if index else ""
                )
                owned[site.chain][name] = values[:, *index]
        description = Description(OrderedDict(), OrderedDict(), OrderedDict())
        for i, (chain, law, path) in enumerate(zip(chains, state.laws, state.paths, strict=True)):
            held = membership(path, data.observed, chain.states).any(axis=1)
            description.groups[chain.name] = Group(
                path, chain.law.counted(law, held), owned[i], jnp.exp(law.log_transition)
            )
            for name in chain.law.scalar_sites:
                description.scalars[f"{chain.name}_{name}"] = chain.law.sites(law)[name]
        if owned[None]:
            description.groups[CONSTANT] = Group(0 * state.paths[0], jnp.ones(1, bool), owned[None])
        return description

    def _bound(self, hyper: ProgramHyper) -> Callable[[], Any]:
        if self.fitted is not None:
            once_a_trace(self._check_unchanged)
        return called_with(self.function, hyper.y, hyper.exog)

    def _check_unchanged(self) -> None:
        """Code that is compiled already keeps the old program, and any more must match it."""
        assert self.fitted is not None
        digest, y, exog = self.fitted
        try:
            cause, same = None, traced_digest(self.function, self.outline, y, exog) == digest
        except Exception as error:  # a program may raise anything
            cause, same = error, False
        if not same:
            raise InputError(
                f"{self!r} has changed since it was fitted: something that it reads, such as a "
                "global variable, has another value now. Put that back, or fit it again. To fit "
                "several variants, give each its values with functools.partial."
            ) from cause

    def _trace(self, free: Free, hyper: ProgramHyper) -> Trace:
        return self.outline.run(self._bound(hyper), free)[0]

    def _observation(self, free: Free, hyper: ProgramHyper) -> Observation:
        return self.outline.series(self._trace(free, hyper))["fn"].observation

    def _target(self, data: Data, hyper: ProgramHyper) -> Target:
        return Target(self.outline, self._bound(hyper), data, hyper.scales)


def as_model(
    function: Callable[..., Any], y: Values, exog: Table | None, columns: tuple[str, ...]
) -> Program:
    """For `fit`, which calls it as `function(y)` or `function(y, exog=exog)`, on the dates whose
    values are known."""
    model = Program(function, None, columns)  # type: ignore[arg-type]
    model.check_values(y, exog)
    known = ~np.isnan(y).reshape(len(y), -1).any(axis=1)
    y, exog = y[known], None if exog is None else exog[known]
    with TRACING, jax.enable_x64(True):
        outline = read_outline(model._bound(ProgramHyper(y, exog, None)))
    if outline.evidence_obstacle:
        raise InputError(
            f"{outline.evidence_obstacle}, but fit needs a proper prior and one series, for its "
            "evidence and forecasts. Change that, or run the program with RegimeKernel."
        )
    owners = {site.chain for site in outline.continuous + outline.deterministic}
    for number, chain in enumerate(outline.chains):
        if number not in owners:
            raise InputError(
                f"The regimes of {chain.name!r} have no parameters to report. Sample them, or "
                "record them with numpyro.deterministic, inside `with chain.regimes:`."
            )
    fitted = (traced_digest(function, outline, y, exog), y, exog)
    return dataclasses.replace(model, outline=outline, fitted=fitted)


@compiled
def _prior_at(model: Program, points: Float[Array, "points size"], hyper: ProgramHyper) -> Array:
    logs = lax.map(lambda free: model.outline.run(model._bound(hyper), free)[1], points)
    numbers = jax.tree.leaves([chain.hyper for chain in model.outline.chains])
    return jnp.concatenate([logs, *map(jnp.ravel, numbers)])


@compiled
def _measure(model: Program, hyper: ProgramHyper) -> tuple[Scales, Data, Array]:
    return model.measure(hyper)
