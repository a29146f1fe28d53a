"""The overview figure of a fit."""

import matplotlib.pyplot as plt
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from jaxregimes.data.dates import label, plottable
from jaxregimes.forecasting.fan import ACCENT, INK, draw_fan, plain, tidy
from jaxregimes.forecasting.forecast import Forecast

_GROUP_COLOURS = ("#1b8a6b", "#c8501e", "#7a52b3", "#b08900", "#3f88c5", "#a03064")
_LABELLED_BREAKS = 6


def plot_overview(
    series: pd.Series,
    break_probability: pd.DataFrame,
    window: int,
    breaks: pd.DataFrame,
    paths: xr.Dataset,
    forecast: Forecast | None,
    converged: bool,
) -> Figure:
    """`paths` holds the quantiles 0.05, 0.5 and 0.95."""
    heights = [2.0, 1.1] + [1.0] * len(paths.data_vars)
    figure, axes = plt.subplots(
        len(heights),
        sharex=True,
        figsize=(9, 1.15 * sum(heights) + 0.4),
        height_ratios=heights,
        layout="constrained",
    )
    dates = plottable(series.index)
    colours = {g: _GROUP_COLOURS[i % len(_GROUP_COLOURS)] for i, g in enumerate(break_probability)}

    top = axes[0]
    top.plot(dates, series.to_numpy(), color=INK, lw=0.9)
    for row in breaks.itertuples():
        earliest, date, latest = plottable(pd.Index([row.earliest, row.date, row.latest]))
        top.axvspan(earliest, latest, color=colours[row.group], alpha=0.15, lw=0)
        many = len(breaks) > _LABELLED_BREAKS
        name = None if many else f"{row.group} break, {label(row.date, series.index)}"
        top.axvline(date, color=colours[row.group], lw=0.6 if many else 1, label=name)
    if forecast is not None:
        draw_fan(top, series, forecast.quantile)
    if top.get_legend_handles_labels()[0]:
        low, high = top.get_ylim()
        rows = -(-len(top.get_legend_handles_labels()[0]) // 5)
        top.set_ylim(low, high + 0.12 * rows * (high - low))
        top.legend(loc="upper right", ncols=5, fontsize=8, frameon=False, columnspacing=1.2)
    heading = "Series" if series.name is None else plain(series.name)
    heading += "" if forecast is None else ", with forecast"
    tidy(top, heading + ("" if converged else " (the run has NOT converged)"))

    for group, colour in colours.items():
        axes[1].plot(dates, break_probability[group].to_numpy(), color=colour, lw=1.2, label=group)
    axes[1].set_ylim(-0.03, 1.03)
    axes[1].legend(loc="best", ncols=len(colours), fontsize=8, frameon=False)
    tidy(axes[1], f"Probability of a break within {window} observations either side")

    for ax, (name, path) in zip(axes[2:], paths.data_vars.items(), strict=True):
        low, median, high = path.to_numpy().T
        ax.fill_between(dates, low, high, color=ACCENT, alpha=0.2, lw=0)
        ax.plot(dates, median, color=ACCENT, lw=1.3)
        if name == "variance" and median.max() > 30 * median.min():
            ax.set_yscale("log")
        tidy(ax, f"{name}: median and 90% band")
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
        tidy(ax, f"{name}: probability of each number of regimes")
    grid[-1].set_xlabel("penalty")
    figure.legend(
        *grid[0].get_legend_handles_labels(),
        title="regimes",
        loc="outside right upper",
        frameon=False,
    )
    return figure
