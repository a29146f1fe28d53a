"""The part of the protocol that follows from a model's chains and emission."""

from abc import abstractmethod

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxregimes.models.core.draw import Draw
from jaxregimes.models.core.paths import Paths
from jaxregimes.protocol import Data, Future, Hyper, Model, Prediction, Scalar, State


class ChainModel(Model):
    """A subclass gives `unpack`. Its description must list the chains' groups first, in order."""

    @abstractmethod
    def unpack(self, state: State, data: Data, hyper: Hyper, horizon: int = 0) -> Draw:
        """A state as chains and an emission, which may be asked for `horizon` later dates."""

    def with_paths(self, state: State, paths: Paths) -> State:
        """The state with these in place of the paths that `unpack` gives."""
        return state._replace(paths=paths.astype(jnp.int8))

    def log_likelihood(self, state: State, data: Data, hyper: Hyper) -> Float[Array, " capacity"]:
        return self.unpack(state, data, hyper).log_likelihood()

    def move_gaps(
        self, key: PRNGKeyArray, state: State, data: Data, hyper: Hyper, fresh: bool
    ) -> tuple[State, Float[Array, " capacity"]]:
        draw = self.unpack(state, data, hyper)
        paths, y = draw.emission.move_gaps(key, draw.chains, draw.data, fresh)
        return self.with_paths(state, paths), draw.in_units(y)

    def advance(
        self, key: PRNGKeyArray, state: State, data: Data, hyper: Hyper
    ) -> tuple[State, Scalar]:
        paths, log_weight = self.unpack(state, data, hyper).advance(key)
        return self.with_paths(state, paths), log_weight

    def one_step(self, key: PRNGKeyArray, state: State, data: Data, hyper: Hyper) -> Prediction:
        return self.unpack(state, data, hyper).one_step(key)

    def forecast(
        self, key: PRNGKeyArray, state: State, data: Data, hyper: Hyper, horizon: int
    ) -> Future:
        draw = self.unpack(state, data, hyper, horizon)
        return draw.forecast(key, list(draw.chains.paths[:, data.n - 1]), horizon)

    def shocked(
        self, key: PRNGKeyArray, state: State, data: Data, hyper: Hyper, shocks: Array
    ) -> Float[Array, "horizon columns"]:
        return self.unpack(state, data, hyper, len(shocks)).shocked(key, shocks)
