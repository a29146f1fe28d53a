"""The backtest of several series together."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxregimes.errors import check_choice
from jaxregimes.workflows.backtest.outcome import Backtest

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class JointBacktest(Backtest):
    """Its scores are of all the series that are known on a date. `result[name]` is the `Backtest`
    of one of them."""

    def __getitem__(self, column: str) -> Backtest:
        place = list(self._series).index(check_choice("column", column, self._series))
        prefix = f"series {place} "
        records = {
            name: record
            | {
                field.removeprefix(prefix): own
                for field, own in record.items()
                if field.startswith(prefix)
            }
            for name, record in self._records.items()
        }
        return Backtest(self._series[column], self._first, self.horizons, self.levels, records)

    @cached_property
    def forecasts(self) -> pd.DataFrame:
        """Each series' own rows, under its name."""
        tables = {column: self[column].forecasts for column in self._series}
        return pd.concat(tables, names=["series"]).reset_index("series").reset_index(drop=True)

    def scores(self) -> pd.DataFrame:
        """Per model and horizon. `log_score` is summed over dates, and `energy_score` averaged."""
        rows = {
            (name, horizon): {
                "forecasts": len(self._scored(horizon)),
                "log_score": self._column(name, "log_score", horizon).sum(),
                "energy_score": self._column(name, "energy_score", horizon).mean(),
            }
            for name in self._records
            for horizon in self.horizons
        }
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis(["model", "horizon"])

    def risk(self) -> pd.DataFrame:
        """Each series' own rows, under its name."""
        return pd.concat({column: self[column].risk() for column in self._series}, names=["series"])

    def plot(self, baseline: str | None = None) -> "Figure":
        """The running joint log Bayes factors. Each series' own backtest has the other panels."""
        import matplotlib.pyplot as plt

        from jaxregimes.data.dates import as_timestamps
        from jaxregimes.forecasting.fan import legend_above, plain, tidy

        figure, ax = plt.subplots(figsize=(8, 3.5), layout="constrained")
        for name, factors in self.log_bayes_factors(baseline).items():
            ax.plot(as_timestamps(factors.index), factors.to_numpy(), label=f" {plain(name)}")
        tidy(ax, f"Joint log Bayes factor against {plain(self._baseline(baseline))}")
        legend_above(ax)
        return figure

    def _losses(self, name: str, horizon: int) -> dict[str, np.ndarray]:
        return {
            field: self._column(name, field, horizon) for field in ("log_score", "energy_score")
        }
