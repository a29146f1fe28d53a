"""`Fit`: a model's posterior for one series, in the user's units and dates."""

import dataclasses
import re
import warnings
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxregimes.data.dates import locate
from jaxregimes.data.exog import as_table, exog_ahead, extend_exog
from jaxregimes.data.extension import extend
from jaxregimes.data.series import check_fittable
from jaxregimes.errors import (
    ConvergenceWarning,
    InputError,
    SamplingError,
    check_choice,
    check_integer,
    check_number,
)
from jaxregimes.forecasting.forecast import Forecast
from jaxregimes.inference import smc
from jaxregimes.inference.evidence import evidence_runs, pool_evidence
from jaxregimes.inference.gaps import sampled_model
from jaxregimes.inference.placement import placed
from jaxregimes.inference.posterior import (
    Posterior,
    average_state_probabilities,
    simulate_futures,
)
from jaxregimes.inference.progress import progress_bar
from jaxregimes.protocol import CONSTANT, Data, Future, Model, pad_series, padded_length
from jaxregimes.results import narrative, relabel, storage, tables
from jaxregimes.results.arviz_tree import arviz_tree
from jaxregimes.results.change_table import change_table
from jaxregimes.results.described import describe
from jaxregimes.results.diagnostics import (
    Diagnostics,
    crowding,
    diagnose,
    divergences,
    overflow,
    summarise,
)
from jaxregimes.results.draws import path_quantiles, whole_series
from jaxregimes.results.files import PathLike

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_HORIZON = 2000
_MATRIX_DATES = 2000


class Fit:
    """What `fit` and `load` return. `print` it for the findings in words.

    A *group* is a regime chain, named for what it drives: "mean" and "variance", or "state".
    """

    def __init__(
        self, model: Model, series: Any, posterior: Posterior, exog: pd.DataFrame | None = None
    ) -> None:
        self.model = model
        self._series, self._posterior, self._exog = series, posterior, exog
        self._data = self._padded(series, exog)
        self._sampled = sampled_model(model, self._data)
        self._owners, self._paths, self._scalars = describe(self._sampled, posterior, self._data)
        self._groups = {name: group for name, group in self._owners.items() if name != CONSTANT}

    @property
    def y(self) -> pd.Series:
        """The series that was fitted."""
        return self._series.copy()

    @property
    def settings(self) -> dict[str, Any]:
        """The method, seed and run length behind the draws."""
        return dict(self._posterior.settings)

    @cached_property
    def idata(self) -> xr.DataTree:
        """The label-free draws, acceptance rates and data, in ArviZ's schema."""
        return arviz_tree(
            {
                "posterior": self._per_draw(self._scalars),
                "sample_stats": self._per_draw(self._posterior.statistics),
                "observed_data": xr.Dataset(
                    {"y": (("time", "column")[: self._series.ndim], self.y.to_numpy())}, self._time
                ),
            }
        )

    def summary(self) -> pd.DataFrame:
        """Label-free scalars: mean, sd, 90% interval, bulk ESS and R-hat."""
        return self._summary.copy()

    @cached_property
    def diagnostics(self) -> Diagnostics:
        runs = self._posterior.log_evidence
        found = diagnose(
            self._summary, self.settings, None if runs is None else pool_evidence(runs)[1]
        )
        messages = found.messages + crowding(self._scalars, self.model.regime_limit)
        messages += overflow(self._posterior.statistics) + divergences(self._posterior.statistics)
        return dataclasses.replace(found, messages=messages)

    @property
    def log_evidence(self) -> float:
        """log p(y | its first `model.lags` values). SMC gives it for free; after MCMC, the first
        use runs the stepping-stone estimator, which takes longer than the fit."""
        return self._evidence_given(self.model.lags)[0]

    @property
    def log_evidence_se(self) -> float:
        """The Monte Carlo standard error of `log_evidence`, from independent runs."""
        return self._evidence_given(self.model.lags)[1]

    def update(
        self,
        new: Any,
        *,
        exog: Any = None,
        seed: int | None = None,
        progress: bool | None = None,
        device: Any = None,
        dtype: Any = None,
    ) -> "Fit":
        """A new fit that also takes in later observations, by reweighting and moving the draws.

        `new` is a number, a list, or a dated series, which may repeat the old dates, and `exog`
        has any regressors' new rows. The prior stays as it was set from the first sample.
        """
        series = extend(self._series, new)
        check_fittable(series, self.model.min_observations)
        seed = self.settings["seed"] if seed is None else check_integer("seed", seed, 0)
        frame = extend_exog(self._exog, exog, self._series.index, series.index)
        data = self._padded(series, frame)
        with placed(device, dtype), progress_bar(progress, "Updating", 1) as advance:
            posterior = smc.update_posterior(
                sampled_model(self.model, data),
                self._posterior,
                int(self._data.n),
                data,
                seed,
                advance,
            )
        posterior.settings.setdefault("first_sample", len(self._series))
        if self.settings["method"] == "mcmc" and not self.diagnostics.converged:
            posterior.settings["updated_from_unconverged"] = True
        return Fit(self.model, series, posterior, frame)._warn()

    def regime_counts(
        self, joint: bool = False, prior: Sequence[float] | None = None
    ) -> pd.DataFrame | pd.Series:
        """The probability of each number of regimes, with a column per group.

        With `joint`, the probability of each combination over the groups, likeliest first. For
        `ReversibleJumpHMM`, `prior` reweights the answer to other prior weights on 1, 2, ...
        """
        counts = pd.DataFrame({name: group.counts for name, group in self._groups.items()})
        weights = np.ones(len(counts))
        if prior is not None:
            weights = tables.count_weights(
                self.model.count_prior, prior, counts.iloc[:, 0].to_numpy()
            )
        most = max(group.active.shape[1] for group in self._groups.values())
        return tables.count_table(counts, weights / weights.sum(), most, joint)

    def configurations(self) -> pd.Series:
        """The joint regime counts, labelled as {1,1,1,2} in the order of the groups."""
        return tables.configurations(self._groups)

    def change_table(self) -> pd.DataFrame:
        """Each parameter's mean (sd) or "no change", in the likeliest configuration."""
        return change_table(self._groups, self._series.index)

    def break_probability(self, window: int = 0) -> pd.DataFrame:
        """Per date and group, the probability that a new regime starts there, or within `window`
        observations either side."""
        window = check_integer("window", window, 0)
        columns = {name: group.break_probability(window) for name, group in self._groups.items()}
        return pd.DataFrame(columns, self._series.index)

    def breaks(self, min_probability: float = 0.5) -> pd.DataFrame:
        """A row per break. `date` is the likeliest first observation of the new regime, and
        `earliest` and `latest` bound a 90% interval for it."""
        threshold = check_number("min_probability", min_probability, 0.01, 1, closed=True)
        return tables.break_table(self._groups, self._series.index, threshold)

    def paths(
        self,
        quantiles: Sequence[float] = (0.05, 0.15, 0.5, 0.85, 0.95),
        parameters: Sequence[str] | None = None,
    ) -> xr.Dataset:
        """The posterior quantiles at each date of each parameter, or of those named."""
        levels = [check_number("A quantile", q, 0, 1) for q in np.ravel(quantiles).tolist()]
        owners = {name: group for group in self._owners.values() for name in group.parameters}
        variables = {}
        for name in self._path_names if parameters is None else np.ravel(parameters).tolist():
            if check_choice("parameters", name, self._path_names) in owners:
                variables[name] = (("time", "quantile"), owners[name].quantiles(name, levels))
            else:
                variables[name] = (("time", "quantile"), path_quantiles(self._paths[name], levels))
        return xr.Dataset(variables, self._time | {"quantile": levels})

    def missing(self) -> pd.DataFrame:
        """The posterior of each missing value: its mean, sd, median and 90% interval."""
        dates = self._series.index[
            np.isnan(self._series.to_numpy()).reshape(len(self._series), -1).any(axis=1)
        ]
        filled = self._posterior.pooled.filled if len(dates) else np.zeros((1, 0))
        return tables.gap_table(filled[:, : len(dates)], dates)

    def regimes(self, group: str | None = None, count: int | None = None) -> pd.DataFrame:
        """Each regime's parameters, given `count` regimes (by default the likeliest number).

        Regimes are numbered in order of appearance. Beside the model's parameters come
        `stay_probability`, `duration` (the average spell, in observations) and `share` (of dates).
        """
        return tables.regime_table(self._relabelled(group, count))

    def transition_matrix(self, group: str | None = None, count: int | None = None) -> pd.DataFrame:
        """Posterior mean probabilities of moving between the regimes of `regimes()`.

        Rows are (group, regime), or just the regime if there is one group. In an infinite model,
        what a row lacks of one is the probability of a new regime.
        """
        return tables.transition_table(self._relabelled(group, count))

    def regime_probability(
        self, group: str | None = None, count: int | None = None
    ) -> pd.DataFrame:
        """The smoothed probability of each regime of `regimes()` at each date.

        Columns are (group, regime), or just the regime if `group` is given.
        """
        columns = {}
        for name, regimes in self._relabelled(group, count).items():
            shares = regimes.probability
            if self.model.smooths_states:  # less noisy than counting the sampled paths
                shares = average_state_probabilities(
                    self._sampled, self._posterior, self._data, regimes.chosen, regimes.states
                )
                shares = whole_series(shares.T, int(self._data.n), self.model.lags).T
            columns[name] = pd.DataFrame(shares, self._series.index, range(1, shares.shape[1] + 1))
        table = pd.concat(columns, axis=1, names=["group", "regime"])
        return table if group is None else table[group]

    def impulse_responses(self, horizon: int = 20, count: int | None = None) -> xr.DataArray:
        """The effect of a unit shock in each mean regime, over (`step`, `regime`, `quantile`)."""
        horizon = check_integer("horizon", horizon, 1, MAX_HORIZON)
        owners = [
            name
            for name, group in self._groups.items()
            if any(re.fullmatch(r"intercept|(ar|ma)\d+", term) for term in group.parameters)
        ]
        if len(owners) != 1 or (
            "long_run_mean" not in self._scalars and "average_long_run_mean" not in self._scalars
        ):
            raise InputError("This model has no one chain of ARMA coefficients to respond with.")
        constants = self._owners[CONSTANT].parameters if CONSTANT in self._owners else {}
        return tables.response_array(
            self._relabelled(owners[0], count)[owners[0]], constants, horizon
        )

    def same_regime(self, first: Any, second: Any) -> pd.Series:
        """Per group, the probability that two dates are in the same regime."""
        dates = np.array([locate(date, self._series.index) for date in (first, second)])
        shared = {name: group.same_regime(dates)[0, 1] for name, group in self._groups.items()}
        return pd.Series(shared, name="probability")

    def same_regime_matrix(self, group: str) -> pd.DataFrame:
        """`same_regime` for all pairs of dates; of 2,000 evenly spaced ones in a longer series."""
        chosen = self._groups[check_choice("group", group, self._groups)]
        total = len(self._series)
        dates = np.linspace(0, total - 1, min(total, _MATRIX_DATES)).round().astype(int)
        index = self._series.index[dates]
        return pd.DataFrame(chosen.same_regime(dates), index, index)

    def forecast(
        self,
        h: int = 1,
        exog: Any = None,
        *,
        regimes: int | None = None,
        seed: int | None = None,
        column: str | None = None,
    ) -> Forecast:
        """The predictive distribution of the next `h` observations.

        It averages over the number of regimes, unless `regimes` gives the first group's number.
        `exog` has any regressors' future values, unless the fit was given them. For a program of
        several series, `column` chooses one; the same seed gives the same joint futures.
        """
        horizon = check_integer("The forecast horizon", h, 1, MAX_HORIZON)
        data = self._padded(
            self._series, exog_ahead(self._exog, exog, self._series.index, horizon), horizon
        )
        if self._series.ndim == 2:
            check_choice("column", column, self._series.columns)
        elif column is not None:
            raise InputError("This fit is of one series, so leave column out.")
        seed = self.settings["seed"] if seed is None else check_integer("seed", seed, 0)
        name, group = next(iter(self._groups.items()))
        chosen = np.arange(len(group.counts))
        if regimes is not None:
            chosen = chosen[group.counts == relabel.choose_count(name, group, regimes)]
        futures = simulate_futures(self._sampled, self._posterior, data, horizon, chosen, seed)
        if not all(np.isfinite(part).all() for part in futures[:3]):
            raise SamplingError(f"Some futures overflow within {h} steps. Use a shorter horizon.")
        if column is None:
            return Forecast(self._series, futures)
        own = (part[..., self._series.columns.get_loc(column)] for part in futures[:3])
        return Forecast(self._series[column], Future(*own, law=futures.law))  # type: ignore[misc]

    def plot(
        self, horizon: int = 8, parameters: Sequence[str] | None = None, exog: Any = None
    ) -> "Figure":
        """The series with its breaks and a forecast fan, break probabilities, and parameter paths.

        `horizon=0` leaves the forecast out, as does a lack of future regressors. `parameters`
        chooses the paths.
        """
        from jaxregimes.results.overview import plot_overview

        return plot_overview(self, self._possible_forecast(horizon, exog), parameters)

    def plot_same_regime(self, group: str | None = None) -> "Figure":
        """A heat map of `same_regime_matrix`, by default for the last group."""
        from jaxregimes.results.plots import plot_heat_map

        group = list(self._groups)[-1] if group is None else group
        return plot_heat_map(self.same_regime_matrix(group), group)

    def save(self, path: PathLike) -> None:
        """Write a netCDF file that `load` opens, replacing any file there in one step."""
        scalars = self._per_draw(self._scalars)
        storage.save_fit(path, self.model, self._series, self._posterior, self._exog, scalars)

    def report(
        self, path: PathLike, horizon: int = 8, exog: Any = None, overwrite: bool = False
    ) -> Path:
        """Write one self-contained page, and give its path.

        If `path` ends in .html that is all. Otherwise it is a folder, which also gets the picture,
        CSVs of the breaks, paths and forecast, and the saved fit.
        """
        from jaxregimes.results import report

        report.check_path(Path(path), overwrite)
        return report.write(self, Path(path), self._possible_forecast(horizon, exog))

    def __repr__(self) -> str:
        if self.model.lasting_regimes:
            findings = narrative.findings(self._owners, self._series.index)
        else:
            findings = narrative.estimates(
                self._groups, self._scalars, self._paths["volatility"][:, -1]
            )
        heading = narrative.title(self.model, self._series)
        runs = self._posterior.log_evidence
        evidence = None if runs is None else pool_evidence(runs)
        verdict = narrative.verdict(self.diagnostics, self.settings, evidence)
        return "\n".join([heading, "", *findings, "", *verdict])

    def _repr_html_(self) -> str:
        details = {"Number of regimes": self.regime_counts(), "Summary": self._summary}
        return narrative.as_html(repr(self), details)

    def _evidence_given(self, first: int) -> tuple[float, float]:
        """log p(y | its `first` values) and its standard error."""

        def runs(n: int) -> np.ndarray:
            data = self._data.first(n)
            with progress_bar(None, "Estimating the evidence", smc.GROUPS) as advance:
                return evidence_runs(self._sampled, self._posterior, data, advance)

        known = self._posterior.log_evidence
        if known is None:
            known = runs(int(self._data.n))
            self._posterior = dataclasses.replace(self._posterior, log_evidence=known)
        whole, error = pool_evidence(known)
        if first == self.model.lags:
            return whole, error
        head, head_error = pool_evidence(runs(first - self.model.lags))
        return whole - head, float(np.hypot(error, head_error))

    def _padded(self, series: Any, exog: pd.DataFrame | None, horizon: int = 0) -> Data:
        capacity, n = self._posterior.capacity or 0, len(series) - self.model.lags
        table = as_table(exog, self.model.exog_names, len(series) + horizon)
        capacity = capacity if n <= capacity else padded_length(n)
        return pad_series(series.to_numpy(), self.model.lags, capacity, table)

    def _possible_forecast(self, horizon: int, exog: Any = None) -> Forecast | None:
        """Of one series, and only as far as any regressors are known."""
        horizon = check_integer("horizon", horizon, 0)
        if self._exog is not None and exog is None:
            horizon = min(horizon, len(self._exog) - len(self._series))
        return self.forecast(horizon, exog) if horizon and self._series.ndim == 1 else None

    def _warn(self) -> "Fit":
        for message in self.diagnostics.messages:
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
        return self

    @cached_property
    def _summary(self) -> pd.DataFrame:
        return summarise(self._scalars, self.settings["method"])

    @property
    def _path_names(self) -> list[str]:
        return [
            *(name for group in self._owners.values() for name in group.parameters),
            *self._paths,
        ]

    @property
    def _time(self) -> dict[str, Any]:
        return {"time": self._series.index.rename("time")}

    def _per_draw(self, values: dict[str, np.ndarray]) -> xr.Dataset:
        chains, draws = self._posterior.shape
        return xr.Dataset(
            {name: (("chain", "draw"), array.copy()) for name, array in values.items()},
            {"chain": np.arange(chains), "draw": np.arange(draws)},
            {"inference_library": "jaxregimes"},
        )

    def _relabelled(self, group: str | None, count: int | None) -> dict[str, relabel.Regimes]:
        names = self._groups if group is None else [check_choice("group", group, self._groups)]
        return {
            name: relabel.relabel(
                self._groups[name], relabel.choose_count(name, self._groups[name], count)
            )
            for name in names
        }
