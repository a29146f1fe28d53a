"""The groups of options that commands share."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal

from cyclopts import Parameter


@Parameter(name="*", group="Data")
@dataclass(frozen=True)
class DataOptions:
    column: str | None = None
    "The column to read, if the file has several."
    transform: Literal["none", "diff", "log", "log-diff"] | None = None
    "Applied before fitting; log-diff is in percent. [default: none, or that of the saved fit]"
    first: Annotated[str | None, Parameter(name="--from")] = None
    "The first date to use, after the transform: 1984, 1984Q1 or 1984-03-31."
    last: Annotated[str | None, Parameter(name="--to")] = None
    "The last date to use."


@Parameter(name="*", group="Model")
@dataclass(frozen=True)
class ModelOptions:
    model: str = "infinite-arma"
    "The model's name, alone or with options: ms-arma, or ms-arma:regimes=3,p=2."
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
    method: Literal["auto", "mcmc", "smc"] | None = None
    "The engine; smc also gives the evidence. [default: auto]"
    particles: int | None = None
    "Particles over all groups, for smc."
    warmup: int | None = None
    "Draws discarded at the start of each chain."
    draws: int | None = None
    "Draws kept per chain."
    thin: int | None = None
    "Sweeps per draw."
    progress: bool | None = None
    "Show a progress bar. [default: in a terminal]"


@Parameter(name="*", group="Output", negative="")
@dataclass(frozen=True)
class OutputOptions:
    out: Path | None = None
    "A folder for the results: a picture, CSV tables and any saved fit."
    overwrite: bool = False
    "Replace results that are in that folder already."
    json: bool = False
    "Print JSON instead of text."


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
