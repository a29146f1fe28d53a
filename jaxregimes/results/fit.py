"""`Fit`: the findings for one series, and all that runs the model further or draws them."""

import copy
import dataclasses
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxregimes.data.dates import label
from jaxregimes.data.exog import as_table, exog_ahead
from jaxregimes.data.holidays import open_dates
from jaxregimes.data.levels import Transform
from jaxregimes.data.series import check_fittable
from jaxregimes.data.updates.record import Record
from jaxregimes.errors import (
    ConvergenceWarning,
    InputError,
    SamplingError,
    check_choice,
    check_integer,
)
from jaxregimes.forecasting.forecast import Forecast
from jaxregimes.forecasting.joint import JointForecast, marginal
from jaxregimes.forecasting.scenario import given_values, simulate_scenario
from jaxregimes.inference import exact, smc
from jaxregimes.inference.evidence import evidence_runs, pool_evidence
from jaxregimes.inference.gaps import sampled_model
from jaxregimes.inference.posterior import simulate_futures
from jaxregimes.protocol import Data
from jaxregimes.results.alarms.watching import find_alarms
from jaxregimes.results.display.formats import FORMATS
from jaxregimes.results.display.paper_table import paper_table
from jaxregimes.results.display.shading import known_periods
from jaxregimes.results.files import PathLike
from jaxregimes.results.findings import MAX_HORIZON, Findings
from jaxregimes.results.summaries import relabel
from jaxregimes.runtime.floats import usual_float_errors
from jaxregimes.runtime.progress import progress_bar

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_ROOT_ENTRIES = 20_000  # over a future's dates; each costs 64 kB over all futures


@usual_float_errors
class Fit(Findings):
    """What `fit` and `load` return. `print` it for the findings in words.

    A *group* is a regime chain, named for what it drives: "mean" and "variance", or "state".

    Examples:
        >>> fit = rg.fit(rg.Segments(), rg.datasets.load("nile"))
        >>> fit.update([760, 810]).changed_within(4).round(1).to_dict()
        {'segment': 0.0}
    """

    @property
    def log_evidence(self) -> float:
        """log p(y | its first `model.lags` values). SMC gives it for free; after MCMC, the first
        use estimates it, which can take longer than the fit."""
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
        """A new fit that also takes in later observations, by reweighting and moving the draws,
        or for `Segments` by carrying its recursion on.

        `new` is a number, a list, or a dated series. It may repeat old values but not revise them,
        and NaN marks a gap. `exog` has any regressors' new rows. The prior stays as it was set
        from the first sample.
        After `fit(..., transform=)`, `new` holds levels, as `y` did. By default it runs on
        the fit's own devices.
        """
        record = self._record.extended(new, exog, self.settings.get("holidays"))
        if len(record.series) == len(self._series) and record.blanks.equals(self._blanks):
            last = label(self._series.index[-1], self._series.index)
            raise InputError(f"There is nothing after {last} to add.")
        return self._updated(record, seed, progress, device, dtype)._warn()

    def forecast(
        self,
        h: int = 1,
        exog: Any = None,
        *,
        regimes: int | None = None,
        seed: int | None = None,
        column: str | None = None,
        given: Any = None,
        calendar: Any = None,
    ) -> Any:
        """The predictive distribution of the next `h` observations.

        It averages over the number of regimes, unless `regimes` gives the first group's number.
        `exog` has any regressors' future values, unless the fit was given them. It is a `Forecast`,
        or for several series a `JointForecast`, unless `column` chooses one of them. A program of
        several needs `column`; the same seed gives the same joint futures.

        `given` is a scenario for a VAR: a frame with future values of some series, as they were
        fitted, and NaN where they are free. Daily dates pass over any holidays in `calendar`, which
        is a list of them or one of pandas' calendars.
        """
        horizon = check_integer("The forecast horizon", h, 1, MAX_HORIZON)
        dates, series = open_dates(self._series.index, horizon, calendar), self._series
        if series.ndim == 2:
            most = _MOST_ROOT_ENTRIES // series.shape[1] ** 2
            if self.model.several:
                check_integer("For this many series, the forecast horizon", h, 1, most)
            if column is not None or not self.model.several:
                check_choice("column", column, series.columns)
        elif column is not None:
            raise InputError("This fit is of one series, so leave column out.")
        if given is not None and not self.model.takes_scenarios:
            raise InputError(
                "Only SwitchingVAR can forecast given future values of its series. Another model "
                "can take them as regressors, in exog."
            )
        data = self._data_ahead(dates, exog)
        seed = self.settings["seed"] if seed is None else check_integer("seed", seed, 0)
        name, group = next(iter(self._groups.items()))
        chosen = np.arange(len(group.counts))
        if regimes is not None:
            chosen = chosen[group.counts == relabel.choose_count(name, group, regimes)]
        if given is None:
            futures = simulate_futures(self._sampled, self._posterior, data, horizon, chosen, seed)
        else:
            values = given_values(given, series.columns, dates)
            futures = simulate_scenario(self.model, self._posterior, data, values, chosen, seed)
        if not all(part is None or np.isfinite(part).all() for part in futures[:3]):
            raise SamplingError(f"Some futures overflow within {h} steps. Use a shorter horizon.")
        if series.ndim == 1:
            return Forecast(series, futures, self._transform, dates)
        if column is None:
            return JointForecast(series, futures, self._transform, dates)
        place = series.columns.get_loc(column)
        own = self._transform.column(place)
        return Forecast(series[column], marginal(futures, place), own, dates)

    def alarms(
        self,
        new: Any,
        *,
        every: float = 1000,
        min_change: float | str | None = None,
        exog: Any = None,
    ) -> pd.DataFrame:
        """The alarms that `new` values raise as they arrive, one at a time.

        If nothing changes, there is about one false alarm in `every` dates at most. A row has the
        `date` of an alarm, when its change `began`, and a first estimate of that `change` in the
        `parameter`: the "level" or the "sd". Each change raises one alarm, also if `new` comes in
        pieces, with an `update` after each. `min_change` is the least that matters, in the series'
        units or as "5%". `new` and `exog` are as in `update`.
        """
        record = self._record.extended(new, exog, self.settings.get("holidays"))
        return self._alarms(record, len(self._series), every, min_change)

    def plot_alarms(
        self,
        new: Any,
        *,
        every: float = 1000,
        min_change: float | str | None = None,
        exog: Any = None,
    ) -> "Figure":
        """The `new` values after the latest old ones, with their `alarms`."""
        from jaxregimes.results.alarms.plot import plot_alarms

        record = self._record.extended(new, exog, self.settings.get("holidays"))
        found = self._alarms(record, seen := len(self._series), every, min_change)
        return plot_alarms(record.series, seen, found, self._transform)

    def table(self, format: str = "text") -> str:
        """The estimates as "text", "csv", "markdown" or "latex": each parameter's mean, sd and 90%
        interval in each regime, given the likeliest number of regimes."""
        relabelled, dynamics = self._relabelled(None, None), {}
        if not self.model.lasting_regimes and "sizeable_states" in self._scalars:
            relabelled = {}  # a mixture's states have no meaning one by one
            dynamics = {name: x for name, x in self._scalars.items() if "likelihood" not in name}
        given = (relabelled, self._owners, dynamics, self._series.index)
        return paper_table(*given, check_choice("format", format, FORMATS))

    def plot(
        self,
        horizon: int = 8,
        parameters: Sequence[str] | None = None,
        exog: Any = None,
        *,
        shade: Any = None,
    ) -> "Figure":
        """The series with its breaks and a forecast fan, break probabilities, and parameter paths.

        `horizon=0` leaves the forecast out, as does a lack of future regressors. `parameters`
        chooses the paths; by default, those that changed. `shade` marks known periods, such as
        recessions: pairs of first and last dates, or a dated series that is true in them.
        """
        from jaxregimes.results.display.overview import plot_overview

        periods = known_periods(shade, self._series.index)
        return plot_overview(self, self._possible_forecast(horizon, exog), parameters, periods)

    def plot_same_regime(self, group: str | None = None) -> "Figure":
        """A heat map of `same_regime_matrix`, by default for the last group."""
        from jaxregimes.results.display.plots import plot_heat_map

        group = list(self._groups)[-1] if group is None else group
        return plot_heat_map(self.same_regime_matrix(group), group)

    def report(
        self,
        path: PathLike,
        horizon: int = 8,
        exog: Any = None,
        overwrite: bool = False,
        *,
        shade: Any = None,
    ) -> Path:
        """Write one self-contained page, and give its path.

        If `path` ends in .html that is all. Otherwise it is a folder, which also gets the picture,
        CSVs of the breaks, paths and forecast, and the saved fit. `shade` is as in `plot`.
        """
        from jaxregimes.results.display import report

        report.check_path(Path(path), overwrite)
        periods = known_periods(shade, self._series.index)
        return report.write(self, Path(path), self._possible_forecast(horizon, exog), periods)

    @property
    def _transform(self) -> Transform:
        return Transform.of(self.settings)

    @property
    def _record(self) -> Record:
        timed = self.model.solver is not None
        return Record(self._series, self._exog, self._levels, self._blanks, self._transform, timed)

    def _data_ahead(self, dates: pd.Index, exog: Any) -> Data:
        """With these later dates, and their regressors."""
        rows = exog_ahead(self._exog, exog, self._series.index, dates)
        data = self._padded(self._series, rows, dates)
        if data.exog is not None:
            self.model.check_values(self._series.to_numpy(), np.asarray(data.exog))
        return data

    def _alarms(self, record: Record, seen: int, every: object, least: object) -> pd.DataFrame:
        """Given a record that extends this fit's own, or is it."""
        first = self.settings.get("first_sample", len(self._series))
        least = self.settings.get("min_change") if least is None else least
        return find_alarms(self.model, self._posterior.hyper, record, first, seen, every, least)

    def _updated(
        self,
        record: Record,
        seed: int | None,
        progress: bool | None,
        device: Any = None,
        dtype: Any = None,
    ) -> "Fit":
        """Given a record that extends this fit's own."""
        series, frame = record.series, record.exog
        seed = self.settings["seed"] if seed is None else check_integer("seed", seed, 0)
        if len(series) == len(self._series):  # blank dates teach nothing yet
            same = copy.copy(self)
            same._blanks, same._exog = record.blanks, frame
            same._posterior = dataclasses.replace(self._posterior, settings=self.settings)
            return same
        check_fittable(series, self.model.min_observations)
        if self.model.solver is None:
            table = as_table(frame, self.model.exog_names, len(series))
            self.model.check_values(series.to_numpy(), table)
        data = self._padded(series, frame)
        with (
            self._posterior.placed(device, dtype),
            progress_bar(progress, "Updating", 1) as advance,
        ):
            if self.model.solver is None:
                sampled, seen = sampled_model(self.model, data), int(self._data.n)
                posterior = smc.update_posterior(
                    sampled, self._posterior, seen, data, seed, advance
                )
                lasting = self.settings["method"] == "mcmc" or "unmet_scouts" in self.settings
                if lasting and not self.diagnostics.converged:
                    posterior.settings["updated_from_unconverged"] = True
            else:
                posterior = exact.run_again(self.model, self._posterior, data, seed, advance)
        posterior.settings.setdefault("first_sample", len(self._series))
        if record.memory.transform != "none":
            posterior.settings.update(record.memory._asdict())
        return Fit(self.model, series, posterior, frame, record.levels, record.blanks)

    def _evidence_given(self, first: int) -> tuple[float, float]:
        """log p(y | its `first` values) and its standard error."""

        def runs(n: int) -> np.ndarray:
            data = self._data.first(n)
            if self.model.solver is not None:
                return exact.evidence_runs(self.model, self._posterior, data)
            with progress_bar(None, "Estimating the evidence", smc.GROUPS) as advance:
                return evidence_runs(
                    self._sampled, self._posterior, data, n == self._data.n, advance
                )

        known = self._posterior.log_evidence
        if known is None:
            known = runs(int(self._data.n))
            self._posterior = dataclasses.replace(self._posterior, log_evidence=known)
        whole, error = pool_evidence(known)
        if first == self.model.lags:
            return whole, error
        head, head_error = pool_evidence(runs(first - self.model.lags))
        return whole - head, float(np.hypot(error, head_error))

    def _possible_forecast(self, horizon: int, exog: Any = None) -> Any:
        """Not of a program of several series, and only as far as any regressors are known."""
        horizon = check_integer("horizon", horizon, 0)
        if self._exog is not None and exog is None:
            horizon = min(horizon, len(self._exog) - len(self._series))
        possible = horizon and (self._series.ndim == 1 or self.model.several)
        return self.forecast(horizon, exog) if possible else None

    def _warn(self) -> "Fit":
        for message in self.diagnostics.messages:
            warnings.warn(message, ConvergenceWarning, stacklevel=4)
        return self
