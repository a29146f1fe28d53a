"""`Backtest`: out-of-sample forecasts of several models, and how they compare."""

import warnings
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxregimes.data.dates import label
from jaxregimes.errors import ConvergenceWarning, InputError, check_choice, printable
from jaxregimes.forecasting import scores
from jaxregimes.results.display.formats import FORMATS, render
from jaxregimes.runtime.floats import usual_float_errors
from jaxregimes.workflows.backtest.recording import Record
from jaxregimes.workflows.backtest.tails import REJECTED, breaches, rejections

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ASYMMETRIES = (0.05, 0.5, 0.95)


@usual_float_errors
class Backtest:
    """What `backtest` returns. `print` it for the comparison and a recommendation.

    Examples:
        >>> result = rg.backtest({"segments": rg.Segments()}, rg.datasets.load("nile"))
        >>> result.forecasts["actual"].tail(3).tolist()
        [718.0, 714.0, 740.0]
    """

    def __init__(
        self,
        series: pd.Series,
        first_origin: int,
        horizons: tuple[int, ...],
        levels: tuple[float, ...],
        records: dict[str, Record],
    ) -> None:
        self.horizons, self.levels = horizons, levels
        self._series, self._first, self._records = series, first_origin, records

    @cached_property
    def forecasts(self) -> pd.DataFrame:
        """A row per model, origin (the last date seen) and horizon, with outcome and scores."""
        parts = [self._rows(name, horizon) for name in self._records for horizon in self.horizons]
        return pd.concat(parts, ignore_index=True)

    def scores(self) -> pd.DataFrame:
        """Per model and horizon. `log_score` is summed over dates, and other scores averaged."""
        rows = {}
        for (name, horizon), part in self.forecasts.groupby(["model", "horizon"], sort=False):
            rows[name, horizon] = {
                "forecasts": len(part),
                "log_score": scores.log_predictive_likelihood(part["log_score"]),
                "apd": scores.average_predictive_density(part["log_score"]),
                "msfe": scores.msfe(part["mean"], part["actual"]),
                "rmsfe": scores.rmsfe(part["mean"], part["actual"]),
                "msfe_of_median": scores.msfe(part["median"], part["actual"]),
                "crps": part["crps"].mean(),
                **{
                    f"acps_{c:g}": scores.acps(
                        self._quantiles(name, horizon), part["actual"], c
                    ).mean()
                    for c in _ASYMMETRIES
                },
                # Every horizon-th forecast, since overlapping ones are not independent.
                "pit_p_value": scores.pit_test(part["pit"][::horizon]).p_value,
            }
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis(["model", "horizon"])

    def risk(self) -> pd.DataFrame:
        """Per model, horizon and level: the VaR's hit rate and its tests, the test of the expected
        shortfall, and Taylor's score.

        Where that score is undefined it is missing, and `note` says why.
        """
        rows = {}
        for (name, horizon), part in self.forecasts.groupby(["model", "horizon"], sort=False):
            for level in self.levels:
                var, es = part[f"value_at_risk_{level:g}"], part[f"expected_shortfall_{level:g}"]
                hits = breaches(part, level)
                apart = (column[::horizon] for column in (part["actual"], var, es))
                try:
                    taylor, note = scores.taylor_score(part["actual"], var, es, level).mean(), ""
                except InputError as reason:
                    taylor, note = np.nan, str(reason)
                rows[name, horizon, level] = {
                    "hit_rate": hits.mean(),
                    "kupiec_p_value": scores.kupiec_test(hits[::horizon], level).p_value,
                    "christoffersen_p_value": scores.christoffersen_test(
                        hits[::horizon], level
                    ).p_value,
                    "taylor_score": taylor,
                    "shortfall_p_value": scores.shortfall_test(*apart).p_value,
                    "note": note,
                }
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis(
            ["model", "horizon", "level"]
        )

    def monte_carlo_error(self) -> pd.Series:
        """Each model's standard error of the summed one-step log score, between groups."""
        totals = {
            name: record["group_log_scores"].sum(axis=0) for name, record in self._records.items()
        }
        return pd.Series(
            {name: total.std(ddof=1) / np.sqrt(len(total)) for name, total in totals.items()}
        )

    def table(self, format: str = "text", baseline: str | None = None) -> str:
        """The main scores as "text", "csv", "markdown" or "latex".

        * and ** mark a difference from the baseline, by default the first model, at the 10% and 5%
        levels of the Amisano-Giacomini test. A horizon with too few forecasts has none, which the
        text says below the table.
        """
        baseline, rows = self._baseline(baseline), []
        for horizon in self.horizons:
            reference = self._losses(baseline, horizon)
            for name in self._records:
                row = {"horizon": str(horizon), "model": name}
                for score, values in self._losses(name, horizon).items():
                    p_value = self._p_value(values, reference[score], horizon)
                    figure = (
                        f"{values.sum():.2f}" if score == "log_score" else f"{values.mean():.4g}"
                    )
                    row[score] = figure + ("**" if p_value < 0.05 else "*" if p_value < 0.1 else "")
                rows.append(row)
        table = render(pd.DataFrame(rows), check_choice("format", format, FORMATS))
        notes = [
            f"No stars at horizon {horizon}: the test needs {scores.fewest_forecasts(horizon)} "
            f"forecasts, and there are {len(self._scored(horizon))}."
            for horizon in self.horizons
            if len(self._records) > 1 and not self._is_testable(horizon)
        ]
        return "\n".join([table, *notes]) if format == "text" else table

    def log_bayes_factors(self, baseline: str | None = None) -> pd.DataFrame:
        """Each model's running log score less the baseline's, at the shortest horizon."""
        logs = {name: self._losses(name, self.horizons[0])["log_score"] for name in self._records}
        reference = logs[self._baseline(baseline)]
        factors = {
            name: scores.cumulative_log_bayes_factor(values, reference)
            for name, values in logs.items()
        }
        return pd.DataFrame(factors, self._outcomes(self.horizons[0]).dropna(how="all").index)

    def filtered_break_probability(self, recent: bool = False) -> pd.DataFrame:
        """In real time: that a regime began on each origin, or with `recent` on one of the last
        eight dates, given the data up to it. `Fit.break_probability` uses the whole sample."""
        columns = {key: shares[:, int(bool(recent))] for key, shares in self._filtered().items()}
        return pd.DataFrame(columns, self._origins).rename_axis(columns=["model", "group"])

    def regime_probability(self) -> pd.DataFrame:
        """In real time: that each origin is in each regime. They are numbered as in a fit of the
        first sample, in order of appearance, and any new ones follow. A refit numbers them afresh.
        """
        self._filtered()
        columns = {
            (name, field.removeprefix("regimes "), number): column
            for name, record in self._records.items()
            for field, shares in record.items()
            if field.startswith("regimes ")
            for number, column in enumerate(shares.T, 1)
        }
        if not columns:
            raise InputError(
                "No regimes were numbered. Segments has none that recur: see "
                "filtered_break_probability(). If a checkpoint of version 0.2 was resumed, delete "
                "it and run again."
            )
        return pd.DataFrame(columns, self._origins).rename_axis(
            columns=["model", "group", "regime"]
        )

    def filtered_regime_probability(self) -> pd.DataFrame:
        """`regime_probability` by rank and not by number, counting from the lowest variance (or if
        that is constant, the lowest mean) among the regimes seen so far."""
        columns = {
            (*key, rank): column
            for key, shares in self._filtered().items()
            for rank, column in enumerate(shares[:, 2:].T, 1)
        }
        names = pd.MultiIndex.from_tuples(columns, names=["model", "group", "rank"])  # if any
        return pd.DataFrame(columns, self._origins, names)

    def plot(self, baseline: str | None = None) -> "Figure":
        """Log Bayes factors, PIT histograms, CRPS integrands, and the VaR with its breaches, at the
        shortest horizon. The VaR is at the highest level, unless another's coverage is rejected."""
        from jaxregimes.workflows.backtest.plots import plot_backtest

        horizon, baseline = self.horizons[0], self._baseline(baseline)
        quantiles = {name: self._quantiles(name, horizon) for name in self._records}
        rows = self.forecasts[self.forecasts["horizon"] == horizon]
        p_values = self.risk().xs(horizon, level="horizon")["kupiec_p_value"]
        level = p_values.idxmin()[-1] if p_values.min() < REJECTED else self.levels[-1]
        return plot_backtest(rows, quantiles, self.log_bayes_factors(baseline), baseline, level)

    def __repr__(self) -> str:
        index, horizon = self._series.index, self.horizons[0]
        lines = [
            f"Forecasts of {label(index[self._first], index)} to {label(index[-1], index)}",
            "",
            self.table(),
        ]
        logs = {name: self._losses(name, horizon)["log_score"] for name in self._records}
        best, *others = sorted(logs, key=lambda name: -logs[name].sum())
        if others:
            baseline = printable(self._baseline(None))
            lines.append(f"* and **: differs from {baseline} at the 10% and 5% levels.")
        if failures := rejections(self.risk().xs(horizon, level="horizon")):
            lines += ["", f"At horizon {horizon}, the lower tails fail these tests:", *failures]
        if others:
            gap = (logs[best] - logs[others[0]]).sum()
            error = np.hypot(*self.monte_carlo_error()[[best, others[0]]])
            p_value = self._p_value(logs[best], logs[others[0]], horizon)
            test = f"p = {p_value:.3f}" if self._is_testable(horizon) else "too few to test"
            advice = (
                f"Use {printable(best)}."
                if p_value < 0.05 and gap > 2 * error
                else "That is too close to call."
            )
            lines += [
                "",
                f"At horizon {horizon}, {printable(best)} leads {printable(others[0])} by "
                f"{gap:.1f} in log score ({test}; Monte Carlo error {error:.1f}).",
                advice,
            ]
        return "\n".join(lines)

    def _warn(self) -> "Backtest":
        # A sum of n log scores varies by about root n by chance; our error should be far less.
        limit = max(1.0, 0.2 * np.sqrt(len(self._origins)))
        for name, error in self.monte_carlo_error()[lambda errors: errors > limit].items():
            message = (
                f"{name!r} has a Monte Carlo error of {error:.1f} in log score: raise particles."
            )
            warnings.warn(message, ConvergenceWarning, stacklevel=4)
        return self

    @property
    def _origins(self) -> pd.Index:
        return self._series.index[self._first - 1 : -1].rename("origin")

    def _is_testable(self, horizon: int) -> bool:
        return len(self._scored(horizon)) >= scores.fewest_forecasts(horizon)

    def _p_value(self, first: np.ndarray, second: np.ndarray, horizon: int) -> float:
        if not self._is_testable(horizon):
            return 1.0
        return scores.amisano_giacomini(first, second, horizon).p_value

    def _baseline(self, name: str | None) -> str:
        return (
            next(iter(self._records))
            if name is None
            else check_choice("baseline", name, self._records)
        )

    def _outcomes(self, horizon: int) -> pd.Series:
        return self._series.iloc[self._first + horizon - 1 :]

    def _scored(self, horizon: int) -> np.ndarray:
        """The origins whose outcome at this horizon is known."""
        return np.flatnonzero(pd.DataFrame(self._outcomes(horizon)).notna().any(axis=1))

    def _column(self, name: str, field: str, horizon: int) -> np.ndarray:
        return self._records[name][field][self._scored(horizon), self.horizons.index(horizon)]

    def _quantiles(self, name: str, horizon: int) -> np.ndarray:
        return self._column(name, "quantiles", horizon)

    def _rows(self, name: str, horizon: int) -> pd.DataFrame:
        outcomes = self._outcomes(horizon).dropna()
        columns = {
            "model": name,
            "origin": self._origins[self._scored(horizon)],
            "horizon": horizon,
            "date": outcomes.index,
            "actual": outcomes.to_numpy(),
            **{field: self._column(name, field, horizon) for field in ("mean", "log_score", "pit")},
            "median": np.median(self._quantiles(name, horizon), axis=1),
            "crps": scores.crps(self._quantiles(name, horizon), outcomes),
        }
        for field in ("value_at_risk", "expected_shortfall"):
            columns |= {
                f"{field}_{level:g}": self._column(name, field, horizon)[:, i]
                for i, level in enumerate(self.levels)
            }
        return pd.DataFrame(columns)

    def _losses(self, name: str, horizon: int) -> dict[str, np.ndarray]:
        part = self.forecasts[
            (self.forecasts["model"] == name) & (self.forecasts["horizon"] == horizon)
        ]
        logs, errors = part["log_score"].to_numpy(), (part["actual"] - part["mean"]).to_numpy()
        return {
            "log_score": logs,
            "apd": np.exp(logs),
            "msfe": errors**2,
            "crps": part["crps"].to_numpy(),
        }

    def _filtered(self) -> dict[tuple[str, str], np.ndarray]:
        found = {
            (name, field.removeprefix("filtered ")): shares
            for name, record in self._records.items()
            for field, shares in record.items()
            if field.startswith("filtered ")
        }
        if not found:
            raise InputError("None of these models has lasting regimes to filter.")
        return found
