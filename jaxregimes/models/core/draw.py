"""One draw of a regime model as chains and an emission, and the predictions that follow."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxregimes.kernels.numerics.small import pick
from jaxregimes.kernels.numerics.splitmix import quick_key
from jaxregimes.kernels.numerics.variates import open_uniform
from jaxregimes.kernels.paths.joint_chains import predict_states
from jaxregimes.models.core.emission import Emission, Memory
from jaxregimes.models.core.paths import Chains, Paths, States, with_state
from jaxregimes.protocol import Count, Data, Future, Prediction, Scalar, side_key, tempered

_LONG, _DATES_AT_ONCE = 1024, 256  # tables of dates by cells are made in pieces beyond that


class Draw(NamedTuple):
    """The emission explains `data`, which are (the series - location - offsets) / scale."""

    chains: Chains
    emission: Emission
    data: Data
    location: Any = 0.0
    scale: Any = 1.0
    offsets: Float[Array, "capacity+horizon ..."] | None = None

    def log_likelihood(self) -> Float[Array, " capacity"]:
        return self.emission.log_densities(self.chains.paths, self.data) - self.log_volumes()

    def log_volumes(self) -> Float[Array, " capacity"]:
        """Of the change of units, over each date's known values."""
        logs = jnp.log(self.scale)
        if self.data.cells is None:
            return jnp.full(self.data.capacity, logs.sum())
        return jnp.where(self.data.cells.absent, 0.0, logs[None]).sum(axis=1)

    def in_units(self, values: Float[Array, "dates ..."], first: Count | int = 0) -> Array:
        """Values from date `first` on, in the series' units."""
        values = self._by_column(self.location) + self._by_column(self.scale) * values
        if self.offsets is None:
            return values
        return values + lax.dynamic_slice_in_dim(self.offsets, first, len(values))

    def log_densities_by_cell(self) -> Float[Array, "capacity cells"]:
        """Were each date alone in each cell."""

        def on_date(states: States, memory: Memory, row: Any, y: Array) -> Array:
            return self.chains.in_each_cell(
                lambda own: self.emission.law(own, memory, row).log_density(y), states
            )

        inputs = self.emission.inputs(self.chains.paths, self.data)
        return _possible(jax.vmap(on_date)(*inputs, self.data.y))

    def summed_laws(self) -> tuple[list[Array], list[Array]]:
        """The log initial and transition probabilities of the chains that are summed out."""
        chains = self.chains
        return [chains.log_initial[c] for c in chains.summed], [*map(chains.moves, chains.summed)]

    def advance(self, key: PRNGKeyArray) -> tuple[Paths, Scalar]:
        """Paths with states for the last date, and the log of their importance weight.

        The summed chains' states are drawn given the new value, so that the weight is its
        predictive density. Those of any others come from the prior.
        """
        chains, emission, data, t = self.chains, self.emission, self.data, self.data.n - 1
        states, memory, row = emission.inputs_on(t, chains.paths, data)
        for_cell, *for_others = open_uniform(quick_key(key), (1 + len(states),))
        for chain in set(range(len(states))) - set(chains.summed):
            drawn = pick(for_others[chain], jnp.exp(chains.log_next(chain, t)))
            states = with_state(states, chain, drawn)
        volume = self.log_volumes()[t]

        def log_joint(states: States) -> Scalar:
            fit = emission.log_arrival(emission.law(states, memory, row), data, t) - volume
            leader = states[0][None]
            priors = (
                chains.log_next(c, t, leader if c else None)[states[c]] for c in chains.summed
            )
            return sum(priors, tempered(fit, data.temperature))

        joint = _possible(chains.in_each_cell(log_joint, states))
        log_weight = logsumexp(joint)
        chosen = jnp.stack(chains.in_cell(pick(for_cell, jnp.exp(joint - log_weight)), states))
        return chains.paths.at[:, t].set(chosen.astype(chains.paths.dtype)), log_weight

    def one_step(self, key: PRNGKeyArray) -> Prediction:
        """Each date's law given those before it, by Hamilton's (1989) filter. Any MA terms act on
        the errors of the drawn paths."""
        chains, emission, data = self.chains, self.emission, self.data
        keys, inputs = jax.random.split(key, data.capacity), emission.inputs(chains.paths, data)

        def on_date(given: tuple) -> tuple[Array, ...]:
            key, (states, memory, row), y = given

            def in_cell(states: States) -> tuple[Array, ...]:
                law = emission.law(states, memory, row)
                return law.log_density(y), *law.summary(side_key(key), y)

            return chains.in_each_cell(in_cell, states)

        def replicate(key: PRNGKeyArray, cell: Array, inputs: tuple) -> Array:
            states, memory, row = inputs
            return emission.law(chains.in_cell(cell, states), memory, row).draw(key)

        size = data.capacity if data.capacity <= _LONG else _DATES_AT_ONCE
        logs, *parts = lax.map(on_date, (keys, inputs, data.y), batch_size=size)
        weights = predict_states(*self.summed_laws(), _possible(logs), data.n)

        def average(values: Array) -> Array:
            shares = weights.reshape(weights.shape + (1,) * (values.ndim - 2))
            return jnp.where(jnp.isfinite(values), shares * values, 0.0).sum(axis=1)

        mean, below, above = map(average, parts)
        cells = jax.vmap(pick)(open_uniform(quick_key(side_key(key)), (data.capacity,)), weights)
        joint = _possible(logs) + jnp.log(weights)
        return Prediction(
            logsumexp(joint, axis=1) - self.log_volumes(),
            self.in_units(mean),
            below,
            above,
            self.in_units(jax.vmap(replicate)(keys, cells, inputs)),
            tuple(self._by_regime(jax.nn.softmax(joint), c) for c in range(len(chains.sizes))),
        )

    def forecast(self, key: PRNGKeyArray, last: States, horizon: int) -> Future:
        """A simulated future, from these states on the last date."""
        data, found = self.data, self.emission.future(key, *self._ahead(key, last, horizon))
        scale = self._by_column(self.scale)
        return found._replace(
            draws=self.in_units(found.draws, data.n),
            location=self.in_units(found.location, data.n),
            scale=scale * found.scale,
            root=None if found.root is None else scale[:, :, None] * found.root,
        )

    def shocked(self, key: PRNGKeyArray, shocks: Float[Array, "horizon ..."]) -> Array:
        """A future whose errors come from these standard normals."""
        ahead = self._ahead(key, list(self.chains.paths[:, self.data.n - 1]), len(shocks))
        return self.in_units(self.emission.shocked(key, *ahead, shocks), self.data.n)

    def _ahead(self, key: PRNGKeyArray, last: States, horizon: int) -> tuple[Paths, Memory, Any]:
        """Simulated paths for the next dates, and what else the emission needs on them."""
        chains, emission, data = self.chains, self.emission, self.data
        uniforms = open_uniform(quick_key(side_key(key)), (len(last), horizon))
        paths, memory = chains.simulate(uniforms, data.n, last), emission.memory(chains.paths, data)
        return paths, memory, emission.rows(data, data.n, horizon)

    def _by_regime(self, shares: Float[Array, "capacity cells"], chain: int) -> Array | None:
        chains = self.chains
        if chain not in chains.summed:
            return None
        regimes = chains.regimes(chain)[chains.cells[:, chains.summed.index(chain)]]
        return shares @ jax.nn.one_hot(regimes, regimes.max() + 1, dtype=shares.dtype)

    def _by_column(self, numbers: Any) -> Float[Array, "1 ..."]:
        return jnp.broadcast_to(numbers, self.data.y.shape[1:])[None]


def _possible(logs: Array) -> Array:
    return jnp.where(jnp.isnan(logs), -jnp.inf, logs)
