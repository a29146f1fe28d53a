"""The figures of a fit."""

import itertools
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxregimes.data.dates import label, plottable
from jaxregimes.forecasting.fan import ACCENT, INK, draw_fan, plain, tidy
from jaxregimes.forecasting.forecast import Forecast

_GROUP_COLOURS = ("#1b8a6b", "#c8501e", "#7a52b3", "#b08900", "#3f88c5", "#a03064")
_LABELLED_BREAKS = 6
_POSITIVE = ("variance", "volatility", "persistent", "transitory", "kurtosis")


class BreakPanel(NamedTuple):
    probability: pd.DataFrame
    window: int
    table: pd.DataFrame


def plot_overview(
    series: pd.Series | pd.DataFrame,
    gaps: pd.DataFrame,
    breaks: BreakPanel | None,
    paths: xr.Dataset,
    forecast: Forecast | None,
    converged: bool,
) -> Figure:
    """`paths` holds the quantiles 0.05, 0.5 and 0.95."""
    heights = [2.0] + [1.1] * (breaks is not None) + [1.0] * len(paths.data_vars)
    figure, grid = plt.subplots(
        len(heights),
        sharex=True,
        squeeze=False,
        figsize=(9, 1.15 * sum(heights) + 0.4),
        height_ratios=heights,
        layout="constrained",
    )
    top, *panels = grid[:, 0]
    dates, width = plottable(series.index), 1.0 if len(series) < 1000 else 0.4
    if series.ndim == 1:
        top.plot(dates, series.to_numpy(), color=INK, lw=0.9 * width)
    else:
        for name, column in series.items():
            top.plot(dates, column.to_numpy(), lw=0.9 * width, label=_legend_text(name))
    if len(gaps):
        band = {"color": "#8a8f98", "lw": 1.5 * width, "label": "missing: 90% interval"}
        top.vlines(plottable(gaps.index), gaps["5%"].to_numpy(), gaps["95%"].to_numpy(), **band)
    if breaks is not None:
        _draw_breaks(top, panels.pop(0), series.index, breaks)
    if forecast is not None:
        draw_fan(top, series, forecast.quantile)
    if entries := len(top.get_legend_handles_labels()[0]):
        low, high = top.get_ylim()
        top.set_ylim(low, high + 0.12 * -(-entries // 4) * (high - low))
        top.legend(
            loc="upper right", ncols=4, fontsize=8, columnspacing=1.2, framealpha=1, edgecolor="w"
        )
    heading = "Series" if series.ndim == 2 or series.name is None else plain(series.name)
    heading += "" if forecast is None else ", with forecast"
    tidy(top, heading + ("" if converged else " (the run has NOT converged)"))

    for ax, (name, path) in zip(panels, paths.data_vars.items(), strict=True):
        low, median, high = path.to_numpy().T
        ax.fill_between(dates, low, high, color=ACCENT, alpha=0.2, lw=0)
        ax.plot(dates, median, color=ACCENT, lw=1.3 * width)
        if name in _POSITIVE and high.max() > 30 * low.min():
            ax.set_yscale("log")
            ax.tick_params(axis="y", which="minor", labelleft=False)
        tidy(ax, f"{plain(name)}: median and 90% band")
    return figure


def _legend_text(name: object) -> str:
    """Matplotlib leaves out a label that starts with an underscore."""
    return " " * str(name).startswith("_") + plain(name)


def _draw_breaks(top: Axes, panel: Axes, index: pd.Index, breaks: BreakPanel) -> None:
    colours = dict(zip(breaks.probability, itertools.cycle(_GROUP_COLOURS), strict=False))
    many = len(breaks.table) > _LABELLED_BREAKS
    for row in breaks.table.itertuples():
        earliest, date, latest = plottable(pd.Index([row.earliest, row.date, row.latest]))
        top.axvspan(earliest, latest, color=colours[row.group], alpha=0.15, lw=0)
        name = None if many else f"{_legend_text(row.group)} break, {label(row.date, index)}"
        top.axvline(date, color=colours[row.group], lw=0.6 if many else 1, label=name)
    for group, colour in colours.items():
        panel.plot(
            plottable(index),
            breaks.probability[group].to_numpy(),
            color=colour,
            lw=1.2,
            label=_legend_text(group),
        )
    panel.set_ylim(-0.03, 1.03)
    panel.legend(loc="best", ncols=len(colours), fontsize=8, frameon=False)
    tidy(panel, f"Probability of a break within {breaks.window} observations either side")


def plot_heat_map(matrix: pd.DataFrame, group: str) -> Figure:
    figure, ax = plt.subplots(figsize=(7, 6), layout="constrained")
    image = ax.imshow(matrix.to_numpy(), cmap="YlOrRd", vmin=0, vmax=1, origin="lower")
    ticks = [round(i * (len(matrix) - 1) / 5) for i in range(6)]
    names = [label(matrix.index[tick], matrix.index) for tick in ticks]
    ax.set_xticks(ticks, names, fontsize=8)
    ax.set_yticks(ticks, names, fontsize=8)
    ax.set_title(
        f"Probability that two dates share a regime ({plain(group)})", loc="left", fontsize=10
    )
    figure.colorbar(image, shrink=0.8)
    return figure


def plot_sensitivity(table: pd.DataFrame) -> Figure:
    figure, grid = plt.subplots(
        len(table.columns),
        sharex=True,
        figsize=(8, 1.4 * len(table.columns) + 0.8),
        layout="constrained",
    )
    for ax, name in zip(grid, table.columns, strict=True):
        shares = table[name].unstack("regimes")
        shares = shares.loc[
            :, : table.max(axis=1).loc[lambda p: p > 0].index.get_level_values(1).max()
        ]
        shares.set_axis([f"{penalty:g}" for penalty in shares.index]).plot.bar(
            ax=ax, stacked=True, width=0.85, colormap="viridis", legend=False, rot=0
        )
        tidy(ax, f"{plain(name)}: probability of each number of regimes")
    grid[-1].set_xlabel("penalty")
    figure.legend(
        *grid[0].get_legend_handles_labels(),
        title="regimes",
        loc="outside right upper",
        frameon=False,
    )
    return figure


def plot_traces(scalars: dict[str, np.ndarray], summary: pd.DataFrame, method: str) -> Figure:
    """The quantities that the run knows least well: each chain's course, or each group's spread."""
    names = summary["ess_bulk"].nsmallest(4).index
    figure, grid = plt.subplots(
        -(-len(names) // 2), 2, figsize=(9, 3.8), layout="constrained", squeeze=False
    )
    for ax, name in zip(grid.ravel(), names, strict=False):
        draws = scalars[name][:8]
        if method == "mcmc":
            steps = np.arange(0, draws.shape[1], 1 + draws.shape[1] // 2000)
            ax.plot(steps, draws[:, steps].T, lw=0.5, alpha=0.7)
        else:
            ax.boxplot(draws.T, showfliers=False)
        tidy(ax, f"{plain(name)}, by {'draw' if method == 'mcmc' else 'group of particles'}")
    return figure
