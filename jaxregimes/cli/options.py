"""The groups of options that commands share."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal

from cyclopts import Parameter


@Parameter(name="*", group="Data")
@dataclass(frozen=True)
class FileOptions:
    column: str | None = None
    "The column to read. A model of several series takes a list, as a,b,c, or else all of them."
    sheet: str | None = None
    "The sheet of a workbook, or the file of an archive. [default: the first with a dated table]"
    date_column: str | None = None
    "The column of dates, if several could be."
    day_first: Annotated[bool | None, Parameter(negative="--month-first")] = None
    "How to read 01/02/1984, if the column does not show it."
    decimal: Literal[".", ","] | None = None
    "The decimal mark, if the numbers do not show it."
    encoding: str | None = None
    "Of a text file, if its names come out wrong."
    where: Annotated[tuple[str, ...], Parameter(negative="", show_default=False)] = ()
    "Keep the rows with this value, as column=value: one series of a long table. Repeatable."
    missing: Annotated[
        tuple[str, ...], Parameter(negative="", show_default=False, allow_leading_hyphen=True)
    ] = ()
    "Another word or number that marks a missing value. Repeat it for several."
    repeats: Literal["mean", "sum", "first", "last"] | None = None
    "How to combine the rows of a time that comes more than once. [default: refuse them]"


@Parameter(name="*", group="Data")
@dataclass(frozen=True)
class DataOptions(FileOptions):
    transform: Literal["none", "diff", "log", "log-diff"] | None = None
    "Applied before fitting; log-diff is in percent. [default: none, or that of the saved fit]"
    first: Annotated[str | None, Parameter(name="--from")] = None
    "The first date to use, after the transform: 1984, 1984Q1 or 1984-03-31."
    last: Annotated[str | None, Parameter(name="--to")] = None
    "The last date to use."
    holidays: Literal["span", "gaps"] | None = None
    "Whether a few blank days are spanned, or sampled as missing values. [default: span]"
    exog: Annotated[tuple[str, ...], Parameter(negative="", show_default=False)] = ()
    "A column to use as a regressor, untransformed. Repeat it for several."
    exog_file: str | None = None
    "Another file to take the regressors from: those that --exog names, or else all."


@Parameter(name="*", group="Model")
@dataclass(frozen=True)
class ModelOptions:
    model: str = "infinite-arma"
    "A name, alone or with options, as in ms-arma:regimes=3,p=2. Or auto, to have one suggested."
    settings: Annotated[
        tuple[str, ...], Parameter(name="--set", negative="", show_default=False)
    ] = ()
    "An option of the model, as key=value. Repeat it for several: --set p=2 --set q=0."


@Parameter(name="*", group="Sampling")
@dataclass(frozen=True)
class RunOptions:
    """Passed on to `fit` by name."""

    seed: int | None = None
    "The same seed gives the same result. [default: 0]"
    chains: int | None = None
    "Independent chains, or groups of particles. [default: 4, or 8]"
    method: Literal["auto", "exact", "mcmc", "smc"] | None = None
    "The engine; smc also gives the evidence, and exact is for segments. [default: auto]"
    particles: int | None = None
    "Particles over all groups, for smc."
    warmup: int | None = None
    "Draws discarded at the start of each chain."
    draws: int | None = None
    "Draws kept per chain. Giving this or --thin fixes the run's length."
    thin: int | None = None
    "Sweeps per draw."
    budget: int | None = None
    "How many times its first work a run may grow to, in order to converge. [default: up to 16]"
    progress: bool | None = None
    "Show a progress bar. [default: in a terminal]"
    device: Literal["cpu", "gpu", "tpu"] | None = None
    "Shard the work over all devices of this kind. [default: by the job's size]"
    dtype: Literal["float32", "float64"] | None = None
    "The precision of the sampler. [default: float64, or float32 on a TPU]"


@Parameter(name="*", group="Output", negative="")
@dataclass(frozen=True)
class OutputOptions:
    out: Path | None = None
    "A folder for the results: CSV tables, a picture, and any report and saved fit."
    overwrite: bool = False
    "Replace results that are in that folder already."
    json: bool = False
    "Print JSON instead of text."


@Parameter(name="*", group="Forecast")
@dataclass(frozen=True)
class ForecastOptions:
    levels: Annotated[bool, Parameter(negative="")] = False
    "Give the forecast with the transform undone."
    risk: Annotated[tuple[float, ...], Parameter(negative="", show_default=False)] = ()
    "Add the value-at-risk and expected shortfall at this probability, such as 0.01. Repeatable."
    weights: Annotated[str | None, Parameter(allow_leading_hyphen=True)] = None
    "Forecast a portfolio of several series, given as 0.6,0.4 or as a=0.6,b=0.4."
    given: str | None = None
    "A file with future values of some series, as they were fitted: a scenario for a VAR."
    calendar: str | None = None
    "A file of holidays, one date a row, for the forecast's dates to pass over."


@Parameter(name="*", group="Output")
@dataclass(frozen=True)
class DisplayOptions:
    shade: str | None = None
    "A file of known periods to shade: a dated series of ones and zeros, or first and last dates."
    table: Literal["text", "csv", "markdown", "latex"] | None = None
    "Print the table of estimates, in this format, in place of the findings."


@Parameter(name="*", group="Backtest")
@dataclass(frozen=True)
class BacktestOptions:
    start: str = "0.6"
    "The first date to forecast, or a share of the sample."
    horizons: str = "1"
    "Steps ahead, separated by commas."
    refit_every: int | None = None
    "Fit afresh every this many dates, instead of only updating."
    window: int | None = None
    "Use a rolling window of this many observations."
    particles: int | None = None
    "More give less Monte Carlo error. [default: 1024]"
    seed: int = 0
    "The same seed gives the same result."
    progress: bool | None = None
    "Show a progress bar. [default: in a terminal]"
    device: Literal["cpu", "gpu", "tpu"] | None = None
    "Shard the work over all devices of this kind. [default: by the job's size]"
    dtype: Literal["float32", "float64"] | None = None
    "The precision of the sampler. [default: float64, or float32 on a TPU]"
