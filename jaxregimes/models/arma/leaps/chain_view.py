"""One chain of an infinite ARMA's state, with its regimes in canonical order."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxregimes.kernels.numerics.loops import unsigned
from jaxregimes.kernels.numerics.small import select
from jaxregimes.kernels.paths.guided_paths import canonical_labels, moved_to
from jaxregimes.kernels.transitions.sticky_hdp import StickyHDP
from jaxregimes.models.arma.leaps.terms import ChainTerms
from jaxregimes.models.arma.state import ARMAState
from jaxregimes.models.parts.equation import Equation
from jaxregimes.protocol import Data


class Story(NamedTuple):
    """What a leap replaces."""

    path: Int[Array, " dates"]
    free: Float[Array, "states columns"]
    logs: Float[Array, " states"]  # of the precisions, which count if the chain drives them
    law: StickyHDP  # whose matrix does not count


@dataclass(frozen=True)
class ChainView:
    """It works on standardised data."""

    equation: Equation
    chain: int
    states: int

    @property
    def name(self) -> str:
        return self.equation.layout.groups[self.chain]

    @property
    def columns(self) -> np.ndarray:
        return self.equation.layout.columns(self.chain)

    @property
    def has_variance(self) -> bool:
        return self.equation.layout.variance_owner == self.chain

    def terms(self, state: ARMAState, data: Data) -> ChainTerms:
        mean = self.equation.mean
        return ChainTerms(mean, self.columns, self.equation.rows(state.as_regimes(mean)), data)

    def labels(self, path: Array, errors: Array, data: Data) -> Int[Array, " states"]:
        """Variances come and go, so which comes first is chance. They go in order of size."""
        sizes = None if len(self.columns) else errors**2
        return canonical_labels(path, data.observed, self.states, sizes)

    def story(self, state: ARMAState, labels: Int[Array, " states"], data: Data) -> Story:
        law = select(state.laws, self.chain)
        return Story(
            jnp.where(data.observed, labels[unsigned(state.paths[self.chain])], 0),
            moved_to(labels, state.coefficients.values[:, self.columns]),
            moved_to(labels, state.precisions.logs),
            law._replace(log_initial=moved_to(labels, law.log_initial)),
        )

    def with_story(
        self, state: ARMAState, story: Story, labels: Int[Array, " states"]
    ) -> ARMAState:
        """The story's regimes take these labels."""
        law = story.law._replace(log_initial=moved_to(labels, story.law.log_initial))
        mine = jnp.arange(len(state.paths)) == self.chain

        def put(stacked: Array, own: Array) -> Array:
            return jnp.where(mine.reshape(-1, *[1] * own.ndim), own[None], stacked)

        logs = moved_to(labels, story.logs) if self.has_variance else state.precisions.logs
        return self.with_values(state, moved_to(labels, story.free))._replace(
            paths=put(state.paths, labels[unsigned(story.path)].astype(jnp.int8)),
            laws=jax.tree.map(put, state.laws, law),
            precisions=state.precisions._replace(logs=logs),
        )

    def with_values(self, state: ARMAState, free: Float[Array, "states columns"]) -> ARMAState:
        if not len(self.columns):
            return state
        owned, places = self.equation.mean.spread(self.columns)
        values = jnp.where(owned, free[:, places], state.coefficients.values)
        return state._replace(coefficients=state.coefficients._replace(values=values))
