"""An `Effect`'s figure, and its page."""

from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import pandas as pd
from matplotlib.figure import Figure

from jaxregimes.data.dates import as_timestamps
from jaxregimes.digits import with_interval
from jaxregimes.forecasting.fan import ACCENT, INK, WARM, legend_above, plain, tidy
from jaxregimes.results import files
from jaxregimes.results.display import pages
from jaxregimes.results.display.shading import Periods, draw_periods

PAGE_FILE = "effect.html"
FILES = (PAGE_FILE, "effect.png", "summary.csv", "effect.csv", "placebos.csv")
_CONTEXT = 5  # times as many dates before the event as after


def plot_effect(effect: Any, periods: Periods) -> Figure:
    table, summary, series = effect.to_frame(), effect.summary(), effect._series
    series, dates = series.iloc[-max((_CONTEXT + 1) * len(table), 60) :], as_timestamps(table.index)
    figure, (top, each, total) = plt.subplots(
        3, sharex=True, figsize=(9, 6.6), height_ratios=[3, 2, 2], layout="constrained"
    )
    top.plot(as_timestamps(series.index), series.to_numpy(), color=INK, lw=0.9, label="actual")
    panels = {"expected": top, "effect": each, "cumulative": total}
    for name, ax in panels.items():
        called = "expected without the event" if ax is top else None
        ax.plot(
            dates, table[name], color=ACCENT, lw=1.2, label=called, marker="." * (len(dates) < 3)
        )
        band: Any = {"color": ACCENT, "alpha": 0.2, "lw": 0, "label": called and "90% interval"}
        ax.fill_between(dates, table[f"{name}_5%"], table[f"{name}_95%"], **band)
        ax.axvline(dates[0], color=WARM, lw=1, label=called and "event")
    for placebo in effect._placebos:
        (mean, low, high), span = placebo.average, as_timestamps(placebo.actual.index)[[0, -1]]
        each.plot(span, [mean] * 2, color="#6b7078", lw=1.2, label="placebo: average effect")
        each.fill_between(span, low, high, color="#6b7078", alpha=0.25, lw=0)
    for ax in (each, total):
        ax.axhline(0, color=INK, lw=0.6)
    draw_periods(list(panels.values()), periods)
    name = "The series" if series.name is None else plain(series.name)
    percent = summary.loc["percent"]
    tidy(top, name + ("" if percent.isna().any() else f": an effect of {_interval(percent, '%')}"))
    tidy(each, f"Effect on each date: on average {_interval(summary.loc['average'])}")
    tidy(total, f"Cumulative effect: {_interval(summary.loc['cumulative'])}")
    legend_above(top)
    legend_above(each)
    return figure


def write_report(effect: Any, path: Path, overwrite: bool, shade: object) -> Path:
    pages.check_path(path, FILES, overwrite)
    picture, index = pages.png(lambda: effect.plot(shade=shade)), effect._series.index
    tables = {
        "summary": effect.summary().reset_index(names="effect"),
        "effect": effect.to_frame().reset_index(names="date"),
        "placebos": effect.placebos().reset_index(),
    }
    context = {
        "heading": effect._heading,
        "finding": [line.strip() for line in effect._finding if "(90%" not in line],
        "picture": pages.embedded(picture),
        "assumptions": effect._assumptions,
        "checks": effect._checks,
        "sound": not effect.warnings and effect.fit.diagnostics.converged,
        "summary": pages.cells(tables["summary"].dropna(), index),
        "placebos": pages.cells(tables["placebos"], index),
        "before": repr(effect.fit),
    }
    page = path if pages.is_page(path) else path / PAGE_FILE
    files.writable_folder(page.parent)
    files.write(page, pages.render("effect.html", context))
    if page != path:
        files.write(path / "effect.png", picture)
        for name, table in tables.items():
            files.write(path / f"{name}.csv", files.as_csv(table))
    return page


def _interval(figures: pd.Series, unit: str = "") -> str:
    mean, low, high = with_interval(*figures)
    return f"{mean}{unit} (90%: {low} to {high})"
