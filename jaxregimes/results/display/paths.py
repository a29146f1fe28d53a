"""The panels of the parameters that changed."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float
from matplotlib.axes import Axes

from jaxregimes.data.dates import as_timestamps
from jaxregimes.forecasting.fan import ACCENT
from jaxregimes.results.findings import Findings
from jaxregimes.results.summaries.moves import CLEAR

Bands = Float[np.ndarray, "3 dates"]  # the 5%, 50% and 95% quantiles


def path_bands(
    fit: Findings, usual: Sequence[str], chosen: Sequence[str] | None
) -> dict[str, Bands]:
    """Of the `chosen` parameters, or else of those `usual` ones that changed."""
    paths = fit.paths([0.05, 0.5, 0.95], usual if chosen is None else chosen)
    bands = {str(name): path.to_numpy().T for name, path in paths.data_vars.items()}
    return {n: own for n, own in bands.items() if chosen is not None or _moved(fit, n, own[1])}


def draw_band(ax: Axes, index: pd.Index, bands: Bands, width: float) -> None:
    dates, (low, median, high) = as_timestamps(index), bands
    ax.fill_between(dates, low, high, color=ACCENT, alpha=0.2, lw=0)
    ax.plot(dates, median, color=ACCENT, lw=width)


def _moved(fit: Findings, name: str, median: np.ndarray) -> bool:
    """Whether it probably differs between its median's lowest and highest dates, and clearly in
    that direction if it does."""
    dates = [int(median.argmin()), int(median.argmax())]
    owner = fit._owner_of.get(name)
    low, high = (fit._paths[name][:, dates] if owner is None else owner.at(name, dates)).T
    differs = (low != high).mean()
    return bool(differs >= 0.5 and (high > low).mean() >= CLEAR * differs)
