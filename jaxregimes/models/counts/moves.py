"""The moves of a count regression's parameters, given its path."""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxregimes.distributions.formulas import log_normal_density
from jaxregimes.kernels.metropolis.manifold_mala import Geometry, manifold_mala
from jaxregimes.kernels.metropolis.scalar_walk import scalar_walk
from jaxregimes.kernels.numerics.linalg import cholesky, solve_lower, solve_upper
from jaxregimes.kernels.numerics.small import membership, vector_matrix
from jaxregimes.kernels.numerics.variates import open_uniform, to_normal, uniform_blocks
from jaxregimes.models.core.blocks import RegimeRows, Rows, split_regimes
from jaxregimes.models.counts.emission import CountEmission, CountState, Design
from jaxregimes.models.counts.family import CountLaw
from jaxregimes.protocol import Data, Scalar, tempered

_WALK_STEPS = 2
_MOST_SCORING_STEPS, _LONGEST_STEP, _CLOSE_ENOUGH = 8, 2.0, 1.0


class Conditionals:
    """Each move takes a state, and leaves its tempered posterior invariant."""

    def __init__(self, emission: CountEmission, data: Data, own_scales: Array) -> None:
        self._emission, self._data, self._own_scales = emission, data, own_scales
        self._design: Design = emission.design(data, 0, data.capacity)

    def split(self, key: PRNGKeyArray, state: CountState) -> tuple[CountState, Scalar]:
        (fresh_key, key), scales = jax.random.split(key), self._own_scales

        def log_densities(own: Rows, path: Array) -> Array:
            return self._along(state._replace(own=own, path=path)).log_kernel(self._data.y)

        rows = RegimeRows(
            state.own,
            scales[None] * to_normal(open_uniform(fresh_key, state.own.shape)),
            lambda row: log_normal_density(row, scales).sum(),
            log_densities,
            lambda start, weights: _fisher_scoring(start, self._of_regime(state, weights)),
        )
        (path, own), accepted = split_regimes(key, rows, state.law, state.path, self._data)
        return state._replace(path=path, own=own), accepted

    def own(self, key: PRNGKeyArray, state: CountState, step: Scalar) -> tuple[CountState, Scalar]:
        """Manifold MALA (Girolami and Calderhead 2011) on each regime's coefficients."""

        def move(key: PRNGKeyArray, values: Array, held: Array) -> tuple[Array, Scalar]:
            return manifold_mala(
                key, values, self._of_regime(state, held * self._data.powers), step
            )

        held = membership(state.path, self._data.observed, len(state.own))
        own, chances = jax.vmap(move)(jax.random.split(key, len(held)), state.own, held)
        return state._replace(own=own), chances.mean(where=held.any(axis=1))

    def shared(
        self, key: PRNGKeyArray, state: CountState, step: Scalar, scale: Scalar
    ) -> tuple[CountState, Scalar]:
        rest, scales = (
            self._along(state._replace(shared=0 * state.shared)),
            jnp.full_like(state.shared, scale),
        )
        geometry = self._geometry(self._design.shared, rest, self._data.powers, scales)
        shared, chance = manifold_mala(key, state.shared, geometry, step)
        return state._replace(shared=shared), chance

    def dispersion(self, key: PRNGKeyArray, state: CountState, scale: Scalar) -> CountState:
        """A random walk, under a half-normal prior of this scale on its root."""

        def log_density(log: Array) -> Array:
            law, y = self._along(state._replace(log_spread=log)), self._data.y
            fit = tempered(law.log_kernel(y) + law.log_constant(y), self._data.powers)
            return fit.sum() + log - (jnp.exp(log) / scale) ** 2 / 2

        for_width, for_steps = uniform_blocks(key, (), (_WALK_STEPS, 2))
        # It is well known if large, and hardly at all if the counts are nearly Poisson.
        width = 2 * (1 + self._data.powers.sum()) ** (-for_width / 2)
        assert state.log_spread is not None
        return state._replace(
            log_spread=scalar_walk(for_steps, state.log_spread, log_density, width)
        )

    def _along(self, state: CountState) -> CountLaw:
        return replace(self._emission, state=state).along(state.path, self._design)

    def _of_regime(self, state: CountState, weights: Array) -> Callable[[Array], Geometry]:
        rest = self._along(state._replace(own=0 * state.own[:1], path=0 * state.path))
        return self._geometry(self._design.own, rest, weights, self._own_scales)

    def _geometry(
        self, columns: Float[Array, "size dates"], rest: CountLaw, weights: Array, scales: Array
    ) -> Callable[[Array], Geometry]:
        """Of the coefficients of these columns, with the Fisher information for a metric."""

        def at(values: Array) -> Geometry:
            law, y = (
                replace(rest, predictor=rest.predictor + vector_matrix(values, columns)),
                self._data.y,
            )
            slope, information = (tempered(part, weights) for part in law.derivatives(y))
            metric = ((columns * information[None])[:, None] * columns[None]).sum(axis=2)
            return Geometry(
                tempered(law.log_kernel(y), weights).sum() - ((values / scales) ** 2).sum() / 2,
                (columns * slope[None]).sum(axis=1) - values / scales**2,
                metric + jnp.diag(scales**-2),
            )

        return at


def _fisher_scoring(start: Array, geometry: Callable[[Array], Geometry]) -> tuple[Array, Array]:
    """Nearly the mode, and the Cholesky factor of the metric there."""

    def step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        values, _, steps, _ = carry
        _, gradient, metric = geometry(values)
        white = solve_lower(root := cholesky(metric), gradient)
        move = solve_upper(root, white)
        values += move / jnp.maximum(1.0, jnp.abs(move).max() / _LONGEST_STEP)
        return values, root, steps + 1, (white**2).sum()

    def unfinished(carry: tuple[Array, ...]) -> Array:
        return (carry[2] < _MOST_SCORING_STEPS) & (carry[3] > _CLOSE_ENOUGH)

    first: tuple = (start, jnp.eye(len(start)), jnp.int32(0), jnp.full((), jnp.inf))
    return lax.while_loop(unfinished, step, first)[:2]
