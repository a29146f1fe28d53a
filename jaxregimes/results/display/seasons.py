"""One cycle of each of a fit's seasons."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxregimes.data.cycles import period_in_words
from jaxregimes.results.findings import Findings
from jaxregimes.waves import periods_of, wave_basis, waves_of

_DRAWS = 200


class Cycle(NamedTuple):
    name: str
    dates: pd.Index
    bands: Float[np.ndarray, "3 dates"]  # the 5%, 50% and 95% quantiles


def latest_cycles(fit: Findings) -> list[Cycle]:
    """The season is a sum of waves, and each wave goes to the shortest period that has it."""
    periods = sorted(periods_of(getattr(fit.model, "season", None)))
    if not periods or "season" not in fit._paths:
        return []
    ticks = np.arange(len(fit.y), dtype=float)
    if fit._data.times is not None:
        ticks = np.asarray(fit._data.times[: len(ticks)]) / fit._posterior.hyper.tick
    recent = ticks > ticks[-1] - 2 * periods[-1]
    draws = fit._paths["season"][:: -(-len(fit._paths["season"]) // _DRAWS), recent]
    basis = wave_basis(waves_of(periods), ticks[recent])
    coefficients, cycles, used = np.linalg.lstsq(basis, draws.T.astype(float))[0], [], 0
    for count, period in enumerate(periods, 1):
        own, rows = slice(used, used := len(waves_of(periods[:count]))), ticks[recent]
        rows = rows >= ticks[-1] - period
        bands = np.quantile(basis[rows, own] @ coefficients[own], [0.05, 0.5, 0.95], axis=1)
        name = period_in_words(period, fit.model, fit.y)
        cycles.append(Cycle(name, fit.y.index[recent][rows], bands))
    return cycles
