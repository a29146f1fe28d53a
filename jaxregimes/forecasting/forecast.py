"""The predictive distribution over a run of future dates."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import optimize, special

from jaxregimes.data.dates import future_index, label
from jaxregimes.errors import InputError, check_number
from jaxregimes.protocol import Future

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Levels = float | Sequence[float]


class Forecast:
    """For each future date, an equal mixture of normals: one per simulated run of regimes.

    Parameter uncertainty and future regime changes are both included. Made by `Fit.forecast`.
    """

    def __init__(self, history: pd.Series, futures: Future) -> None:
        self._history = history
        self._draws, self._location, self._scale = (np.asarray(part) for part in futures)
        self.index = future_index(history.index, self._draws.shape[1])

    @property
    def mean(self) -> pd.Series:
        return pd.Series(self._location.mean(axis=0), self.index, name="mean")

    @property
    def draws(self) -> pd.DataFrame:
        """Whole simulated futures: a row per future and a column per date."""
        return pd.DataFrame(self._draws, columns=self.index, copy=True).rename_axis("draw")

    def quantile(self, q: Levels) -> pd.Series | pd.DataFrame:
        """A series for one probability, or a column for each of several."""
        return self._per_level(q, self._quantile)

    def cdf(self, y: Any) -> pd.Series:
        """P(value <= y) at each date; `y` is one number, or one per date."""
        return pd.Series(special.ndtr(self._standardise(y)).mean(axis=0), self.index, name="cdf")

    def logpdf(self, y: Any) -> pd.Series:
        """Each date's marginal log density at `y`, which is one number, or one per date."""
        logs = -(self._standardise(y) ** 2) / 2 - np.log(self._scale * np.sqrt(2 * np.pi))
        mixed = special.logsumexp(logs, axis=0) - np.log(len(logs))
        return pd.Series(mixed, self.index, name="logpdf")

    def value_at_risk(self, q: Levels = 0.05) -> pd.Series | pd.DataFrame:
        """The q-quantile, in the series' own sign: for returns, a loss is negative."""
        return self.quantile(q)

    def expected_shortfall(self, q: Levels = 0.05) -> pd.Series | pd.DataFrame:
        """The mean of the values below the q-quantile, in the series' own sign."""

        def shortfall(level: float) -> np.ndarray:
            z = self._standardise(self._quantile(level))
            density = np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
            return (self._location * special.ndtr(z) - self._scale * density).mean(axis=0) / level

        return self._per_level(q, shortfall)

    def to_frame(self) -> pd.DataFrame:
        """The mean, the median and the 90% interval."""
        bands = self.quantile([0.05, 0.5, 0.95]).set_axis(["5%", "50%", "95%"], axis=1)
        return pd.concat([self.mean, bands], axis=1)

    def plot(self, ax: "Axes | None" = None) -> "Figure":
        """A fan chart after the latest observations."""
        from jaxregimes.forecasting.fan import plot_fan

        return plot_fan(self._history, self.quantile, len(self.index), ax)

    def __repr__(self) -> str:
        dates = [label(date, self._history.index) for date in self.index]
        return self.to_frame().set_axis(dates).to_string(float_format="{:.4g}".format, max_rows=60)

    def _quantile(self, level: float) -> np.ndarray:
        def solve(location: np.ndarray, scale: np.ndarray) -> float:
            own, unit = location + scale * special.ndtri(level), np.median(scale)
            return optimize.brentq(
                lambda x: special.ndtr((x - location) / scale).mean() - level,
                np.nextafter(own.min() - unit, -np.inf),
                np.nextafter(own.max() + unit, np.inf),
                xtol=1e-10 * unit,
                maxiter=2000,
            )

        return np.array(
            [solve(*pair) for pair in zip(self._location.T, self._scale.T, strict=True)]
        )

    def _per_level(
        self, q: Levels, compute: Callable[[float], np.ndarray]
    ) -> pd.Series | pd.DataFrame:
        levels = [check_number("A probability", p, 0, 1) for p in np.ravel(q).tolist()]
        table = pd.DataFrame({level: compute(level) for level in levels}, self.index)
        return table if np.ndim(q) else table.iloc[:, 0]

    def _standardise(self, y: Any) -> np.ndarray:
        if isinstance(y, pd.Series) and isinstance(y.index, pd.DatetimeIndex | pd.PeriodIndex):
            y = y.reindex(self.index)
        try:
            values = np.broadcast_to(np.asarray(y, float), len(self.index))
        except (TypeError, ValueError):
            values = np.array(np.nan)
        if np.isnan(values).any():
            raise InputError(
                f"Give one number, or one for each of the forecast's {len(self.index)} dates "
                f"from {label(self.index[0], self._history.index)}."
            )
        return (values - self._location) / self._scale
