"""A command's forecast: its options, checked before any sampling, and its tables."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from jaxregimes.cli.options import FileOptions, ForecastOptions
from jaxregimes.cli.sources import open_source, read_dates
from jaxregimes.data.dates import label
from jaxregimes.errors import InputError, check_integer, check_number, printable
from jaxregimes.forecasting.joint import JointForecast
from jaxregimes.results.findings import MAX_HORIZON
from jaxregimes.results.fit import Fit


@dataclass(frozen=True)
class Request:
    horizon: int
    levels: bool
    risk: tuple[float, ...]
    weights: list[float] | dict[str, float] | None
    given: pd.DataFrame | None
    calendar: pd.DatetimeIndex | None

    @classmethod
    def of(cls, horizon: int, least: int, options: ForecastOptions, file: FileOptions) -> "Request":
        """A risk figure needs no horizon: it is then of the next date."""
        horizon = check_integer("--horizon", horizon, least, MAX_HORIZON) or int(bool(options.risk))
        for name in ("levels", "weights", "given", "calendar"):
            if getattr(options, name) and not horizon:
                raise InputError(f"--{name} goes with a forecast. Add, say, --horizon 8.")
        given = None
        if options.given is not None:
            form = FileOptions(day_first=file.day_first, decimal=file.decimal)
            reading = open_source(options.given, form)
            given = reading.table([m for m in reading.members if m.place in reading.numeric])
        return cls(
            horizon,
            options.levels,
            tuple(check_number("--risk", level, 0, 0.5) for level in options.risk),
            None if options.weights is None else _parse_weights(options.weights),
            given,
            None if options.calendar is None else read_dates(options.calendar, file)[0],
        )

    def check_model(self, model: Any) -> None:
        if self.weights is not None and not model.several:
            raise InputError("--weights needs a model of several series, such as --model ms-var.")
        if self.given is not None and not model.takes_scenarios:
            raise InputError("--given needs a VAR: add --model ms-var.")


class Answer:
    """With weights, the tables are of the portfolio alone."""

    def __init__(self, fit: Fit, request: Request, exog: Any, seed: int | None) -> None:
        request.check_model(fit.model)
        self.forecast = fit.forecast(
            request.horizon, exog, seed=seed, given=request.given, calendar=request.calendar
        )
        self._request, self._index = request, fit.y.index
        self._shown = self._weighted(self.forecast)
        self._levels = self._weighted(self.forecast.levels()) if request.levels else None
        self._risk = self._risk_table() if request.risk else None

    @property
    def table(self) -> pd.DataFrame:
        """For a CSV, with all its figures side by side."""
        table = self.documents["forecast"]
        if self._levels is None:
            return table
        undone = self._levels.to_frame().drop(columns="series", errors="ignore")
        return table.assign(**{f"level_{name}": own.to_numpy() for name, own in undone.items()})

    @property
    def documents(self) -> dict[str, pd.DataFrame]:
        """For JSON."""
        table = self._shown.to_frame()
        if self._risk is not None:
            table = table.assign(**{name: own.to_numpy() for name, own in self._risk.items()})
        levels = {} if self._levels is None else {"levels": self._levels.to_frame()}
        return {"forecast": table} | levels

    def __str__(self) -> str:
        owner = " of the portfolio" * (self._request.weights is not None)
        if self._levels is None:
            parts = [f"Forecast{owner}:\n{self._shown}"]
        else:
            parts = [f"Forecast of the level{owner}:\n{self._levels}"]
        if self._risk is not None:
            table = self._risk.rename(index=lambda date: label(date, self._index))
            table = table.map(lambda c: printable(c) if isinstance(c, str) else f"{c:.5g}")
            parts.append(
                f"Value-at-risk and expected shortfall{owner}, where a loss is negative:\n"
                + table.rename_axis(None).to_string(max_rows=60)
            )
        return "\n\n".join(parts)

    def _weighted(self, forecast: Any) -> Any:
        weights = self._request.weights
        return forecast if weights is None else forecast.portfolio(weights)

    def _risk_table(self) -> pd.DataFrame:
        def of(forecast: Any) -> pd.DataFrame:
            figures = {
                f"{figure}_{level:g}": getattr(forecast, figure)(level)
                for level in self._request.risk
                for figure in ("value_at_risk", "expected_shortfall")
            }
            return pd.DataFrame(figures)

        if not isinstance(shown := self._shown, JointForecast):
            return of(shown)
        tables = {name: of(shown[name]) for name in shown.columns}
        return pd.concat(tables, names=["series"]).reset_index("series")


def _parse_weights(text: str) -> list[float] | dict[str, float]:
    pairs = [part.rpartition("=") for part in text.split(",")]
    try:
        numbers = [float(number) for *_, number in pairs]
    except ValueError:
        numbers = []
    names = [name.strip() for name, *_ in pairs]
    if not numbers or (any(names) and len(set(names) - {""}) < len(names)):
        raise InputError(f"--weights takes 0.6,0.4 or a=0.6,b=0.4, not {text!r}.")
    return dict(zip(names, numbers, strict=True)) if any(names) else numbers
