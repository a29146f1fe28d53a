"""The commands and their help. The work is imported late, so that `--help` is instant."""

from pathlib import Path
from typing import Annotated, Any, Literal

from cyclopts import App, Parameter

from jaxregimes import __version__
from jaxregimes.cli.options import (
    BacktestOptions,
    DataOptions,
    DisplayOptions,
    FileOptions,
    ForecastOptions,
    ModelOptions,
    OutputOptions,
    RunOptions,
)

app = App(
    name="jaxregimes",
    version=__version__,
    help="Did a series change, when, in which parameter, and what comes next?\n\n"
    "Try: jaxregimes fit us_gdp_growth --horizon 8",
)

Flag = Annotated[bool, Parameter(negative="")]


@app.command
def fit(
    source: str,
    /,
    *,
    horizon: int = 0,
    min_change: str | None = None,
    data: DataOptions = DataOptions(),
    model: ModelOptions = ModelOptions(),
    run: RunOptions = RunOptions(),
    ahead: ForecastOptions = ForecastOptions(),
    display: DisplayOptions = DisplayOptions(),
    output: OutputOptions = OutputOptions(),
) -> None:
    """Fit a model and say what changed.

    Args:
        source: A data file, - for standard input, or a bundled series: us_gdp_growth,
            us_inflation, us_tbill, oil_returns, nile, us_indicators.
        horizon: Also forecast this many steps.
        min_change: The least change that makes a break major, in the series' units or as 5%.
    """
    from jaxregimes.cli import forecasts, inputs, outputs, sources

    request = forecasts.Request.of(horizon, 0, ahead, data)
    outputs.prepare(output, min_change)
    inputs.check_levels(ahead.levels, source, data)
    shade = sources.read_shade(display.shade, data)
    result = inputs.fit_source(source, data, model, run, request)
    outputs.keep_min_change(result, min_change)
    outputs.deliver(result, request, output, shade=shade, table=display.table)


@app.command
def forecast(
    source: str,
    /,
    *,
    horizon: int = 8,
    data: DataOptions = DataOptions(),
    model: ModelOptions = ModelOptions(),
    run: RunOptions = RunOptions(),
    ahead: ForecastOptions = ForecastOptions(),
    display: DisplayOptions = DisplayOptions(),
    output: OutputOptions = OutputOptions(),
) -> None:
    """Forecast from a saved fit, or fit a series and forecast it.

    Args:
        source: A saved fit or its folder, a data file, or a bundled series.
        horizon: How many steps ahead.
    """
    from jaxregimes.cli import forecasts, inputs, outputs, sources

    request = forecasts.Request.of(horizon, 1, ahead, data)
    outputs.prepare(output)
    inputs.check_levels(ahead.levels, source, data)
    shade = sources.read_shade(display.shade, data)
    result, exog = inputs.open_or_fit(source, data, model, run, request)
    outputs.deliver(result, request, output, False, run.seed, exog, (), shade, display.table)


@app.command
def update(
    saved: str,
    source: str,
    /,
    *,
    horizon: int = 0,
    min_change: str | None = None,
    alarm_every: float | None = None,
    alert: float | None = None,
    within: int | None = None,
    seed: int | None = None,
    progress: bool | None = None,
    data: DataOptions = DataOptions(),
    ahead: ForecastOptions = ForecastOptions(),
    display: DisplayOptions = DisplayOptions(),
    output: OutputOptions = OutputOptions(),
) -> int:
    """Add new observations to a saved fit, without starting again.

    Args:
        saved: A saved fit or its folder. It is left as it is unless --out and --overwrite say so.
        source: A data file with the new observations; it may hold the old ones too.
        horizon: Also forecast this many steps.
        min_change: The least change for a major break or an alarm, in the series' units or as 5%.
        alarm_every: Exit with status 3 on a change, with one false alarm in this many dates.
        alert: Exit with status 3 if a recent change has at least this probability.
        within: How many of the last observations are recent. [default: the new ones and 7 more]
        seed: By default, that of the saved fit.
        progress: Show a progress bar. [default: in a terminal]
    """
    from jaxregimes.cli import alerts, forecasts, inputs, outputs, sources

    request = forecasts.Request.of(horizon, 0, ahead, data)
    outputs.prepare(output, min_change)
    inputs.check_levels(ahead.levels, saved, data)
    alerts.check_options(alert, within, alarm_every)
    shade = sources.read_shade(display.shade, data)
    fit, added = inputs.update_saved(saved, source, data, seed, progress)
    outputs.keep_min_change(fit, min_change)
    watches: list[Any] = [] if alert is None else [alerts.watch(fit, alert, within, added)]
    watches += [] if alarm_every is None else [alerts.Alarms(fit, alarm_every, added)]
    outputs.deliver(fit, request, output, watches=watches, shade=shade, table=display.table)
    return alerts.STATUS if any(watch.raised for watch in watches) else 0


@app.command
def effect(
    source: str,
    /,
    *,
    at: str,
    model: str = "segments",
    settings: Annotated[
        tuple[str, ...], Parameter(name="--set", negative="", show_default=False)
    ] = (),
    placebos: int = 4,
    seed: int = 0,
    shade: str | None = None,
    data: DataOptions = DataOptions(),
    output: OutputOptions = OutputOptions(),
) -> None:
    """Estimate what a known event did, against a forecast from the dates before it.

    Name any control series, which the event did not affect, with --exog.

    Args:
        source: A data file, - for standard input, or a bundled series.
        at: The first date that the event could affect.
        model: A name, alone or with options, as in segments:season=12.
        settings: An option of the model, as key=value. Repeat it for several.
        placebos: How many earlier dates to try as if they were the event.
        seed: The same seed gives the same result.
        shade: A file of known periods to shade in the picture.
    """
    from jaxregimes.cli import effects

    effects.run(source, at, ModelOptions(model, settings), placebos, seed, shade, data, output)


@app.command
def compare(
    *sources: str,
    model: Annotated[tuple[str, ...], Parameter(negative="", show_default=False)] = (),
    json: Flag = False,
    data: DataOptions = DataOptions(),
    run: RunOptions = RunOptions(),
) -> None:
    """Say which model the data prefer, by their evidence.

    Args:
        sources: Saved fits or their folders; or one series, with --model.
        model: A model to fit, as NAME or NAME:key=value,key=value. Repeat it for each.
        json: Print JSON instead of text.
    """
    from jaxregimes.cli import inputs, outputs

    outputs.deliver_comparison(inputs.fits_to_compare(sources, model, data, run), json)


@app.command
def backtest(
    source: str,
    /,
    *,
    model: Annotated[tuple[str, ...], Parameter(negative="")] = ("arma", "infinite-arma"),
    format: Literal["text", "csv", "markdown", "latex"] = "text",
    panel: Flag = False,
    scheduler: str | None = None,
    plan: BacktestOptions = BacktestOptions(),
    data: DataOptions = DataOptions(),
    output: OutputOptions = OutputOptions(),
) -> None:
    """Forecast each date from the data before it, and say which model does best.

    With --out, a run that is stopped goes on from its checkpoint when the command is repeated.

    Args:
        source: A data file, or a bundled series.
        model: NAME or NAME:key=value,key=value. Repeat it for each; the first is the baseline.
        format: Of the table that is printed.
        panel: Backtest every column of the file.
        scheduler: With --panel, the address of a Dask scheduler to send the series to.
    """
    from jaxregimes.cli import backtests

    backtests.run(source, model, format, panel, scheduler, plan, data, output)


@app.command
def batch(
    source: str,
    /,
    *,
    horizon: int = 1,
    out: Path | None = None,
    json: Flag = False,
    scheduler: str | None = None,
    data: DataOptions = DataOptions(),
    model: ModelOptions = ModelOptions(),
    run: RunOptions = RunOptions(),
) -> None:
    """Fit every column of a file, and summarise them in one table.

    Args:
        source: A data file with a column per series, or - for standard input.
        horizon: Of the forecast in the summary.
        out: A folder for the summary and each saved fit. Repeating the command goes on from there.
        json: Print JSON instead of text.
        scheduler: The address of a Dask scheduler to send the series to.
    """
    from jaxregimes.cli import batches

    batches.run(source, horizon, out, json, scheduler, data, model, run)


@app.command(name="run")
def run_study(
    config: Path,
    /,
    *,
    data_dir: Path = Path(),
    only: Annotated[tuple[str, ...], Parameter(negative="", show_default=False)] = (),
    check: Flag = False,
    progress: bool | None = None,
    output: OutputOptions = OutputOptions(),
) -> None:
    """Run a study: the fits and backtests that a TOML file lists.

    The results go to results/NAME, or --out. Repeating the command goes on from where it stopped.

    Args:
        config: The study's file, such as configs/bundled.toml.
        data_dir: The folder of its data files.
        only: A step, series or model to keep to. Repeat it for several.
        check: Only check the study and its data, and list what would run.
        progress: Show a progress bar. [default: in a terminal]
    """
    from jaxregimes.cli import studies

    studies.run(config, data_dir, only, check, progress, output)


@app.command
def inspect(source: str, /, *, json: Flag = False, file: FileOptions = FileOptions()) -> None:
    """Show how a file is read: its table, dates and columns.

    Args:
        source: A data file, or - for standard input.
        json: Print JSON instead of text.
    """
    from jaxregimes.cli.sources import open_source
    from jaxregimes.data.files import inspection

    about = inspection.describe_reading(open_source(source, file), file.column)
    print(inspection.as_json(about) if json else inspection.as_text(about))


@app.command
def cache(
    action: Literal["show", "clear", "fill"] = "show",
    /,
    *,
    model: Annotated[tuple[str, ...], Parameter(negative="")] = ("infinite-arma",),
    length: Annotated[tuple[int, ...], Parameter(negative="")] = (90, 300, 1000),
) -> None:
    """Show or clear the cache of compiled models, or fill it ahead of time.

    Args:
        action: What to do.
        model: To fill, as NAME or NAME:key=value,key=value. Repeat it for each.
        length: Of the series to fill for. The default covers all of up to 1,024 dates.
    """
    from jaxregimes.cli import caching

    caching.run(action, model, length)
