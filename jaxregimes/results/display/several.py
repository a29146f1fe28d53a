"""The main figure of a fit of several series: each of them, and the regimes that they share."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxregimes.data.dates import as_timestamps
from jaxregimes.forecasting.fan import ACCENT, INK, draw_fan, plain, tidy
from jaxregimes.forecasting.joint import JointForecast
from jaxregimes.results.findings import Findings

_SHADE = "#c8501e"
_FAR = 8.0  # robust standard deviations; a value beyond is left off the scale


def plot_several(
    fit: Findings, forecast: JointForecast | None, parameters: Sequence[str] | None
) -> Figure:
    frame, gaps = fit.y, fit.missing()
    paths = fit.paths([0.05, 0.5, 0.95], fit.model.main_paths if parameters is None else parameters)
    groups = [name for name, group in fit._groups.items() if group.active.shape[1] > 1]
    count, dates = frame.shape[1] + len(groups) + len(paths.data_vars), as_timestamps(frame.index)
    figure, grid = plt.subplots(
        count, sharex=True, figsize=(9, 1.3 * count + 0.4), layout="constrained"
    )
    panels = iter(grid)
    for (name, column), ax in zip(frame.items(), panels, strict=False):
        ax.plot(dates, column.to_numpy(), color=INK, lw=0.7)
        own = gaps[gaps["series"] == name]
        ax.vlines(as_timestamps(own.index), own["5%"], own["95%"], color="#8a8f98", lw=1.2)
        if forecast is not None:
            draw_fan(ax, column, forecast[name].quantile)
        tidy(ax, plain(name) + _clip(ax, column.dropna().to_numpy()))
    for group, ax in zip(groups, panels, strict=False):
        draw_regimes(ax, fit, group)
    for (name, path), ax in zip(paths.data_vars.items(), panels, strict=True):
        low, median, high = path.to_numpy().T
        ax.fill_between(dates, low, high, color=ACCENT, alpha=0.2, lw=0)
        ax.plot(dates, median, color=ACCENT, lw=0.8)
        tidy(ax, f"{plain(name)}: median and 90% band" + _clip(ax, median))
    if not fit.diagnostics.converged:
        grid[0].set_title("the run has NOT converged", loc="right", fontsize=10)
    return figure


def draw_regimes(ax: Axes, fit: Findings, group: str) -> None:
    dates = as_timestamps(fit.y.index)
    if fit.model.recession_parameter is not None:
        smoothed, filtered = fit.recession_probability().to_numpy().T
        ax.fill_between(dates, smoothed, color=_SHADE, alpha=0.5, lw=0, label="smoothed")
        ax.plot(dates, filtered, color=INK, lw=0.5, label="filtered")
        title = "Probability of a recession"
    else:
        shares = fit.regime_probability(group)
        ax.stackplot(dates, shares.to_numpy().T, labels=list(shares), alpha=0.7, lw=0)
        title = f"Probability of each {plain(group)} regime"
    ax.set_ylim(0, 1)
    place: Any = {"loc": "lower right", "bbox_to_anchor": (1, 1), "borderaxespad": 0}
    ax.legend(ncols=10, fontsize=8, frameon=False, handlelength=1.2, columnspacing=1, **place)
    tidy(ax, title)


def _clip(ax: Axes, values: np.ndarray) -> str:
    """One extreme episode would flatten all the rest."""
    low, middle, high = np.quantile(values, [0.16, 0.5, 0.84])
    reach = _FAR * (high - low) / 2
    if not reach or np.abs(values - middle).max() < 2 * reach:
        return ""
    ax.set_ylim(middle - reach, middle + reach)
    return f" (extremes of {values.min():.3g} and {values.max():.3g} are cut off)"
