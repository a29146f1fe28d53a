"""The figures of a fit, other than its overview."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jaxregimes.data.dates import label
from jaxregimes.forecasting.fan import plain, tidy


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
