"""The predictive distribution over a run of future dates."""

import copy
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxregimes.data.dates import future_index, label
from jaxregimes.data.frames import to_pandas
from jaxregimes.data.levels import Transform
from jaxregimes.digits import showing
from jaxregimes.errors import InputError, SamplingError, check_number
from jaxregimes.forecasting.mixture import SampledMixture, predictive
from jaxregimes.protocol import Future
from jaxregimes.runtime.floats import usual_float_errors

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Levels = float | Sequence[float]
# So few futures, as levels, can be held at the largest without moving any usual quantile.
_OVERFLOWING, _LARGEST = 0.005, 1e300


@usual_float_errors
class Forecast:
    """For each date, an equal mixture of laws, one per simulated future.

    Parameter uncertainty and future regime changes are both included. Made by `Fit.forecast`.

    Examples:
        >>> forecast = rg.fit(rg.Segments(), rg.datasets.load("nile")).forecast(2)
        >>> forecast.cdf(850).round(1).tolist()
        [0.5, 0.5]
    """

    def __init__(
        self,
        history: pd.Series,
        futures: Future,
        transform: Transform | None = None,
        index: pd.Index | None = None,
    ) -> None:
        self._transform = transform or Transform()
        self._history, self._draws = history, np.asarray(futures.draws)
        self._mixture = predictive(futures)
        self.index = future_index(history.index, self._draws.shape[1]) if index is None else index

    @property
    def mean(self) -> pd.Series:
        """The expected value on each date."""
        return pd.Series(self._mixture.mean(), self.index, name="mean")

    @property
    def draws(self) -> pd.DataFrame:
        """Whole simulated futures: a row per future and a column per date."""
        return pd.DataFrame(self._draws, columns=self.index, copy=True).rename_axis("draw")

    def quantile(self, q: Levels) -> pd.Series | pd.DataFrame:
        """A series for one probability, or a column for each of several."""
        return self._per_level(q, self._mixture.quantile)

    def cdf(self, y: Any) -> pd.Series:
        """P(value <= y) at each date; `y` is one number, or one per date."""
        return pd.Series(self._mixture.cdf(self._per_date(y)), self.index, name="cdf")

    def logpdf(self, y: Any) -> pd.Series:
        """Each date's marginal log density at `y`, which is one number, or one per date."""
        return pd.Series(self._mixture.logpdf(self._per_date(y)), self.index, name="logpdf")

    def value_at_risk(self, q: Levels = 0.05, cumulative: bool = False) -> pd.Series | pd.DataFrame:
        """The q-quantile, in the series' own sign: for returns, a loss is negative.

        With `cumulative`, of the sum of the values up to each date, such as a ten-day log return.
        """
        if not cumulative:
            return self.quantile(q)
        return self._per_level(
            q, lambda level: np.quantile(self._draws.cumsum(axis=1), level, axis=0)
        )

    def expected_shortfall(
        self, q: Levels = 0.05, cumulative: bool = False
    ) -> pd.Series | pd.DataFrame:
        """The mean of the values below `value_at_risk`, in the same sign."""
        if not cumulative:
            return self._per_level(
                q, lambda level: self._mixture.tail_mean(self._mixture.quantile(level))
            )
        sums = np.sort(self._draws.cumsum(axis=1), axis=0)
        return self._per_level(
            q, lambda level: sums[: int(np.ceil(level * len(sums)))].mean(axis=0)
        )

    def levels(self) -> "Forecast":
        """The forecast with the fit's transform undone along each simulated future.

        It has no density. After a log, heavy tails would make the mean infinite, so in it no future
        counts for more than the 95% quantile plus ten times that quantile's lead over the median.
        """
        if self._transform.transform == "none":
            raise InputError(
                "This forecast has no transform to undo. Fit the levels with, say, "
                'transform="log-diff".'
            )
        draws: Any = self._transform.undo(self._draws)
        if (~np.isfinite(draws)).mean(axis=0).max() > _OVERFLOWING:
            raise SamplingError("Some futures overflow as levels. Use a shorter horizon.")
        draws = draws.clip(max=_LARGEST)
        if self._transform.transform == "diff":
            expected = self._transform.undo(self._mixture.mean()[None])
        else:
            median, high = np.quantile(draws, [0.5, 0.95], axis=0, method="inverted_cdf")
            expected = np.minimum(draws, high + 10 * (high - median))
        levels = copy.copy(self)
        levels._history, levels._transform = self._transform.history(self._history), Transform()
        levels._draws, levels._mixture = draws, SampledMixture(draws, None, None, expected)
        return levels

    def to_frame(self) -> pd.DataFrame:
        """The mean, the median and the 90% interval."""
        bands = self.quantile([0.05, 0.5, 0.95]).set_axis(["5%", "50%", "95%"], axis=1)
        return pd.concat([self.mean, bands], axis=1)

    def plot(self, ax: "Axes | None" = None) -> "Figure":
        """A fan chart after the latest observations."""
        from jaxregimes.forecasting.fan import plot_fan

        return plot_fan(self._history, self.quantile, len(self.index), ax, self._transform)

    def __repr__(self) -> str:
        dates = [label(date, self._history.index) for date in self.index]
        table = self.to_frame().set_axis(dates)
        text = showing((table["95%"] - table["5%"]).min() / 4, table["50%"].abs().max(), 4)
        return table.to_string(float_format=text, max_rows=60)

    def _per_level(
        self, q: Levels, compute: Callable[[float], np.ndarray]
    ) -> pd.Series | pd.DataFrame:
        levels = [check_number("A probability", p, 0, 1) for p in np.ravel(q).tolist()]
        table = pd.DataFrame({level: compute(level) for level in levels}, self.index)
        return table if np.ndim(q) else table.iloc[:, 0]

    def _per_date(self, y: Any) -> np.ndarray:
        y = to_pandas(y)
        y = y.iloc[:, 0] if isinstance(y, pd.DataFrame) and y.shape[1] == 1 else y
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
        return values
