"""The fan chart, and the look that all plots share."""

from collections.abc import Callable
from typing import Any, cast

import matplotlib.dates as mdates
import matplotlib.pyplot as plt
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxregimes.data.dates import as_timestamps
from jaxregimes.data.levels import Transform
from jaxregimes.errors import printable

INK, ACCENT, WARM = "#30343a", "#1f6fb2", "#c8501e"
_LETTERS_AN_INCH = 17
_BANDS = ((0.05, 0.95, 0.18), (0.25, 0.75, 0.32))


def plain(text: object) -> str:
    """A user's name for something, safe from being typeset as mathematics."""
    return printable(text).replace("$", r"\$")


def tidy(ax: Axes, title: str, transform: Transform | None = None) -> None:
    """A `transform` says that the panel shows the series itself, and is named on its axis."""
    ax.set_title(title, loc="left", fontsize=10)
    if transform is not None:
        ax.set_ylabel(transform.in_words, fontsize=9)
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(axis="y", alpha=0.25)
    ax.tick_params(labelsize=9)
    locator = ax.xaxis.get_major_locator()
    if isinstance(locator, mdates.AutoDateLocator):
        ax.xaxis.set_major_formatter(mdates.ConciseDateFormatter(locator))


def legend_above(ax: Axes) -> None:
    """Between the title and the panel, where it covers nothing. It must follow `tidy`."""
    handles, labels = ax.get_legend_handles_labels()
    if not (entries := dict(zip(labels, handles, strict=True))):
        return
    room = _LETTERS_AN_INCH * ax.get_position().width * cast(Figure, ax.figure).get_figwidth()
    rows = -(-sum(len(text) + 7 for text in entries) // int(room))
    place: Any = {"loc": "lower left", "bbox_to_anchor": (0, 1), "borderaxespad": 0}
    look: Any = {"fontsize": 8, "frameon": False, "handlelength": 1.4, "columnspacing": 1.2}
    ax.legend(entries.values(), entries, ncols=-(-len(entries) // rows), **place, **look)
    ax.set_title(ax.get_title("left"), loc="left", fontsize=10, pad=7 + 12 * rows)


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
    history: pd.Series,
    quantile: Callable[..., pd.DataFrame],
    horizon: int,
    ax: Axes | None,
    transform: Transform,
) -> Figure:
    if ax is None:
        _, ax = plt.subplots(figsize=(8, 3.5), layout="constrained")
    recent = history.iloc[-max(4 * horizon, 20) :]
    ax.plot(as_timestamps(recent.index), recent.to_numpy(), color=INK, lw=1.1)
    draw_fan(ax, recent, quantile)
    name = "Forecast" if history.name is None else f"Forecast of {plain(history.name)}"
    tidy(ax, name, transform)
    legend_above(ax)
    return cast(Figure, ax.figure)
