"""The residuals through time, against a normal law, and against their own past."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import special

from jaxregimes.data.dates import as_timestamps
from jaxregimes.forecasting.fan import ACCENT, INK, legend_above, plain, tidy
from jaxregimes.results.checks.statistics import autocorrelations

_LAGS = 26
_POINTS = 2000  # of the quantile plot, beside those in the far tails


def plot_residuals(residuals: pd.Series | pd.DataFrame) -> Figure:
    """`residuals` has NaN on the dates that have none."""
    layout: Any = [["time"] * 3, ["normal", "values", "sizes"]]
    figure, axes = plt.subplot_mosaic(layout, figsize=(9, 4.6), layout="constrained")
    frame, count = pd.DataFrame(residuals), len(residuals.dropna(how="all"))
    lags = np.arange(1, max(min(_LAGS, count // 3), 1) + 1)
    for place, (name, column) in enumerate(frame.items()):
        z, colour = column.to_numpy(), f"C{place}" if frame.shape[1] > 1 else ACCENT
        dots: Any = {"marker": ".", "ls": "", "color": colour, "ms": 4 if count < 1000 else 1.5}
        axes["time"].plot(as_timestamps(frame.index), z, label=f" {plain(name)}", **dots)
        ranks = np.arange(known := column.count())
        ranks = ranks[
            (ranks % (1 + known // _POINTS) == 0) | (np.minimum(ranks, ranks[::-1]) < 100)
        ]
        axes["normal"].plot(special.ndtri((ranks + 0.5) / known), np.sort(z)[ranks], **dots)
        for panel, values in (("values", z), ("sizes", np.abs(z))):
            found = autocorrelations(values, len(lags))
            axes[panel].vlines(lags + 0.6 * place / frame.shape[1], 0, found, color=colour, lw=1.5)
    axes["normal"].axline((0, 0), slope=1, color=INK, lw=0.8)
    for panel, edge in (
        ("time", 1.96),
        ("values", 1.96 / count**0.5),
        ("sizes", 1.96 / count**0.5),
    ):
        axes[panel].axhspan(-edge, edge, color=INK, alpha=0.08, lw=0)
        axes[panel].axhline(0, color=INK, lw=0.6)
    tidy(axes["time"], "Standardised residuals: 95% should fall in the band")
    tidy(axes["normal"], "Against normal quantiles")
    tidy(axes["values"], "Autocorrelation, by lag")
    tidy(axes["sizes"], "The same, of their sizes")
    if frame.shape[1] > 1:
        legend_above(axes["time"])
    return figure
