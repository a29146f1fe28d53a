"""The fan chart, and the look that all plots share."""

from collections.abc import Callable
from typing import cast

import matplotlib.dates as mdates
import matplotlib.pyplot as plt
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxregimes.data.dates import as_timestamps
from jaxregimes.errors import printable

INK, ACCENT = "#30343a", "#1f6fb2"
_BANDS = ((0.05, 0.95, 0.18), (0.25, 0.75, 0.32))


def plain(text: object) -> str:
    """A user's name for something, safe from being typeset as mathematics."""
    return printable(text).replace("$", r"\$")


def tidy(ax: Axes, title: str) -> None:
    ax.set_title(title, loc="left", fontsize=10)
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(axis="y", alpha=0.25)
    ax.tick_params(labelsize=9)
    locator = ax.xaxis.get_major_locator()
    if isinstance(locator, mdates.AutoDateLocator):
        ax.xaxis.set_major_formatter(mdates.ConciseDateFormatter(locator))


def draw_fan(ax: Axes, history: pd.Series, quantile: Callable[..., pd.DataFrame]) -> None:
    table = quantile([0.05, 0.25, 0.5, 0.75, 0.95])
    joined = pd.concat([pd.DataFrame(history.iloc[-1], history.index[-1:], table.columns), table])
    dates = as_timestamps(joined.index)
    for low, high, alpha in _BANDS:
        band = f"{high - low:.0%} interval"
        ax.fill_between(
            dates, joined[low], joined[high], color=ACCENT, alpha=alpha, lw=0, label=band
        )
    ax.plot(dates, joined[0.5], color=ACCENT, lw=1.5, label="median")


def plot_fan(
    history: pd.Series, quantile: Callable[..., pd.DataFrame], horizon: int, ax: Axes | None
) -> Figure:
    if ax is None:
        _, ax = plt.subplots(figsize=(8, 3.5), layout="constrained")
    recent = history.iloc[-max(4 * horizon, 20) :]
    ax.plot(as_timestamps(recent.index), recent.to_numpy(), color=INK, lw=1.1)
    draw_fan(ax, recent, quantile)
    ax.legend(frameon=False, fontsize=8, loc="best")
    tidy(ax, "Forecast" if history.name is None else f"Forecast of {plain(history.name)}")
    return cast(Figure, ax.figure)
