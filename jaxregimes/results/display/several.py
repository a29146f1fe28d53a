"""The main figure of a fit of several series: each of them, and the regimes that they share."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxregimes.data.dates import as_timestamps
from jaxregimes.data.levels import Transform
from jaxregimes.forecasting.fan import INK, WARM, draw_fan, plain, tidy
from jaxregimes.forecasting.joint import JointForecast
from jaxregimes.results.display.paths import draw_band, path_bands
from jaxregimes.results.display.shading import Periods, draw_periods
from jaxregimes.results.findings import Findings

_FAR = 8.0  # robust standard deviations; a value beyond is left off the scale


def plot_several(
    fit: Findings,
    forecast: JointForecast | None,
    parameters: Sequence[str] | None,
    periods: Periods,
) -> Figure:
    frame, gaps = fit.y, fit.missing()
    paths, counts = path_bands(fit, fit.model.main_paths, parameters), fit.regime_counts().idxmax()
    groups = [name for name in fit._groups if counts[name] > 1 or fit.model.recession_parameter]
    count, dates = frame.shape[1] + len(groups) + len(paths), as_timestamps(frame.index)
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
        tidy(ax, plain(name) + _clip(ax, column.dropna().to_numpy()), Transform.of(fit.settings))
    for group, ax in zip(groups, panels, strict=False):
        draw_regimes(ax, fit, group)
    for (name, bands), ax in zip(paths.items(), panels, strict=True):
        draw_band(ax, frame.index, bands, 0.8)
        tidy(ax, f"{plain(name)}: median and 90% band" + _clip(ax, bands[1]))
    draw_periods(list(grid), periods)
    if not fit.diagnostics.converged:
        grid[0].set_title("the run has NOT converged", loc="right", fontsize=10)
    return figure


def draw_regimes(ax: Axes, fit: Findings, group: str) -> None:
    dates = as_timestamps(fit.y.index)
    if fit.model.recession_parameter is not None:
        smoothed, filtered = fit.recession_probability().to_numpy().T
        ax.fill_between(dates, smoothed, color=WARM, alpha=0.5, lw=0, label="smoothed")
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
