"""A discrete particle filter (Fearnhead and Clifford 2003) over the paths of a switching
regression, with the regimes' coefficients, the transitions and the variance integrated out.

It finds candidates for a posterior's modes. Its likelihood is approximate, so its weights only
rank them: the variance is filtered on a grid and collapsed at each date as in Kim (1994), and MA
terms are regressions on a particle's own past errors (extended least squares).

It runs on NumPy, since compiling it would take longer than twenty searches. Particles are on the
last axis.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

# The chances of each next state, from the transition counts, the present state and the number of
# states in use. States are numbered in order of appearance.
Urn = Callable[[np.ndarray, np.ndarray, np.ndarray], Float[np.ndarray, "states particles"]]

_GRID = 1.8 ** np.arange(-8.0, 8.0)  # of variances, over a typical one
_FLATTENING = 0.5  # the power of a weight that decides survival; a new regime pays off only later
_LARGEST_ERROR = 30.0  # in typical ones, as a regressor; estimates of MA terms may be explosive


class Regression(NamedTuple):
    y: Float[np.ndarray, " dates"]  # NaN where it is missing
    regressors: Float[np.ndarray, "dates width"]
    prior_variances: Float[np.ndarray, " width+q"]  # of the coefficients, about zero
    variance: float  # a typical one of the errors


class Regimes(NamedTuple):
    """What changes, and how."""

    states: int
    urn: Urn
    switching: Bool[np.ndarray, " width+q"]  # the coefficients that are not constant
    own_variances: bool  # whether each regime has one
    variance_changes: float  # the chance at each date, apart from any change of regime
    degrees: float  # of Student-t errors, and large for normal ones


class Candidate(NamedTuple):
    path: Int[np.ndarray, " dates"]
    coefficients: Float[np.ndarray, "states width+q"]
    log_variances: Float[np.ndarray, " dates"]  # filtered
    log_weight: float  # of all paths with as many regimes, up to a constant


class _Particles(NamedTuple):
    means: Float[np.ndarray, "unknowns particles"]
    covariances: Float[np.ndarray, "unknowns unknowns particles"]
    levels: Float[np.ndarray, "grid variances particles"]  # the law of each variance
    errors: Float[np.ndarray, "q particles"]
    counts: Float[np.ndarray, "states states particles"]
    state: Int[np.ndarray, " particles"]
    used: Int[np.ndarray, " particles"]


def search(
    rng: np.random.Generator, regression: Regression, regimes: Regimes, count: int
) -> list[Candidate]:
    """The best path that was found with each number of regimes.

    Each particle has a child in every old regime and one in a new one, and `count` children
    survive. Every number of regimes gets an equal quota, however little it weighs so far. It costs
    O(dates count unknowns^2), where the unknowns are all regimes' coefficients.
    """
    places, states = _places(regimes.switching, regimes.states), np.arange(regimes.states)
    grid, spreads = regression.variance * _GRID, np.zeros(places.max() + 1)
    spreads[places] = regression.prior_variances
    swarm = _Particles(
        np.zeros((len(spreads), 1)),
        np.diag(spreads)[..., None],
        np.full((len(grid), len(states) if regimes.own_variances else 1, 1), 1 / len(grid)),
        np.zeros((places.shape[1] - regression.regressors.shape[1], 1)),
        np.zeros((len(states), len(states), 1)),
        *np.zeros((2, 1), int),
    )
    log_weights, history = np.zeros(1), []
    for t, (y, row) in enumerate(zip(regression.y, regression.regressors, strict=True)):
        x = np.concatenate([np.repeat(row[:, None], len(log_weights), 1), swarm.errors])
        gains = regimes.urn(swarm.counts, swarm.state, swarm.used) if t else np.ones((1, 1))
        state, parents = np.nonzero(gains)
        gains = gains[state, parents]
        if known := not np.isnan(y):
            blocks = swarm.covariances[places[:, :, None], places[:, None, :]]
            doubts = np.einsum("sijp,ijp->sp", blocks, x[:, None] * x)[state, parents].clip(0)
            errors = y - np.einsum("sip,ip->sp", swarm.means[places], x)[state, parents]
            levels = swarm.levels[:, state * regimes.own_variances, parents]
            levels *= _density(errors, doubts + grid[:, None], regimes.degrees)
            gains = gains * levels.sum(axis=0)
        strata = np.maximum(swarm.used[parents] - 1, state)
        kept, log_weights = _survivors(rng, log_weights[parents] + np.log(gains), strata, count)

        state, parents = state[kept], parents[kept]
        swarm = _Particles(*(part.take(parents, axis=-1) for part in swarm))
        each, own = np.arange(len(kept)), state * regimes.own_variances
        levels = levels[:, kept] if known else swarm.levels[:, own, each]
        levels /= levels.sum(axis=0)
        swarm.errors[1:], swarm.errors[:1] = swarm.errors[:-1], 0
        if known:
            design = np.zeros_like(swarm.means)
            design[places[state].T, each] = x[:, parents]
            _regress(swarm, design, errors[kept], doubts[kept], levels, grid, regimes.degrees)
        changes = max(regimes.variance_changes, 1e-12)  # so that no level is ever ruled out
        swarm.levels[:, own, each] = levels + changes * (1 / len(grid) - levels)
        swarm.counts[swarm.state, state, each] += t > 0
        swarm = swarm._replace(state=state, used=np.maximum(swarm.used, state + 1))
        history.append((parents.astype(np.int16), state.astype(np.int8), np.log(grid) @ levels))

    by_count = np.where(swarm.used == np.unique(swarm.used)[:, None], log_weights, -np.inf)
    slots = best = by_count.argmax(axis=1)
    paths, logs = np.zeros((len(best), len(history)), int), np.zeros((len(best), len(history)))
    for t, (parents, state, log_variances) in reversed(list(enumerate(history))):
        paths[:, t], logs[:, t], slots = state[slots], log_variances[slots], parents[slots]
    means, totals = swarm.means.T[best][:, places], np.logaddexp.reduce(by_count, axis=1)
    return [Candidate(*parts) for parts in zip(paths, means, logs, totals, strict=True)]


def _places(switching: Bool[np.ndarray, " size"], states: int) -> Int[np.ndarray, "states size"]:
    """Where each regime's coefficients are among the unknowns. Constant ones are shared."""
    labels = np.arange(len(switching)) + len(switching) * np.outer(np.arange(states), switching)
    return np.unique(labels, return_inverse=True)[1].reshape(labels.shape)


def _density(errors: np.ndarray, variances: np.ndarray, degrees: float) -> np.ndarray:
    """Student's, up to a constant, and never zero."""
    logs = (degrees + 1) * np.log1p(errors**2 / degrees / variances) + np.log(variances)
    return np.exp(-np.minimum(logs, 1000) / 2)


def _survivors(
    rng: np.random.Generator, logs: np.ndarray, strata: np.ndarray, count: int
) -> tuple[Int[np.ndarray, " kept"], Float[np.ndarray, " kept"]]:
    """Fearnhead and Clifford's resampling, which makes no copies: the chosen children, and their
    log weights, which stay unbiased."""
    if len(logs) <= count:
        return np.arange(len(logs)), logs
    tops = np.full(strata.max() + 1, -np.inf)
    np.maximum.at(tops, strata, logs)
    appeal = np.exp(np.maximum(_FLATTENING * (logs - tops[strata]), -500))
    appeal /= np.bincount(strata, appeal)[strata]
    # With the i largest kept for sure, the others share the places that are left.
    rest = np.cumsum(np.sort(appeal))[: -count - 1 : -1]
    chances = np.minimum(((count - np.arange(count)) / rest).max() * appeal, 1)
    kept = np.flatnonzero(np.diff(np.floor(np.cumsum(chances) + rng.random()), prepend=0))
    return kept, logs[kept] - np.log(chances[kept])


def _regress(
    swarm: _Particles,
    design: Float[np.ndarray, "unknowns particles"],
    errors: Float[np.ndarray, " particles"],
    doubts: Float[np.ndarray, " particles"],
    levels: Float[np.ndarray, "grid particles"],
    grid: Float[np.ndarray, " grid"],
    degrees: float,
) -> None:
    """A step of recursive least squares in place, at the precision expected given the errors.
    `doubts` are the variances of the fitted values."""
    tails = (degrees + errors**2 / (doubts + grid[:, None])) / (degrees + 1)
    precisions = (levels / (doubts + tails * grid[:, None])).sum(axis=0)
    gains = np.einsum("ijp,jp->ip", swarm.covariances, design)
    swarm.means[:] += gains * (precisions * errors)
    swarm.covariances[:] -= (gains * precisions)[:, None] * gains
    largest = _LARGEST_ERROR * np.sqrt(np.median(grid))
    swarm.errors[:1] = (errors * (1 - doubts * precisions)).clip(-largest, largest)
