"""The latest log variances and states of a draw, summed out on a grid."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxregimes.distributions.formulas import log_error_density
from jaxregimes.kernels.numerics.recursions import tabulate
from jaxregimes.kernels.numerics.small import choose, select
from jaxregimes.kernels.numerics.splitmix import quick_key
from jaxregimes.kernels.numerics.variates import open_uniform
from jaxregimes.kernels.volatility import grid_filter
from jaxregimes.kernels.volatility.grid_filter import Grid
from jaxregimes.models.parts.mean_equation import MeanEquation
from jaxregimes.models.volatility.latent.ahead import Present, simulate_future
from jaxregimes.models.volatility.latent.dynamics import Dynamics
from jaxregimes.models.volatility.latent.prior import VolatilityHyper
from jaxregimes.models.volatility.latent.state import Law, VolatilityState
from jaxregimes.protocol import Count, Data, Future, Scalar

MEMORY = 64  # dates after which a filter has all but forgotten where it began
WINDOW = 320  # the most dates that can be summed out, since drawing them needs a grid for each


class Belief(NamedTuple):
    law: Law
    grid: Grid
    anchor: Count  # the last date on which the draw's own paths hold


@dataclass(frozen=True)
class LatentFilter:
    dynamics: Dynamics | None
    mean: MeanEquation

    least_dates = 0
    starts_from_chain = True

    def begin(self, state: VolatilityState, data: Data, hyper: VolatilityHyper) -> Belief:
        """It begins again from the draw's paths after any date that the grid cannot follow."""
        law, first = state.law(self.dynamics), jnp.maximum(data.n - 1 - MEMORY, 0)

        def step(t: Array, belief: Belief) -> Belief:
            grid, _, sound = self._step(law, belief.grid, t, data, hyper)
            return choose(sound, belief._replace(grid=grid), Belief(law, _known(state, law, t), t))

        return lax.fori_loop(first + 1, data.n, step, Belief(law, _known(state, law, first), first))

    def absorb(self, belief: Belief, data: Data, hyper: VolatilityHyper) -> tuple[Belief, Scalar]:
        grid, gain, sound = self._step(belief.law, belief.grid, data.n - 1, data, hyper)
        sound &= data.n - belief.anchor <= WINDOW
        return belief._replace(grid=grid), jnp.where(sound, gain, jnp.nan)

    def complete(
        self,
        key: PRNGKeyArray,
        state: VolatilityState,
        belief: Belief,
        data: Data,
        hyper: VolatilityHyper,
    ) -> VolatilityState:
        """By filtering again from the anchor, and sampling backwards."""
        (law, last, anchor), uniforms = belief, open_uniform(quick_key(key), (WINDOW, 3))
        arrivals, first = jnp.exp(law.log_transition).T, _known(state, law, anchor)

        def forward(i: Array, grid: Grid) -> tuple[Grid, Grid]:
            return self._step(law, grid, anchor + 1 + i.astype(anchor.dtype), data, hyper)[0], grid

        count = data.n - 1 - anchor
        blank = jax.tree.map(lambda leaf: jnp.zeros((WINDOW, *leaf.shape)), first)
        earlier = tabulate(forward, first, count, blank)[1]

        def backward(i: Array, grid: Grid) -> tuple[Grid, tuple[Array, Array]]:
            chosen, log = drawn = grid_filter.draw(uniforms[i], grid)
            before = select(earlier, i)
            return grid_filter.given_next(before, law.process, arrivals[chosen], log), drawn

        places, old = jnp.arange(data.capacity) - anchor - 1, (state.path, state.persistent)
        blank = tuple(jnp.zeros(WINDOW, part.dtype) for part in old)
        drawn = tabulate(backward, last, count, blank, reverse=True)[1]
        new = select(drawn, jnp.clip(places, 0, WINDOW - 1))
        return state.with_paths(*choose((places >= 0) & (places < count), new, old))

    def regimes_now(self, belief: object) -> dict[str, Array]:
        return {}

    def forecast(
        self, key: PRNGKeyArray, belief: Belief, data: Data, hyper: VolatilityHyper, horizon: int
    ) -> Future:
        now_key, key = jax.random.split(quick_key(key))
        drawn = grid_filter.draw(open_uniform(now_key, (3,)), belief.grid)
        now = Present(*drawn, _lags(data, data.n, hyper))
        exog = hyper.units.rows(data.exog_from(data.n, horizon))
        return simulate_future(key, belief.law, now, hyper.units, self.mean, exog)

    def _step(
        self, law: Law, grid: Grid, t: Array, data: Data, hyper: VolatilityHyper
    ) -> tuple[Grid, Scalar, Bool[Array, ""]]:
        units, regressors = hyper.units, jnp.append(1.0, _lags(data, t, hyper))
        law = law.on_date(self.mean, units.rows(data.exog_from(t, 1))[0])
        errors = (data.y[t] - units.location) / units.scale - (law.terms * regressors[None]).sum(1)

        def log_density(nodes: Array) -> Array:
            logs = law.log_variances[:, None] + nodes[None]
            return log_error_density(errors[:, None] ** 2, logs, law.degrees, units.rounding)

        moves = jnp.exp(law.log_transition)
        grid, gain, sound = grid_filter.step(grid, law.process, moves, log_density)
        return grid, gain - jnp.log(units.scale), sound


def _known(state: VolatilityState, law: Law, t: Array) -> Grid:
    return grid_filter.known(state.path[t], state.persistent[t], len(law.terms), law.process)


def _lags(data: Data, t: Array, hyper: VolatilityHyper) -> Float[Array, " lags"]:
    return (data._replace(n=t).latest - hyper.units.location) / hyper.units.scale
