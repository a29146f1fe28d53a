"""The latest log variances of a draw with leverage, summed out on a moving grid."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxregimes.distributions.formulas import log_error_density
from jaxregimes.kernels.numerics.recursions import tabulate
from jaxregimes.kernels.numerics.small import choose, constant, pick, select, underflow_margin
from jaxregimes.kernels.numerics.splitmix import quick_key
from jaxregimes.kernels.numerics.variates import open_uniform
from jaxregimes.models.parts.mean_equation import MeanEquation
from jaxregimes.models.volatility.latent.dynamics import Dynamics
from jaxregimes.models.volatility.latent.filtering import MEMORY, WINDOW
from jaxregimes.models.volatility.latent.leverage.law import Leverage, LeverageState
from jaxregimes.models.volatility.latent.leverage.prediction import simulate_future
from jaxregimes.models.volatility.latent.prior import VolatilityHyper
from jaxregimes.models.volatility.returns import log_boosts
from jaxregimes.protocol import Count, Data, Future, Scalar

_NODES = np.linspace(-5.0, 6.5, 48)  # in the prediction's sds
_OFF_THE_GRID = 1e-3  # the probability of an outermost node
_WIDEST_SPACING = 1.5  # in sds of a shock given the return; a sum is then an integral to 3e-4


class Grid(NamedTuple):
    """The law of the log variance on the date after the last one seen."""

    weights: Float[Array, " nodes"]
    nodes: Float[Array, " nodes"]


class Belief(NamedTuple):
    law: Leverage
    coefficients: tuple[Array, Array | None]  # the terms and effects
    grid: Grid
    anchor: Count  # the last date on which the draw's own path holds


@dataclass(frozen=True)
class LeverageFilter:
    dynamics: Dynamics
    mean: MeanEquation

    least_dates = 0
    starts_from_chain = True

    def begin(self, state: LeverageState, data: Data, hyper: VolatilityHyper) -> Belief:
        """It begins again from the draw's path after any date that the grid cannot follow."""
        law, first = state.law(self.dynamics, hyper.units.rounding), jnp.maximum(data.n - MEMORY, 0)

        def known(t: Array) -> Belief:
            return Belief(law, (state.terms, state.effects), _point(state.latent.path[t]), t)

        def step(t: Array, belief: Belief) -> Belief:
            grid, _, sound = _step(law, belief.grid, *self._date(belief, t, data, hyper))
            return choose(sound, belief._replace(grid=grid), known(t + 1))

        return lax.fori_loop(first, data.n, step, known(first))

    def absorb(self, belief: Belief, data: Data, hyper: VolatilityHyper) -> tuple[Belief, Scalar]:
        date = self._date(belief, data.n - 1, data, hyper)
        grid, gain, sound = _step(belief.law, belief.grid, *date)
        sound &= data.n - belief.anchor <= WINDOW
        gain = jnp.where(sound, gain - jnp.log(hyper.units.scale), jnp.nan)
        return belief._replace(grid=grid), gain

    def complete(
        self,
        key: PRNGKeyArray,
        state: LeverageState,
        belief: Belief,
        data: Data,
        hyper: VolatilityHyper,
    ) -> LeverageState:
        """By filtering again from the anchor, and sampling backwards."""
        (law, _, last, anchor), path = belief, state.latent.path
        uniforms, count = open_uniform(quick_key(key), (WINDOW + 1,)), data.n - anchor

        def date(i: Array) -> tuple[Scalar, Scalar]:
            return self._date(belief, anchor + i.astype(anchor.dtype), data, hyper)

        def forward(i: Array, grid: Grid) -> tuple[Grid, Grid]:
            return _step(law, grid, *date(i))[0], grid

        first = _point(path[anchor])
        blank = jax.tree.map(lambda leaf: jnp.zeros((WINDOW, *leaf.shape)), first)
        grids = tabulate(forward, first, count, blank)[1]

        def backward(i: Array, later: Scalar) -> tuple[Scalar, Scalar]:
            grid = select(grids, i)
            logs = _log_joint(law, grid, later[None], *date(i))[:, 0]
            return grid.nodes[pick(uniforms[i], jax.nn.softmax(logs))], later

        end = last.nodes[pick(uniforms[-1], last.weights)]
        drawn = tabulate(backward, end, count, jnp.zeros(WINDOW), reverse=True)[1]
        places = jnp.arange(len(path)) - anchor - 1
        new = drawn[jnp.clip(places, 0, WINDOW - 1)]
        return state.with_path(jnp.where((places >= 0) & (places < count), new, path))

    def regimes_now(self, belief: object) -> dict[str, Array]:
        return {}

    def forecast(
        self, key: PRNGKeyArray, belief: Belief, data: Data, hyper: VolatilityHyper, horizon: int
    ) -> Future:
        (law, coefficients, grid, _), (now_key, key) = belief, jax.random.split(quick_key(key))
        first = grid.nodes[pick(open_uniform(now_key, ()), grid.weights)]
        return simulate_future(key, law, first, coefficients, self.mean, data, hyper.units, horizon)

    def _date(
        self, belief: Belief, t: Array, data: Data, hyper: VolatilityHyper
    ) -> tuple[Scalar, Scalar]:
        """Its error, and what its regressors add to its log variance."""
        (terms, effects), units = belief.coefficients, hyper.units
        row = units.rows(data.exog_from(t, 1))
        values = jnp.append(data.y[t], data._replace(n=t).latest)
        values = (values - units.location) / units.scale
        fitted = (self.mean.without_exog(terms[None], row)[0] * values.at[0].set(1.0)).sum()
        return values[0] - fitted, log_boosts(effects, row[0])


def _point(value: Scalar) -> Grid:
    return Grid(jnp.full(len(_NODES), 1 / len(_NODES)), jnp.full(len(_NODES), value))


def _log_joint(
    law: Leverage, grid: Grid, later: Array, error: Scalar, boost: Scalar
) -> Float[Array, "nodes later"]:
    """Of each node, the next log variance and the return."""
    shocks = law.shocks(grid.nodes[:, None], later[None])
    fit = law.log_density(error, grid.nodes[:, None] + boost, shocks)
    normaliser = jnp.log(law.process.scale * np.sqrt(2 * np.pi))
    return jnp.log(grid.weights)[:, None] + fit - shocks**2 / 2 - normaliser


def _step(
    law: Leverage, grid: Grid, error: Scalar, boost: Scalar
) -> tuple[Grid, Scalar, Bool[Array, ""]]:
    """The next law, the return's log predictive density, and whether to believe them."""
    scale, logs = law.process.scale, grid.nodes + boost
    unsure = scale * jnp.sqrt(1 - law.correlation**2)
    # The nodes are placed by what normal errors would imply.
    shares = jax.nn.softmax(jnp.log(grid.weights) + log_error_density(error**2, logs, law.degrees))
    pushes = law.correlation * jnp.clip(error * jnp.exp(-logs / 2), -4, 4)
    centres = law.expected(grid.nodes) + scale * pushes
    mean = (shares * centres).sum()
    spread = jnp.sqrt((shares * (centres - mean) ** 2).sum() + scale**2)
    nodes, spacing = mean + spread * constant(_NODES), spread * (_NODES[1] - _NODES[0])
    joint = _log_joint(law, grid, nodes, error, boost)
    top = joint.max()
    joint = jnp.exp(joint - top)
    total, weights, origins = joint.sum(), joint.sum(axis=0), joint.sum(axis=1)
    edges = jnp.maximum(weights[0], weights[-1])
    edges += (grid.nodes[0] < grid.nodes[-1]) * jnp.maximum(origins[0], origins[-1])
    sound = (edges < _OFF_THE_GRID * total) & (spacing < _WIDEST_SPACING * unsure)
    later = Grid(weights / total + underflow_margin(total.dtype), nodes)
    return later, top + jnp.log(total * spacing), sound
