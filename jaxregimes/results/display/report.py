"""A fit as one self-contained page, with its tables and its saved draws beside it."""

from pathlib import Path

import pandas as pd

from jaxregimes.data.levels import Transform
from jaxregimes.errors import SamplingError, printable
from jaxregimes.forecasting.forecast import Forecast
from jaxregimes.inference.mcmc import first_thin
from jaxregimes.results import files
from jaxregimes.results.checks.table import in_words
from jaxregimes.results.display import pages
from jaxregimes.results.display.pages import cells, embedded, png
from jaxregimes.results.display.shading import Periods
from jaxregimes.results.findings import Findings
from jaxregimes.results.summaries import narrative

FIT_FILE, PAGE_FILE = "fit.nc", "report.html"
FILES = (FIT_FILE, PAGE_FILE, "fit.png", "breaks.csv", "paths.csv", "forecast.csv")
_RUN_OPTIONS = (
    "method",
    "chains",
    "warmup",
    "draws",
    "thin",
    "budget",
    "particles",
    "seed",
    "dtype",
)
_EMPTY_ROWS = 5  # at most, before the first number of regimes that was drawn
# The size comes first, since a narrow page cuts off the last columns.
_BREAK_COLUMNS = "date parameter change change_low change_high probability earliest latest group"


def check_path(path: Path, overwrite: bool) -> None:
    pages.check_path(path, FILES, overwrite)


def write(fit: Findings, path: Path, forecast: Forecast | None, periods: Periods = ()) -> Path:
    if not pages.is_page(path):
        table = None if forecast is None else forecast.to_frame()
        return write_folder(fit, path, forecast, table, periods)
    files.writable_folder(path.parent)
    files.write(path, _page(fit, forecast, _overview(fit, forecast, periods)))
    return path


def write_folder(
    fit: Findings,
    folder: Path,
    forecast: Forecast | None,
    table: pd.DataFrame | None,
    periods: Periods,
) -> Path:
    """`table` is the forecast's."""
    fit.save(files.writable_folder(folder) / FIT_FILE)  # first, since it gives all the rest
    files.write(folder / "fit.png", picture := _overview(fit, forecast, periods))
    files.write(folder / "breaks.csv", files.as_csv(fit.breaks()))
    files.write(folder / "paths.csv", files.as_csv(fit.paths().to_dataframe().reset_index()))
    if table is None:
        (folder / "forecast.csv").unlink(missing_ok=True)  # it would belong to an earlier fit
    else:
        files.write(folder / "forecast.csv", files.as_csv(table.reset_index(names="date")))
    files.write(folder / PAGE_FILE, _page(fit, forecast, picture))
    return folder / PAGE_FILE


def _levels(fit: Findings, forecast: Forecast | None) -> Forecast | None:
    if forecast is None or not Transform.of(fit.settings).can_be_undone:
        return None
    try:
        return forecast.levels()
    except SamplingError:  # they overflow, which must not cost the rest of the report
        return None


def _overview(fit: Findings, forecast: Forecast | None, periods: Periods) -> bytes:
    from jaxregimes.results.display.overview import plot_overview

    return png(lambda: plot_overview(fit, forecast, None, periods))


def _page(fit: Findings, forecast: Forecast | None, picture: bytes) -> str:
    from jaxregimes.results.display.plots import plot_traces
    from jaxregimes.results.display.residual_plots import plot_residuals

    index, counts = fit.y.index, fit.regime_counts()
    heading, findings, verdict = repr(fit).split("\n\n")
    (heading, *reasons), checks = heading.splitlines(), fit.check()
    suitability = in_words(checks)
    lasting = fit.model.lasting_regimes and len(counts) > 1
    seen = counts.index[counts.max(axis=1) > 0]
    fewest = seen[0] if seen[0] > _EMPTY_ROWS else 1
    context = {
        "name": narrative.series_name(fit.y),
        "heading": heading,
        "findings": [(line.strip(), line.startswith(" ")) for line in findings.splitlines()],
        "reasons": reasons,
        "suitability": suitability,
        "suits": checks["passed"].all(),
        "checks": cells(checks.drop(columns="advice").reset_index(), index),
        "residuals": embedded(png(lambda: plot_residuals(fit.residuals().reindex(index)))),
        "verdict": verdict.splitlines()[len(suitability) :],
        "weighted": "effective_draws" in fit.settings,
        "converged": fit.diagnostics.converged,
        "overview": embedded(picture),
        "breaks": cells(fit.breaks(major=True)[_BREAK_COLUMNS.split()], index) if lasting else None,
        "minor": int((~fit.breaks()["major"]).sum()) if lasting else 0,
        "counts": cells(counts.loc[fewest : seen[-1]].reset_index(), index)
        if len(counts) > 1
        else None,
        "outliers": cells(fit.outliers().to_frame("value").reset_index(names="date"), index)
        if len(fit.outliers())
        else {},
        "gaps": cells(fit.missing().reset_index(names="date"), index),
        "summary": cells(fit.summary().reset_index(names="quantity"), index),
        "call": _call(fit),
        "settings": {
            name: printable(value)
            for name, value in fit.settings.items()
            if value is not None and name != "reasons"
        },
        "versions": fit._posterior.versions,
    }
    if (method := fit.settings["method"]) != "exact":
        context["traces"] = embedded(png(lambda: plot_traces(fit._scalars, fit.summary(), method)))
    if forecast is not None:
        context["forecast"] = cells(forecast.to_frame().reset_index(names="date"), index)
        context["fan"] = embedded(png(forecast.plot))
    if (levels := _levels(fit, forecast)) is not None:
        context["levels"] = cells(levels.to_frame().reset_index(names="date"), index)
        context["level_fan"] = embedded(png(levels.plot))
    return pages.render("fit.html", context)


def _call(fit: Findings) -> str | None:
    """The call that gives these draws again; an updated fit has no single one."""
    if "first_sample" in fit.settings or not fit.model.built_in:
        return None
    settings = fit.settings
    if "thin" in settings:
        settings["thin"] = first_thin(settings)
    if "first_particles" in settings:
        settings["particles"] = settings["first_particles"]
    options = [f"{name}={settings[name]!r}" for name in _RUN_OPTIONS if name in settings]
    given = ["y", "exog=exog"] if fit.model.exog_names else ["y"]
    if fit._levels is not None:
        given.append(f"transform={settings['transform']!r}")
    return f"fit({', '.join([narrative.model_name(fit.model), *given, *options])})"
