"""The emission: the law of one date, given its states and what it carries from earlier dates."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxregimes.distributions.formulas import push
from jaxregimes.kernels.numerics.splitmix import quick_key
from jaxregimes.kernels.paths.forward_backward import sample_path
from jaxregimes.kernels.regression.arma_errors import latest_errors
from jaxregimes.models.core.paths import Chains, Paths, States, with_state
from jaxregimes.protocol import Count, Data, Future, Scalar, tempered


class DateLaw(ABC):
    """The distribution of one date's value, which is a number or a vector."""

    mean: Any

    @abstractmethod
    def log_density(self, y: Array) -> Scalar:
        """Minus infinity outside its support."""

    def log_kernel(self, y: Array) -> Scalar:
        """The same, less any terms that no state changes."""
        return self.log_density(y)

    @abstractmethod
    def draw(self, key: PRNGKeyArray) -> Array: ...

    @abstractmethod
    def summary(self, key: PRNGKeyArray, y: Array) -> tuple[Array, Array, Array]:
        """The mean, and the probabilities of less and of more than `y`, for each series alone.
        The key is for a law that has to estimate them."""

    @abstractmethod
    def future(self, draw: Array) -> Future:
        """A draw and this law, as one date of a forecast."""


class Memory(NamedTuple):
    """What a date's law needs of the earlier ones, latest first."""

    values: Float[Array, "lags ..."]
    errors: Float[Array, " q"]


class Emission(ABC):
    """One draw's emission. A subclass needs `law`, and `errors` too if it has MA terms.

    Its methods take data in the units that it works in, with any missing values filled.
    """

    @abstractmethod
    def law(self, states: States, memory: Memory, row: Any) -> DateLaw:
        """Of one date, given each chain's state, the earlier dates and its row of `rows`."""

    @property
    def q(self) -> int:
        """How many earlier errors a law needs. With any, it depends on the whole path so far."""
        return 0

    def errors(self, paths: Paths, data: Data) -> Float[Array, " capacity"]:
        """Each value less its law's mean."""
        raise NotImplementedError

    def rows(self, data: Data, first: Count | int, dates: int) -> Any:
        """What is known of some dates beforehand, as a pytree with a row for each."""
        return None if data.exog is None else data.exog_from(first, dates)

    def memory(self, paths: Paths, data: Data) -> Memory:
        """After the first `data.n` dates."""
        errors = latest_errors(self.errors(paths, data), data.n, self.q) if self.q else jnp.zeros(0)
        return Memory(data.latest, errors)

    def inputs(self, paths: Paths, data: Data) -> tuple[States, Memory, Any]:
        """The arguments of `law`, stacked over the dates."""
        earlier = jnp.zeros((data.capacity, 0))
        if self.q:
            errors = jnp.pad(self.errors(paths, data), (self.q, 0))
            lags = [errors[self.q - lag :][: data.capacity] for lag in range(1, self.q + 1)]
            earlier = jnp.stack(lags, axis=1)
        return list(paths), Memory(data.lagged, earlier), self.rows(data, 0, data.capacity)

    def inputs_on(self, t: Count, paths: Paths, data: Data) -> tuple[States, Memory, Any]:
        """The arguments of `law` on one date."""
        row = jax.tree.map(lambda rows: rows[0], self.rows(data, t, 1))
        return list(paths[:, t]), self.memory(paths, data._replace(n=t)), row

    def by_date(self, work: Callable[[Any, Array], Any], paths: Paths, data: Data) -> Any:
        """`work` on each date's law and value."""
        each = jax.vmap(lambda inputs, y: work(self.law(*inputs), y))
        return each(self.inputs(paths, data), data.y)

    def log_densities(self, paths: Paths, data: Data) -> Float[Array, " capacity"]:
        """The likelihood of each date, untempered."""
        return self.by_date(lambda law, y: law.log_density(y), paths, data)

    def log_arrival(self, law: DateLaw, data: Data, t: Count) -> Scalar:
        """The log density of what is known of date t."""
        return law.log_density(data.y[t])

    def move_path(
        self,
        key: PRNGKeyArray,
        chains: Chains,
        chain: int,
        data: Data,
        counted: Array | bool = True,
    ) -> Int[Array, " capacity"]:
        """Leave the tempered posterior of one chain's path invariant, given the others.

        With no MA terms it is an exact draw, by forward filtering and backward sampling (Chib
        1996), in O(n states^2). Dates that are not `counted` are summed out.
        """
        if (size := chains.sizes[chain]) == 1:
            return chains.paths[chain]

        def in_state(state: Array) -> Float[Array, " capacity"]:
            def on_date(states: States, memory: Memory, row: Any, y: Array) -> Scalar:
                return self.law(with_state(states, chain, state), memory, row).log_kernel(y)

            return jax.vmap(on_date)(*self.inputs(chains.paths, data), data.y)

        table = tempered(jax.vmap(in_state)(jnp.arange(size)).T, (data.powers * counted)[:, None])
        table = jnp.where(jnp.isnan(table), -jnp.inf, table)
        path = sample_path(key, chains.log_initial[chain], chains.moves(chain), table, data.n)
        return path.astype(chains.paths.dtype)

    def future(self, key: PRNGKeyArray, paths: Paths, memory: Memory, rows: Any) -> Future:
        """Values along these future paths, and the law of each given those before it."""

        def step(memory: Memory, given: tuple) -> tuple[Memory, Future]:
            key, states, row = given
            law = self.law(states, memory, row)
            value, values, errors = law.draw(key), *memory
            if len(values):
                values = jnp.concatenate([value[None], values[:-1]])
            if self.q:
                errors = push(value - law.mean, errors)
            return Memory(values, errors), law.future(value)

        given = (jax.random.split(key, paths.shape[1]), list(paths), rows)
        if len(memory.values) or self.q:
            return lax.scan(step, memory, given)[1]
        return jax.vmap(step, (None, 0))(memory, given)[1]

    def shocked(
        self, key: PRNGKeyArray, paths: Paths, memory: Memory, rows: Any, shocks: Array
    ) -> Float[Array, "horizon ..."]:
        """Values along these future paths, if they are linear in standard normal `shocks`."""
        raise NotImplementedError

    def move_gaps(
        self, key: PRNGKeyArray, chains: Chains, data: Data, fresh: bool
    ) -> tuple[Paths, Float[Array, " capacity"]]:
        """The paths and the series, with new missing values, as `Model.move_gaps` asks.

        Each is proposed from its law given earlier values, and accepted by the densities of the
        lags after it. Values further apart than that move at once.
        """
        paths, lags, dates = chains.paths, len(data.presample), jnp.arange(data.capacity)

        def propose(key: PRNGKeyArray, paths: Paths, data: Data) -> Array:
            each = jax.vmap(lambda key, inputs: self.law(*inputs).draw(key))
            return each(jax.random.split(key, data.capacity), self.inputs(paths, data))

        def in_order(past: Array, given: tuple) -> tuple[Array, Array]:
            key, (states, memory, row), value, missing = given
            drawn = self.law(states, memory._replace(values=past), row).draw(key)
            return push(value := jnp.where(missing, drawn, value), past), value

        def at_once(turn: Array, y: Array) -> Array:
            draw_key, accept_key = jax.random.split(jax.random.fold_in(key, turn))
            moving = data.missing & (dates % (lags + 1) == turn)
            new = jnp.where(moving, propose(draw_key, paths, data._replace(y=y)), y)
            old_logs, new_logs = (self.log_densities(paths, data._replace(y=v)) for v in (y, new))
            gains = jnp.pad(tempered(new_logs - old_logs, data.powers), (0, lags))
            log_ratios = sum(gains[lag : lag + len(y)] for lag in range(1, lags + 1))
            accept = jnp.log(jax.random.uniform(accept_key, y.shape)) < log_ratios
            # A chain starts from interpolated values, which a law of counts may rule out.
            return jnp.where(accept | ~jnp.isfinite(old_logs), new, y)

        if lags and fresh:
            keys = jax.random.split(key, data.capacity)
            given = (keys, self.inputs(paths, data), data.y, data.missing)
            return paths, lax.scan(in_order, data.presample[::-1], given)[1]
        if lags:
            return paths, lax.fori_loop(0, lags + 1, at_once, data.y)
        key, *path_keys = jax.random.split(key, 1 + len(paths))
        # The paths move too, or a missing value would hold its date in one regime.
        for chain, own in enumerate(() if fresh else path_keys):
            path = self.move_path(quick_key(own), chains, chain, data, ~data.missing)
            chains = chains.with_path(chain, path)
        return chains.paths, jnp.where(data.missing, propose(key, chains.paths, data), data.y)
