"""What a program's pieces stand for: its chains, and the series that depends on them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpyro
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray
from numpyro import handlers
from numpyro.distributions import Distribution, Normal, constraints
from numpyro.primitives import _PYRO_STACK, Messenger

from jaxregimes.distributions.formulas import push
from jaxregimes.errors import InputError
from jaxregimes.models.core.chains import Chain, Law
from jaxregimes.models.core.emission import Emission, Memory
from jaxregimes.models.core.paths import Paths
from jaxregimes.models.programs.emissions import LawEmission, TermsEmission
from jaxregimes.protocol import Data, Hyper, log_density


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
    _latest_run: dict[str, Any] = field(default_factory=dict, init=False, repr=False)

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

    def path_for(self, observation: str, length: int) -> Int[Array, " length"]:
        """The path is sampled by a program's first observation of it, and shared by the others.

        A chain may outlive a run of the program. A new run has another outermost handler, or comes
        to an observation for the second time.
        """
        latest, handler = self._latest_run, next(iter(_PYRO_STACK), None)
        if not latest or latest["handler"] is not handler or observation in latest["seen"]:
            latest.update(handler=handler, seen=set(), path=self.sample_path(length))
        latest["seen"].add(observation)
        if len(latest["path"]) != length:
            raise InputError(
                f"The observations on the chain {self.name!r} explain {len(latest['path'])} and "
                f"{length} dates. Give them the same dates and the same lags."
            )
        return latest["path"]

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


class _NoSites(Messenger):
    def process_message(self, message: dict[str, Any]) -> None:
        if message["type"] in ("sample", "deterministic", "param"):
            raise InputError(
                f"The site {message['name']!r} is inside the observation's law, which runs once "
                "for each date and state. Move it before the observation."
            )


@dataclass(frozen=True)
class Observation:
    """Each value's law depends on the states of its own date and on earlier values.

    This is the definition. Finished batches and checkpoints are named after the operations that it
    traces to, so those must stay as they are.
    """

    function: Callable[..., Any]
    chains: tuple[RegimeChain, ...]
    lags: int
    q: int = 0

    @property
    def emission(self) -> Emission:
        return LawEmission(self.law)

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
        first = cls(function, chains, 0).terms(jnp.zeros(len(chains), int), *row)
        return cls(function, chains, len(first.ar), len(first.ma))

    @property
    def emission(self) -> Emission:
        return TermsEmission(self.terms, self.q)

    def law(self, states: Int[Array, " chains"], memory: Memory, row: Array | None) -> Distribution:
        terms = self.terms(states, row)
        echo = (terms.ar * memory.values).sum() + (terms.ma * memory.errors).sum()
        return Normal(terms.intercept + echo, terms.scale)

    def log_densities(self, paths: Paths, data: Data) -> Float[Array, " capacity"]:
        errors, scales = self._errors(paths, data)
        return Normal(0.0, scales).log_prob(errors)

    def terms(self, states: Array, row: Array | None = None) -> ARMATerms:
        terms = self._call(states, row)
        if not isinstance(terms, ARMATerms) or jnp.ndim(terms.intercept) or jnp.ndim(terms.scale):
            raise InputError(
                "An ARMA's terms must be pieces.ARMATerms(intercept, scale, ar, ma) for one date, "
                "with one number each for the first two. Index them by the state."
            )
        intercept, scale, ar, ma = (jnp.asarray(part, float) for part in terms)
        return ARMATerms(intercept, scale, ar.ravel(), ma.ravel())

    def _by_date(self, paths: Paths, data: Data) -> tuple[Array, Array, Array]:
        terms = jax.vmap(self.terms)(paths.T, exog_rows(data, 0, data.capacity))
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
        self,
        observation: Observation,
        paths: Paths,
        presample: Array,
        exog: Array | None,
        given_exog: Any = None,
    ) -> None:
        self.given_exog = given_exog  # by which observations are known to share it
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
        return series_data(
            self.presample.reshape(self.observation.lags, *y.shape[1:]), y, self.exog
        )

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
        def one(key: PRNGKeyArray) -> Array:
            return self.observation.emission.future(key, self.paths, self._memory, self.exog).draws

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


def series_data(presample: Array, y: Array, exog: Array | None) -> Data:
    return Data(presample, y, jnp.int32(len(y)), jnp.int32(0), jnp.ones(()), exog)


def exog_rows(data: Data, first: Array | int, dates: int) -> Array | None:
    return None if data.exog is None else data.exog_from(first, dates)
