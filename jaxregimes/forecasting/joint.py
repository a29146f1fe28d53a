"""The predictive distribution of several series together."""

import copy
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import special

from jaxregimes.data.dates import label
from jaxregimes.data.frames import to_pandas
from jaxregimes.data.levels import Transform
from jaxregimes.errors import InputError, check_choice, check_number, printable
from jaxregimes.forecasting.forecast import Forecast
from jaxregimes.forecasting.mixture import NO_DENSITY
from jaxregimes.forecasting.scores import energy_score
from jaxregimes.protocol import Future
from jaxregimes.runtime.floats import usual_float_errors

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@usual_float_errors
class JointForecast:
    """What `Fit.forecast` gives for several series. `forecast[name]` is one series' `Forecast`,
    and all of them come from the same simulated futures.

    Examples:
        >>> forecast = rg.fit(rg.SwitchingVAR(), rg.datasets.load("us_indicators")).forecast(4)
        >>> forecast["gdp"].quantile([0.05, 0.95]).shape
        (4, 2)
    """

    def __init__(
        self,
        history: pd.DataFrame,
        futures: Future,
        transform: Transform,
        index: pd.Index | None = None,
    ) -> None:
        self._futures: Future | None = None if futures.scale is None else futures
        self._parts = {
            name: Forecast(history[name], marginal(futures, place), transform.column(place), index)
            for place, name in enumerate(history)
        }
        self._calendar, self.columns = history.index, history.columns
        self.index = self._parts[self.columns[0]].index

    def __getitem__(self, column: str) -> Forecast:
        return self._parts[check_choice("column", column, self._parts)]

    @property
    def mean(self) -> pd.DataFrame:
        """The expected values, with a row per date and a column per series."""
        return pd.DataFrame({name: part.mean for name, part in self._parts.items()})

    @property
    def draws(self) -> pd.DataFrame:
        """Whole simulated futures: a row per future, and a column per series and date."""
        return pd.concat({name: part.draws for name, part in self._parts.items()}, axis=1)

    def logpdf(self, y: Any) -> pd.Series:
        """Each date's joint log density at `y`, which has a row per date or one for all. Values
        that are missing are integrated out."""
        if self._futures is None:
            raise InputError(f"{NO_DENSITY} Use energy_score, or the draws.")
        return pd.Series(joint_logpdf(self._futures, self._per_date(y)), self.index, name="logpdf")

    def energy_score(self, y: Any) -> pd.Series:
        """Each date's `scores.energy_score` of the values in `y`. Lower is better."""
        draws = self.draws.to_numpy().reshape(-1, len(self.columns), len(self.index)).T
        rows = zip(draws, self._per_date(y), strict=True)
        found = [energy_score(own[~np.isnan(row)], row[~np.isnan(row)]) for own, row in rows]
        return pd.Series(found, self.index, float, "energy_score")

    def portfolio(self, weights: Any) -> Forecast:
        """The forecast of a weighted sum of the series, which allows for how they move together.

        `weights` has a number for each column in order, or for some of them by name. They need not
        add up to one. The sum is of the series as they were fitted, or after `levels` of those.
        """
        shares, futures = check_weights(weights, self.columns), self._futures
        held = [(share, self._parts[name]) for name, share in shares[shares != 0].items()]
        history = sum(share * part._history for share, part in held)
        draws = sum(share * part._draws for share, part in held)
        if futures is None or futures.root is None:
            mean = sum(share * part.mean.to_numpy() for share, part in held)
            summed = Future.sampled(draws, np.atleast_2d(mean))
        else:
            scale: Any = np.linalg.norm(shares.to_numpy() @ futures.root, axis=-1)
            location = futures.location @ shares.to_numpy()
            summed = Future(draws, location, scale, futures.degrees_of_freedom)  # type: ignore[arg-type]
        return Forecast(pd.Series(history, name="portfolio"), summed, None, self.index)

    def levels(self) -> "JointForecast":
        """With the fit's transform undone, as in `Forecast.levels`."""
        levels = copy.copy(self)
        levels._parts = {name: part.levels() for name, part in self._parts.items()}
        levels._futures = None
        return levels

    def to_frame(self) -> pd.DataFrame:
        """A row per series and date: the mean, the median and the 90% interval."""
        tables = {name: part.to_frame() for name, part in self._parts.items()}
        return pd.concat(tables, names=["series"]).reset_index("series")

    def plot(self) -> "Figure":
        """A fan chart for each series."""
        import matplotlib.pyplot as plt

        rows = -(-len(self._parts) // 2)
        figure = plt.figure(figsize=(10, 2.6 * rows), layout="constrained")
        for place, part in enumerate(self._parts.values()):
            part.plot(ax := figure.add_subplot(rows, 2, place + 1))
            if place and (legend := ax.get_legend()):
                legend.remove()
        return figure

    def __repr__(self) -> str:
        return "\n\n".join(f"{printable(name)}\n{part}" for name, part in self._parts.items())

    def _per_date(self, y: Any) -> Float[np.ndarray, "dates columns"]:
        y = to_pandas(y)
        if isinstance(y, pd.DataFrame):
            y = (
                y.reindex(self.index)
                if isinstance(y.index, pd.DatetimeIndex | pd.PeriodIndex)
                else y
            )
            y = y.rename(columns=str)
            y = y[self.columns] if set(self.columns) <= set(y) else y
        elif isinstance(y, pd.Series) and set(self.columns) <= set(y.index):
            y = y[self.columns]
        try:
            values = np.broadcast_to(np.asarray(y, float), (len(self.index), len(self.columns)))
        except (TypeError, ValueError):
            values = np.full((1, 1), np.nan)
        if np.isnan(values).all(axis=1).any() or np.isinf(values).any():
            raise InputError(
                f"Give a row of {list(self.columns)}, or one for each of the forecast's "
                f"{len(self.index)} dates from {label(self.index[0], self._calendar)}."
            )
        return values


def check_weights(weights: Any, columns: pd.Index) -> pd.Series:
    """A number for each column."""
    if isinstance(weights, pd.Series) and isinstance(weights.index, pd.RangeIndex):
        weights = weights.tolist()
    if isinstance(weights, Mapping | pd.Series):
        named = {check_choice("A weight's name", str(k), columns): w for k, w in weights.items()}
        weights = [named.get(name, 0.0) for name in columns]
    numbers = [check_number("A weight", weight) for weight in np.ravel(weights).tolist()]
    if len(numbers) != len(columns) or not any(numbers):
        raise InputError(
            f"Give a weight for each of {list(columns)}, or for some by name, and not all zero."
        )
    return pd.Series(numbers, columns)


def marginal(futures: Future, place: int) -> Future:
    if futures.scale is None:
        return Future.sampled(futures.draws[..., place], futures.location[..., place])
    draws, location, scale = (part[..., place] for part in futures[:3])
    law = futures.law[place] if isinstance(futures.law, tuple) else futures.law
    return Future(draws, location, scale, futures.degrees_of_freedom, law)


def joint_logpdf(
    futures: Future, y: Float[np.ndarray, "dates columns"], weights: Any = None
) -> Float[np.ndarray, " dates"]:
    """Of the known values, under the mixture over futures."""
    assert futures.root is not None
    found = np.zeros(len(y))
    for date, row in enumerate(y):
        if (known := ~np.isnan(row)).any():
            rows = np.asarray(futures.root[:, date])[:, known]
            triangles = np.linalg.qr(rows.mT).R.mT
            errors = row[known] - np.asarray(futures.location[:, date])[:, known]
            white = np.linalg.solve(triangles, errors[..., None])[..., 0]
            sizes = np.abs(np.diagonal(triangles, axis1=1, axis2=2))
            squares, count = (white**2).sum(axis=1), known.sum()
            logs = -(squares + count * np.log(2 * np.pi)) / 2
            if futures.degrees_of_freedom is not None:
                half = np.asarray(futures.degrees_of_freedom[:, date]) / 2
                logs = special.gammaln(half + count / 2) - special.gammaln(half)
                logs -= count * np.log(2 * np.pi * half) / 2
                logs -= (half + count / 2) * np.log1p(squares / (2 * half))
            logs -= np.log(sizes).sum(axis=1)
            found[date] = special.logsumexp(logs, b=1 / len(logs) if weights is None else weights)
    return found
