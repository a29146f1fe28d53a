"""What a study's file may hold. docs/studies.md describes each key."""

import datetime
import re
import tomllib
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import pydantic
from pydantic import AfterValidator, BeforeValidator, Field

from jaxregimes.data.series import MAX_OBSERVATIONS
from jaxregimes.errors import InputError, check_choice
from jaxregimes.models.catalogue import build_model

PROGRESS = "progress"  # the folder of saved fits and checkpoints, beside those of the steps


def _check_name(name: str) -> str:
    """Names become folders, on systems that may not tell case apart."""
    if not re.fullmatch(r"[a-z0-9][a-z0-9_-]{0,59}", name):
        raise InputError("A name may hold only small letters, digits, - and _. Rename it.")
    return name


def _as_text(value: Any) -> Any:
    """TOML reads a bare 1984 as a number, and 1984-03-31 as a date."""
    return str(value) if type(value) in (int, datetime.date) else value


Name = Annotated[str, AfterValidator(_check_name)]
Date = Annotated[str, BeforeValidator(_as_text)]
Names = Annotated[list[str], Field(min_length=1)]


class _Table(pydantic.BaseModel):
    model_config = pydantic.ConfigDict(strict=True, frozen=True, allow_inf_nan=False)

    @pydantic.model_validator(mode="before")
    @classmethod
    def _check_keys(cls, given: Any) -> Any:
        for key in given if isinstance(given, dict) else ():
            check_choice("A key", key, [f.alias or name for name, f in cls.model_fields.items()])
        return given


class Simulated(_Table):
    """An ARMA(1,1). A parameter is one number, or one for each stretch between `breaks`."""

    length: int = Field(ge=1, le=MAX_OBSERVATIONS)
    seed: int = Field(0, ge=0)
    breaks: list[int] = []
    intercept: float | list[float] = 0.0
    ar1: float | list[float] = 0.0
    ma1: float | list[float] = 0.0
    variance: float | list[float] = 1.0

    @property
    def parameters(self) -> dict[str, float | list[float]]:
        return self.model_dump(exclude={"length", "seed", "breaks"})

    @pydantic.model_validator(mode="after")
    def _check_stretches(self) -> Self:
        if (edges := [0, *self.breaks, self.length]) != sorted(set(edges)):
            raise InputError("breaks must be rising positions inside the series.")
        for name, values in self.parameters.items():
            if isinstance(values, list) and len(values) != len(edges) - 1:
                raise InputError(f"{name} needs one number, or {len(edges) - 1}: one a stretch.")
        return self


class Series(_Table):
    file: str | None = None
    bundled: str | None = None
    simulate: Simulated | None = None
    source: str | None = None
    column: str | None = None
    columns: Annotated[list[str], Field(min_length=2)] | None = None
    where: dict[str, str | int] | None = None
    missing: list[str | float] | None = None
    repeats: Literal["mean", "sum", "first", "last"] | None = None
    omit: list[Date] = []
    transform: str = "none"
    holidays: Literal["span", "gaps", "drop"] = "span"
    scale: float = 1.0
    first: Date | None = Field(None, alias="from")
    last: Date | None = Field(None, alias="to")

    @pydantic.model_validator(mode="after")
    def _check_origin(self) -> Self:
        if sum(origin is not None for origin in (self.file, self.bundled, self.simulate)) != 1:
            raise InputError("Give exactly one of file, bundled and simulate.")
        for key in ("column", "where", "missing", "repeats"):
            if getattr(self, key) is not None and self.file is None:
                raise InputError(f"{key} goes with file. Leave it out.")
        if self.columns and (self.column is not None or self.simulate):
            raise InputError("columns goes with file or bundled, and without column.")
        return self


class _Step(_Table):
    series: Names | None = None
    models: Names | None = None
    particles: int | None = None

    @property
    def options(self) -> dict[str, Any]:
        """For `fit` or `backtest`."""
        return self.model_dump(exclude={"series", "models"}, exclude_none=True)


class FitStep(_Step):
    method: str | None = None
    chains: int | None = None
    warmup: int | None = None
    draws: int | None = None
    thin: int | None = None
    budget: int | None = None


class BacktestStep(_Step):
    start: Date | float | None = None
    horizons: list[int] | None = None
    refit_every: int | None = None
    window: int | None = None
    levels: list[float] | None = None


def _as_model(table: dict[str, Any]) -> Any:
    options = {key: value for key, value in table.items() if key != "model"}
    if "model" not in table:
        raise InputError('The key model is missing. Add one such as model = "infinite-arma".')
    return build_model(table["model"], options)


class Study(_Table):
    title: str
    seed: int = Field(0, ge=0)
    series: dict[Name, Series] = Field(min_length=1)
    models: dict[Name, Annotated[dict[str, Any], AfterValidator(_as_model)]] = Field(min_length=1)
    fits: dict[Name, FitStep] = {}
    backtests: dict[Name, BacktestStep] = {}

    @property
    def steps(self) -> dict[str, FitStep | BacktestStep]:
        return {**self.fits, **self.backtests}

    @pydantic.model_validator(mode="after")
    def _check_steps(self) -> Self:
        if not self.steps:
            raise InputError("There is nothing to run. Add a [fits.NAME] or [backtests.NAME].")
        if PROGRESS in self.steps:
            raise InputError(f"A step cannot be called {PROGRESS!r}. Rename it.")
        names = [*self.series, *self.models, *self.fits, *self.backtests]
        if twice := [name for name in names if names.count(name) > 1]:
            raise InputError(f"Two series, models or steps are called {twice[0]!r}. Rename one.")
        for name, step in self.steps.items():
            for series in step.series or ():
                check_choice(f"A series of {name}", series, self.series)
            for model in step.models or ():
                check_choice(f"A model of {name}", model, self.models)
        return self


def read_study(path: Path) -> Study:
    try:
        return Study.model_validate(tomllib.loads(path.read_text(encoding="utf-8-sig")))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise InputError(f"{path} is not valid TOML in UTF-8: {error}.") from None
    except pydantic.ValidationError as error:
        first = error.errors()[0]
        place = ".".join(str(part) for part in first["loc"] if re.fullmatch(r"[\w -]+", str(part)))
        cause = first.get("ctx", {}).get("error") or f"{first['msg']}."
        where = f"{path}, in {place}" if place else path
        raise InputError(f"{where}: {cause}") from None
