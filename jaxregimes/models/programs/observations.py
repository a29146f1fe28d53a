"""What a program's pieces stand for: its chains, and the series that depends on them."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpyro
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray
from numpyro import handlers
from numpyro.distributions import Distribution, Normal, constraints
from numpyro.primitives import Messenger

from jaxregimes.distributions.formulas import push
from jaxregimes.errors import InputError
from jaxregimes.kernels.paths.arma_emissions import ARMAEmissions
from jaxregimes.kernels.paths.forward_backward import sample_path
from jaxregimes.kernels.paths.klaassen import klaassen_move
from jaxregimes.kernels.regression.arma_gaps import draw_missing
from jaxregimes.models.parts.chains import Chain, Law
from jaxregimes.protocol import Data, Hyper, log_density, tempered

Paths = Int[Array, "chains dates"]

_COUNTS = (constraints.nonnegative_integer, constraints.positive_integer)


def misused(name: str) -> InputError:
    return InputError(
        f"The state of chain {name!r} is used outside the declared observation, so its path could "
        "not be sampled exactly. Use it inside the law, as in "
        "observe(name, lambda k: Normal(mean[k], 1), chain, obs=y)."
    )


@dataclass(frozen=True, eq=False)
class RegimeChain:
    """A chain of regimes, to pass to `observe` or `observe_arma`."""

    name: str
    law: Chain
    numbers: Hyper

    @property
    def states(self) -> int:
        return self.law.states

    @property
    def regimes(self) -> Any:
        """A plate over the regimes. Sites inside it are reported as their parameters."""
        return numpyro.plate(self.plate_name, self.states)

    @property
    def plate_name(self) -> str:
        return f"{self.name}_regime"

    @property
    def site_names(self) -> list[str]:
        return list(handlers.block(handlers.trace(handlers.seed(self.sample_path, 0)).get_trace)(2))

    @property
    def hyper(self) -> Hyper:
        return jax.tree.map(jnp.asarray, self.numbers)

    def sample_path(self, length: int) -> Int[Array, " length"]:
        return self.law.program(self.name, self.hyper, length)

    def sites(self, law: Law, path: Array) -> dict[str, Array]:
        """The program's sites that hold this law and path."""
        own = self.law.sites(law) | {"path": path}
        return {f"{self.name}_{name}": value for name, value in own.items()}

    def law_at(self, sites: dict[str, Array]) -> Law:
        """The law that these values of the program's sites give."""
        prefix = f"{self.name}_"
        own = {n.removeprefix(prefix): value for n, value in sites.items() if n.startswith(prefix)}
        return self.law.law_at(own)

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise misused(self.name)

    def __eq__(self, other: object) -> bool:
        return self is other if isinstance(other, RegimeChain) else self._refuse()

    __array__ = __index__ = __int__ = __float__ = __iter__ = __getitem__ = _refuse
    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __lt__ = __gt__ = _refuse
    __le__ = __ge__ = __neg__ = __bool__ = __truediv__ = __mod__ = __pow__ = _refuse
    __hash__ = object.__hash__
    sum = mean = astype = _refuse
    path = property(_refuse)


# JAX flattens whatever it is given, so this refuses a chain in any of its functions too.
jax.tree_util.register_pytree_node(RegimeChain, RegimeChain._refuse, RegimeChain._refuse)


class Memory(NamedTuple):
    """What a date's law needs of the earlier ones, latest first."""

    values: Float[Array, "lags ..."]
    errors: Float[Array, " q"]


class _NoSites(Messenger):
    def process_message(self, message: dict[str, Any]) -> None:
        if message["type"] in ("sample", "deterministic", "param"):
            raise InputError(
                f"The site {message['name']!r} is inside the observation's law, which runs once "
                "for each date and state. Move it before the observation."
            )


@dataclass(frozen=True)
class Observation:
    """Each value's law depends on the states of its own date and on earlier values."""

    function: Callable[..., Any]
    chains: tuple[RegimeChain, ...]
    lags: int
    q: int = 0

    def number_of(self, chain: str) -> int:
        return [own.name for own in self.chains].index(chain)

    def law(self, states: Int[Array, " chains"], memory: Memory, row: Array | None) -> Distribution:
        law = self._call(states, memory.values, row) if self.lags else self._call(states, row)
        if not isinstance(law, Distribution):
            raise InputError(
                f"The law must return a NumPyro distribution, not {type(law).__name__}."
            )
        return law.to_event(len(law.batch_shape)) if law.batch_shape else law

    def log_densities(self, paths: Paths, data: Data) -> Float[Array, " capacity"]:
        def one(states: Array, past: Array, row: Array | None, value: Array) -> Array:
            return log_density(self.law(states, Memory(past, jnp.zeros(0)), row), value)

        return jax.vmap(one)(paths.T, data.lagged, exog_rows(data, 0, data.capacity), data.y)

    def memory(self, paths: Paths, data: Data) -> Memory:
        """After the first `data.n` dates."""
        return Memory(data.latest, jnp.zeros(0))

    def memories(self, paths: Paths, data: Data) -> Memory:
        """Before each date, stacked."""
        return Memory(data.lagged, jnp.zeros((data.capacity, 0)))

    def simulate(
        self, key: PRNGKeyArray, paths: Paths, memory: Memory, exog: Array | None
    ) -> tuple[Array, Distribution]:
        """Values, and the law of each given those before it."""

        def step(memory: Memory, row: tuple) -> tuple[Memory, tuple]:
            key, states, regressors = row
            law = self.law(states, memory, regressors)
            value = draw_from(law, key)
            values = jnp.concatenate([value[None], memory.values]) if self.lags else memory.values
            errors = push(value - law.loc, memory.errors) if self.q else memory.errors
            return Memory(values[: self.lags], errors), (value, law)

        return lax.scan(step, memory, (jax.random.split(key, paths.shape[1]), paths.T, exog))[1]

    def move_path(
        self, key: PRNGKeyArray, chain: int, paths: Paths, law: Law, data: Data
    ) -> Int[Array, " capacity"]:
        """Leave one chain's posterior invariant, given the others."""
        table = self._in_each_state(chain, paths, lambda given: self.log_densities(given, data))
        table = tempered(table, data.powers[:, None])
        table = jnp.where(jnp.isnan(table), -jnp.inf, table)
        return sample_path(key, law.log_initial, law.log_transition, table, data.n)

    def move_gaps(
        self, key: PRNGKeyArray, paths: Paths, data: Data, fresh: bool
    ) -> Float[Array, " capacity"]:
        """The series with new missing values, as `Model.move_gaps` asks.

        Each is proposed from its law given earlier values, and accepted by the densities of the
        `lags` after it. Values further apart than that move at once.
        """
        exog, dates = exog_rows(data, 0, data.capacity), jnp.arange(data.capacity)

        def draw(key: PRNGKeyArray, states: Array, past: Array, row: Array | None) -> Array:
            return draw_from(self.law(states, Memory(past, jnp.zeros(0)), row), key)

        def in_order(past: Array, given: tuple) -> tuple[Array, Array]:
            key, states, row, value, missing = given
            value = jnp.where(missing, draw(key, states, past, row), value)
            return push(value, past), value

        def at_once(turn: Array, y: Array) -> Array:
            draw_key, accept_key = jax.random.split(jax.random.fold_in(key, turn))
            now, moving = data._replace(y=y), data.missing & (dates % (self.lags + 1) == turn)
            drawn = jax.vmap(draw)(jax.random.split(draw_key, len(y)), paths.T, now.lagged, exog)
            new = jnp.where(moving, drawn, y)
            old_logs, new_logs = (self.log_densities(paths, data._replace(y=v)) for v in (y, new))
            gains = jnp.pad(tempered(new_logs - old_logs, data.powers), (0, self.lags))
            log_ratios = sum(gains[lag : lag + len(y)] for lag in range(1, self.lags + 1))
            accept = jnp.log(jax.random.uniform(accept_key, y.shape)) < log_ratios
            # A chain starts from interpolated values, which a law of counts may rule out.
            return jnp.where(accept | ~jnp.isfinite(old_logs), new, y)

        if fresh and self.lags:
            rows = (jax.random.split(key, data.capacity), paths.T, exog, data.y, data.missing)
            return lax.scan(in_order, data.presample[::-1], rows)[1]
        return lax.fori_loop(0, self.lags + 1, at_once, data.y)

    def _in_each_state(self, chain: int, paths: Paths, work: Callable[[Paths], Any]) -> Any:
        states = jnp.arange(self.chains[chain].states, dtype=paths.dtype)
        return jax.vmap(lambda state: work(paths.at[chain].set(state)), out_axes=1)(states)

    def _call(self, states: Array, *given: Array | None) -> Any:
        with _NoSites():
            return self.function(*states.astype(jnp.int32), *(x for x in given if x is not None))


class ARMATerms(NamedTuple):
    """y = intercept + ar . earlier values + ma . earlier errors + a normal error of sd `scale`."""

    intercept: Any
    scale: Any
    ar: Any = ()
    ma: Any = ()


@dataclass(frozen=True)
class ARMAObservation(Observation):
    @classmethod
    def of(cls, function: Callable, chains: tuple[RegimeChain, ...], *row: Array) -> Observation:
        first = cls(function, chains, 0)._terms(jnp.zeros(len(chains), int), *row)
        return cls(function, chains, len(first.ar), len(first.ma))

    def law(self, states: Int[Array, " chains"], memory: Memory, row: Array | None) -> Distribution:
        terms = self._terms(states, row)
        echo = (terms.ar * memory.values).sum() + (terms.ma * memory.errors).sum()
        return Normal(terms.intercept + echo, terms.scale)

    def log_densities(self, paths: Paths, data: Data) -> Float[Array, " capacity"]:
        errors, scales = self._errors(paths, data)
        return Normal(0.0, scales).log_prob(errors)

    def memory(self, paths: Paths, data: Data) -> Memory:
        errors = jnp.pad(self._errors(paths, data)[0], (self.q, 0))
        return Memory(data.latest, errors[data.n + self.q - 1 - jnp.arange(self.q)])

    def memories(self, paths: Paths, data: Data) -> Memory:
        errors = jnp.pad(self._errors(paths, data)[0], (self.q, 0))
        places = jnp.arange(data.capacity)[:, None] + self.q - 1 - jnp.arange(self.q)[None]
        return Memory(data.lagged, errors[places])

    def move_path(
        self, key: PRNGKeyArray, chain: int, paths: Paths, law: Law, data: Data
    ) -> Int[Array, " capacity"]:
        if not self.q:
            return super().move_path(key, chain, paths, law, data)
        residuals, ma, scales = self._in_each_state(chain, paths, lambda p: self._by_date(p, data))
        powers = data.powers[:, None]
        emissions = ARMAEmissions(residuals, ma, powers / scales**2, -powers * jnp.log(scales))
        moves = (law.log_initial, law.log_transition)
        return klaassen_move(key, paths[chain], *moves, emissions, data.n)[0]

    def move_gaps(
        self, key: PRNGKeyArray, paths: Paths, data: Data, fresh: bool
    ) -> Float[Array, " capacity"]:
        """An exact draw of them all."""
        terms = jax.vmap(self._terms)(paths.T, exog_rows(data, 0, data.capacity))
        return draw_missing(
            jax.random.normal(key, (data.capacity,)),
            jnp.concatenate([terms.intercept[:, None], terms.ar, terms.ma], axis=1),
            data.powers / terms.scale**2,
            data.y,
            data.missing,
            data.presample,
            data.n,
        )

    def _terms(self, states: Array, row: Array | None = None) -> ARMATerms:
        terms = self._call(states, row)
        if not isinstance(terms, ARMATerms) or jnp.ndim(terms.intercept) or jnp.ndim(terms.scale):
            raise InputError(
                "An ARMA's terms must be pieces.ARMATerms(intercept, scale, ar, ma) for one date, "
                "with one number each for the first two. Index them by the state."
            )
        intercept, scale, ar, ma = (jnp.asarray(part, float) for part in terms)
        return ARMATerms(intercept, scale, ar.ravel(), ma.ravel())

    def _by_date(self, paths: Paths, data: Data) -> tuple[Array, Array, Array]:
        terms = jax.vmap(self._terms)(paths.T, exog_rows(data, 0, data.capacity))
        return data.y - terms.intercept - (terms.ar * data.lagged).sum(1), terms.ma, terms.scale

    def _errors(self, paths: Paths, data: Data) -> tuple[Array, Array]:
        """By a scan of fixed length, which unlike the kernels' loops can be differentiated."""
        residuals, ma, scales = self._by_date(paths, data)

        def step(earlier: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
            residual, coefficients, observed = row
            error = jnp.where(observed, residual - (coefficients * earlier).sum(), 0.0)
            return push(error, earlier), error

        if not self.q:
            return residuals, scales
        return lax.scan(step, jnp.zeros(self.q), (residuals, ma, data.observed))[1], scales


class RegimeSeries(Distribution):
    """The observation's site: the whole series given the paths."""

    pytree_data_fields = ("paths", "presample", "exog")
    pytree_aux_fields = ("observation",)

    def __init__(
        self, observation: Observation, paths: Paths, presample: Array, exog: Array | None
    ) -> None:
        self.observation = observation
        self.paths = paths
        self.presample = presample
        self.exog = exog
        one = observation.law(paths[:, 0], self._memory, None if exog is None else exog[0])
        super().__init__(event_shape=(paths.shape[1], *one.event_shape))

    @constraints.dependent_property(is_discrete=False)
    def support(self) -> constraints.Constraint:
        return constraints.independent(constraints.real, len(self.event_shape))

    def data(self, y: Array) -> Data:
        counts = (jnp.int32(len(y)), jnp.int32(0))
        presample = self.presample.reshape(self.observation.lags, *y.shape[1:])
        return Data(presample, y, *counts, jnp.ones(()), self.exog)

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
        def one(key: PRNGKeyArray) -> Array:
            return self.observation.simulate(key, self.paths, self._memory, self.exog)[0]

        keys = jax.random.split(key, sample_shape).reshape(-1, *key.shape)
        return jax.vmap(one)(keys).reshape(sample_shape + self.event_shape)

    def log_prob(self, value: Array) -> Array:
        def one(y: Array) -> Array:
            return self.observation.log_densities(self.paths, self.data(y)).sum()

        batch = value.shape[: value.ndim - len(self.event_shape)]
        return jax.vmap(one)(value.reshape(-1, *self.event_shape)).reshape(batch)

    @property
    def _memory(self) -> Memory:
        return Memory(self.presample[::-1], jnp.zeros(self.observation.q))


def draw_from(law: Distribution, key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> Array:
    return _with_whole_counts(law).sample(key, shape).astype(float)


def _with_whole_counts(law: Distribution) -> Distribution:
    """Data come as floats, but NumPyro's samplers need integers for a number of trials."""
    law = copy.copy(law)
    for name, value in vars(law).items():
        if isinstance(value, Distribution):
            vars(law)[name] = _with_whole_counts(value)
        elif isinstance(value, list) and all(isinstance(part, Distribution) for part in value):
            vars(law)[name] = list(map(_with_whole_counts, value))
        elif any(law.arg_constraints.get(name) is kind for kind in _COUNTS):
            vars(law)[name] = jnp.round(value).astype(int)
    return law


def exog_rows(data: Data, first: Array | int, dates: int) -> Array | None:
    return None if data.exog is None else data.exog_from(first, dates)
