"""The figure of a series' alarms."""

import matplotlib.pyplot as plt
import pandas as pd
from matplotlib.figure import Figure

from jaxregimes.data.dates import as_timestamps
from jaxregimes.data.levels import Transform
from jaxregimes.forecasting.fan import INK, WARM, legend_above, plain, tidy

_CONTEXT = 100  # earlier dates, at least


def plot_alarms(
    series: pd.Series | pd.DataFrame, seen: int, alarms: pd.DataFrame, transform: Transform
) -> Figure:
    """The dates from `seen` on are the new ones."""
    first = max(seen - max(_CONTEXT, (len(series) - seen) // 2), 0)
    columns = list(series.items()) if series.ndim == 2 else [(series.name, series)]
    figure, grid = plt.subplots(
        len(columns),
        sharex=True,
        squeeze=False,
        figsize=(9, 1.2 + 2 * len(columns)),
        layout="constrained",
    )
    for ax, (name, y) in zip(grid[:, 0], columns, strict=True):
        dates, width = as_timestamps(y.index), 0.9 if len(y) - first < 1000 else 0.4
        ax.plot(dates[first:seen], y.iloc[first:seen], color="#a4a9b0", lw=width, label="earlier")
        ax.plot(dates[seen - 1 :], y.iloc[seen - 1 :], color=INK, lw=width, label="new")
        own = alarms[alarms["series"] == name] if "series" in alarms else alarms
        for row in own.itertuples():
            began, date = as_timestamps(pd.Index([row.began, row.date]))
            ax.axvspan(began, date, color=WARM, alpha=0.2, lw=0, label="from its start")
            ax.axvline(date, color=WARM, lw=1.1, label="alarm")
        counted = f"{len(own) or 'No'} alarm{'s' * (len(own) > 1)}"
        tidy(ax, counted + ("" if name is None else f" in {plain(name)}"), transform)
        legend_above(ax)
    return figure
