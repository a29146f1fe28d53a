"""A fit's main figure: the series, its breaks and forecast, and the parameters' paths."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxregimes.data.dates import as_timestamps, label
from jaxregimes.data.levels import Transform
from jaxregimes.forecasting.fan import INK, draw_fan, legend_above, plain, tidy
from jaxregimes.protocol import CONSTANT
from jaxregimes.results.display.paths import draw_band, path_bands
from jaxregimes.results.display.seasons import latest_cycles
from jaxregimes.results.display.several import draw_regimes, plot_several
from jaxregimes.results.display.shading import Periods, draw_periods
from jaxregimes.results.findings import Findings

_GROUP_COLOURS = ("#1b8a6b", "#c8501e", "#7a52b3", "#b08900", "#3f88c5", "#a03064")
_FITTED = "#d1495b"
_LABELLED_BREAKS = 6
_NOTABLE = 0.1  # a group whose probability of a break never reaches this is not drawn
_OUTLIERS_ROOM = 100  # times the range of the other values
_POSITIVE = ("variance", "volatility", "persistent", "transitory", "kurtosis")


class BreakPanel(NamedTuple):
    probability: pd.DataFrame
    window: int
    table: pd.DataFrame


def plot_overview(
    fit: Findings, forecast: Any, parameters: Sequence[str] | None = None, periods: Periods = ()
) -> Figure:
    if fit.model.several:
        return plot_several(fit, forecast, parameters, periods)
    series, gaps, breaks = fit.y, fit.missing(), _break_panel(fit)
    paths = path_bands(fit, _usual_paths(fit), parameters)
    cycles = latest_cycles(fit) if parameters is None else []
    recessions = fit.model.recession_parameter is not None
    heights = ([2.2, 1.1] if breaks or recessions else [2.2]) + [1.0] * (len(paths) + len(cycles))
    figure, grid = plt.subplots(
        len(heights),
        squeeze=False,
        figsize=(9, 1.25 * sum(heights) + 0.6),
        height_ratios=heights,
        layout="constrained",
    )
    top, *panels = dated = list(grid[: len(heights) - len(cycles), 0])
    for above, below in itertools.pairwise(dated):
        below.sharex(top)
        above.tick_params(labelbottom=False)
    dates, width = as_timestamps(series.index), 1.0 if len(series) < 1000 else 0.4
    if series.ndim == 1:
        top.plot(dates, series.to_numpy(), color=INK, lw=0.9 * width)
    else:
        for name, column in series.items():
            top.plot(dates, column.to_numpy(), lw=0.9 * width, label=_legend_text(name))
    if fit.model.fitted_path is not None:
        _draw_fitted(top, fit, fit.model.fitted_path, breaks, width)
    if len(outliers := fit.outliers()):
        shown = _within_view(top, series, outliers)
        name, outliers = "outlier" if shown is outliers else "outlier, not to scale", shown
        ring = {"mfc": "none", "mec": _GROUP_COLOURS[1], "ms": 5, "label": name}
        top.plot(as_timestamps(outliers.index), outliers.to_numpy(), "o", **ring)
    if len(gaps):
        band = {"color": "#8a8f98", "lw": 1.5 * width, "label": "missing: 90% interval"}
        top.vlines(as_timestamps(gaps.index), gaps["5%"].to_numpy(), gaps["95%"].to_numpy(), **band)
    if breaks is not None:
        _draw_breaks(top, panels.pop(0), series.index, breaks)
    if recessions:
        draw_regimes(panels.pop(0), fit, next(iter(fit._groups)))
    if forecast is not None:
        draw_fan(top, series, forecast.quantile)
    for ax, (name, bands) in zip(panels, paths.items(), strict=True):
        draw_band(ax, series.index, bands, 1.3 * width)
        if name in _POSITIVE and bands.max() > 30 * bands.min():
            ax.set_yscale("log")
            ax.tick_params(axis="y", which="minor", labelleft=False)
        tidy(ax, f"{plain(name)}: median and 90% band")
    draw_periods(dated, periods)
    tidy(top, _heading(fit), Transform.of(fit.settings))
    legend_above(top)
    for ax in dated[:-1]:
        ax.xaxis.get_offset_text().set_visible(False)
    for ax, cycle in zip(grid[len(dated) :, 0], cycles, strict=True):
        draw_band(ax, cycle.dates, cycle.bands, 1.3)
        tidy(ax, f"season of {cycle.name}: its latest cycle")
        if pd.api.types.is_integer_dtype(cycle.dates):
            ax.locator_params(axis="x", integer=True)
    return figure


def _heading(fit: Findings) -> str:
    """The series' name, and the finding."""
    series, converged = fit.y, fit.diagnostics.converged
    heading = "Series" if series.ndim == 2 or series.name is None else plain(series.name)
    if _can_break(fit):
        major = fit.breaks(major=True)
        if len(major) == 1:
            name, date = major["parameter"].iloc[0], label(major["date"].iloc[0], series.index)
            heading += f": a break{'' if name == 'none' else ' in ' + plain(name)} at {date}"
        elif len(major):
            heading += f": {len(major)} major breaks"
        elif fit.changed_within(len(series)).max() > 0.5:
            heading += ": no one major break"
        else:
            heading += ": no break"
    return heading + ("" if converged else " (the run has NOT converged)")


def _can_break(fit: Findings) -> bool:
    constant = all(group.active.shape[1] == 1 for group in fit._groups.values())
    return not constant and fit.model.lasting_regimes and fit.model.recession_parameter is None


def _within_view(top: Axes, series: pd.Series, outliers: pd.Series) -> pd.Series:
    """Outliers that would flatten all the rest are drawn at the edge."""
    low, high = series.drop(outliers.index).agg(["min", "max"])
    room = _OUTLIERS_ROOM * (high - low)
    if not room or outliers.between(low - room, high + room).all():
        return outliers
    top.lines[0].set_ydata(series.clip(low - (high - low) / 2, high + (high - low) / 2).to_numpy())
    top.relim()
    return outliers.clip(low - (high - low) / 2, high + (high - low) / 2)


def _break_panel(fit: Findings) -> BreakPanel | None:
    if not _can_break(fit):
        return None
    probability = fit.break_probability(window := max(2, len(fit.y) // 50))
    shown, table = probability.loc[:, probability.max() >= _NOTABLE], fit.breaks()
    return BreakPanel(shown, window, table) if shown.shape[1] else None


def _usual_paths(fit: Findings) -> list[str]:
    constant = fit._owners[CONSTANT].parameters if CONSTANT in fit._owners else {}
    shown = {*constant, fit.model.fitted_path, "season"}
    moving = [name for name in fit._path_names if name not in shown]
    usual = [name for name in (*fit.model.main_paths, "season_size") if name in moving]
    return usual or moving[:6]


def _draw_fitted(
    top: Axes, fit: Findings, name: str, breaks: BreakPanel | None, width: float
) -> None:
    """A line for each segment, so that a step is not drawn as a steep slope."""
    index, bands = fit.y.index, fit.paths([0.05, 0.5, 0.95], [name])[name].to_numpy()
    cuts = [] if breaks is None else index.get_indexer(breaks.table["date"])
    dates = as_timestamps(index).take(np.insert(np.arange(len(index)), cuts, cuts))
    low, median, high = np.insert(bands, cuts, np.nan, axis=0).T
    # The line of a segment of a few dates can be anywhere, and must not set the scale.
    seen = top.dataLim.intervaly
    low, median, high = np.clip([low, median, high], *(seen + np.ptp(seen) * np.array([-0.1, 0.1])))
    top.fill_between(dates, low, high, color=_FITTED, alpha=0.25, lw=0, zorder=3)
    top.plot(dates, median, color=_FITTED, lw=0.8 + width, label=f"fitted {name}", zorder=4)


def _legend_text(name: object) -> str:
    """Matplotlib leaves out a label that starts with an underscore."""
    return f" {plain(name)}" if str(name).startswith("_") else plain(name)


def _draw_breaks(top: Axes, panel: Axes, index: pd.Index, breaks: BreakPanel) -> None:
    groups = dict.fromkeys([*breaks.probability, *breaks.table["group"]])
    colours = dict(zip(groups, itertools.cycle(_GROUP_COLOURS), strict=False))
    major, minor = (breaks.table[breaks.table["major"] == kind] for kind in (True, False))
    many = len(major) > _LABELLED_BREAKS
    if len(minor):
        dates = as_timestamps(pd.Index(minor["date"]))
        counted, along = (
            f"{len(minor)} minor break{'s' * (len(minor) > 1)}",
            top.get_xaxis_transform(),
        )
        top.vlines(dates, 0, 0.04, color="#8a8f98", lw=0.8, transform=along, label=counted)
    for row in major.itertuples():
        earliest, date, latest = as_timestamps(pd.Index([row.earliest, row.date, row.latest]))
        top.axvspan(earliest, latest, color=colours[row.group], alpha=0.15, lw=0)
        name = None if many else f"{_legend_text(row.group)} break, {label(row.date, index)}"
        top.axvline(date, color=colours[row.group], lw=0.6 if many else 1, label=name)
    for group, shares in breaks.probability.items():
        panel.plot(
            as_timestamps(index),
            shares.to_numpy(),
            color=colours[group],
            lw=1.2,
            label=_legend_text(group),
        )
    panel.set_ylim(-0.03, 1.03)
    tidy(panel, f"Probability of a break within {breaks.window} observations either side")
    legend_above(panel)
