"""Each regime's probability on each date, given the data up to it."""

import numpy as np
from jaxtyping import Float, Int

from jaxregimes.errors import InputError
from jaxregimes.inference.posterior import Posterior
from jaxregimes.protocol import Data, Model, Solution
from jaxregimes.results.checks.residuals import predictions, spaced
from jaxregimes.results.summaries.draws import whole_series
from jaxregimes.results.summaries.relabel import Regimes

_DRAWS, _VALUES, _FEWEST = 1000, 400_000, 16  # at most this many draws, and draws x dates
_BEGUN = 0.01

Shares = Float[np.ndarray, "dates regimes"]


def filtered_regimes(
    model: Model, posterior: Posterior, data: Data, chain: int, regimes: Regimes
) -> Shares:
    """Hamilton's (1989) filter under each of some draws, averaged. A state that is none of a
    draw's regimes is left out."""
    n, group = int(data.n), regimes.draws
    if group.active.shape[1] == 1:
        return regimes.probability
    rows = _affordable(len(regimes.chosen), n)
    found = predictions(model, posterior, data, regimes.chosen[rows], filtered=True).filtered
    labels = np.tile(np.arange(group.active.shape[1]), (len(rows), 1))
    if group.rows is not None:  # all groups follow one chain, and each skips some of its states
        chain, labels = 0, np.maximum.accumulate(labels * group.active[rows], axis=1)
    if found[chain] is None:
        raise InputError(
            "This model has too many combinations of states to filter every group. Choose the "
            "first group or the last, or lower max_regimes."
        )
    belongs = labels[:, :, None] == regimes.states[rows, None, :]
    shares = np.einsum("dts,dsr->tr", found[chain], belongs) + 1e-300
    return whole_series(shares.T / shares.sum(axis=1), n, model.lags).T


def filtered_recession(
    model: Model, posterior: Posterior, data: Data, lowest: Int[np.ndarray, " draws"]
) -> Float[np.ndarray, " dates"]:
    """Given which of the first group's states is the recession in each draw."""
    rows = _affordable(len(lowest), n := int(data.n))
    shares = predictions(model, posterior, data, rows, filtered=True).filtered[0]
    average = shares[np.arange(len(rows)), :, lowest[rows]].mean(axis=0).clip(0, 1)
    return whole_series(average[None], n, model.lags)[0]


def filtered_segments(solution: Solution, regimes: Regimes) -> Shares:
    """A segment that is thought to be under way counts as the last that could have begun by its
    start. So each one's probability rises as its break comes to light."""
    begun = regimes.probability[:, ::-1].cumsum(axis=1) > _BEGUN
    found = solution.filtered_starts(begun.sum(axis=1) - 1)
    return np.pad(found, ((0, 0), (0, begun.shape[1] - found.shape[1])))


def _affordable(draws: int, dates: int) -> Int[np.ndarray, " chosen"]:
    return spaced(draws, min(_DRAWS, max(_VALUES // dates, _FEWEST)))
