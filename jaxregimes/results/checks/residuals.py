"""Each date as the model saw it coming: per draw for ArviZ, and averaged into residuals."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxregimes.inference.gaps import GapState, completed
from jaxregimes.inference.posterior import Posterior
from jaxregimes.protocol import Data, Hyper, Model, Prediction, Solution, State
from jaxregimes.runtime.compiled import Seed, as_key, compiled, make_seeds
from jaxregimes.runtime.lanes import over_lanes
from jaxregimes.runtime.lazy import lazy
from jaxregimes.runtime.lockstep import in_batches
from jaxregimes.runtime.placement import take

special = lazy("scipy.special")

_BATCH = 8
_DRAWS, _VALUES, _FEWEST = 96, 250_000, 16  # at most this many draws, and draws x dates
LONGEST_EXACT = 1000  # dates; summing out every break costs several times the fit itself
_ROUNDING = 1e-9  # less than this between the two tails is no tie
_STREAM = 10  # keeps these random numbers apart from a fit's others

ByDate = Float[np.ndarray, "dates *columns"]


class Residuals(NamedTuple):
    """Over the dates after those that the model conditions on. Gaps are NaN."""

    y: ByDate
    fitted: ByDate
    standardised: ByDate
    replicates: Float[np.ndarray, "draws dates *columns"]
    set_aside: Bool[np.ndarray, " dates"]

    def column(self, place: int) -> "Residuals":
        return Residuals(*(part[..., place] for part in self[:-1]), self.set_aside)  # type: ignore[call-arg]


def spaced(total: int, wanted: int) -> Int[np.ndarray, " wanted"]:
    return np.arange(wanted := min(total, wanted)) * total // wanted


def find_residuals(
    model: Model, posterior: Posterior, data: Data, solution: Solution | None
) -> Residuals:
    """A residual is the normal quantile of the probability of a smaller value, so it is standard
    normal under the model, whatever the model's own law. Ties, as of counts, are broken at random
    (Dunn and Smyth 1996). An exact `solution` takes the place of the average over draws."""
    y = np.array(data.y[: (n := int(data.n))])
    found = predictions(model, posterior, data, _affordable(posterior, n))
    fitted, below, above = (x.mean(axis=0) for x in (found.mean, found.below, found.above))
    if solution is not None:
        fitted, below, above = _from_solution(solution, n, are_counts(found.replicate))
    ties = np.where(1 - below - above > _ROUNDING, 1 - below - above, 0.0)
    shares = np.random.default_rng((posterior.settings["seed"], _STREAM)).random(y.shape)
    below, above = below + shares * ties, above + (1 - shares) * ties
    sizes = -special.ndtri(np.maximum(np.minimum(below, above), 1e-300))
    standardised = np.where(below < above, -sizes, sizes)
    if data.gaps is not None:
        for part in (y, fitted, standardised):
            part[np.asarray(data.gaps.slots[:n]) >= 0] = np.nan
    if data.cells is not None:
        for part in (y, fitted, standardised):
            part[np.asarray(data.cells.absent[:n])] = np.nan
    aside = np.zeros(n, bool) if data.outliers is None else np.asarray(data.outliers[:n])
    return Residuals(y, fitted, standardised, found.replicate, aside)


def _affordable(posterior: Posterior, n: int) -> np.ndarray:
    return spaced(posterior.shape[0] * posterior.shape[1], min(_DRAWS, max(_VALUES // n, _FEWEST)))


def are_counts(values: np.ndarray) -> bool:
    return bool((values == values.round()).all() and values.min() >= 0)


def _from_solution(solution: Solution, n: int, counts: bool) -> Float[np.ndarray, "3 dates"]:
    steps, table = solution.one_step(), np.full((3, n), 0.5)
    half_tie = np.exp(steps.log_density) / 2 if counts else 0.0
    tails = np.maximum([steps.pit - half_tie, 1 - steps.pit - half_tie], np.finfo(float).eps)
    table[:, steps.dates] = steps.mean, *tails
    return table


def predictions(
    model: Model, posterior: Posterior, data: Data, chosen: np.ndarray, filtered: bool = False
) -> Any:
    """A `Prediction` of NumPy arrays, with a row for each chosen draw. The `filtered` states are
    large, and so are left out unless they are asked for."""
    if model.solver is not None:
        rng = np.random.default_rng((posterior.settings["seed"], int(data.n), _STREAM))
        return model.solver.one_step(rng, take(posterior.pooled, chosen), data, posterior.hyper)

    def batch(rows: tuple[Seed, np.ndarray]) -> Prediction:
        seeds, draws = rows
        found = _predict((model, filtered), seeds, take(pooled, draws), data, posterior.hyper)
        return jax.tree.map(lambda part: part[:, : int(data.n)], found)

    pooled = posterior.pooled
    seeds = make_seeds(posterior.settings["seed"], int(data.n), _STREAM, count=len(chosen))
    with posterior.placed():
        return in_batches(batch, (seeds, chosen), _BATCH)


@compiled
def _predict(
    static: tuple[Model, bool], seeds: Seed, states: State, data: Data, hyper: Hyper
) -> Prediction:
    model, filtered = static

    def one(seed: Seed, state: State) -> Prediction:
        whole = completed(state, data) if isinstance(state, GapState) else (state, data)
        found = model.one_step(as_key(seed), *whole, hyper)
        return found if filtered else found._replace(filtered=())

    return over_lanes(one, seeds, states, dates=data.capacity)
