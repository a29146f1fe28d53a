"""What a model's draws say about one series, in the user's units and dates."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxregimes.data.clock import times_for
from jaxregimes.data.cycles import season_in_words
from jaxregimes.data.dates import locate
from jaxregimes.data.exog import as_table
from jaxregimes.data.levels import Transform
from jaxregimes.errors import (
    InputError,
    check_choice,
    check_flag,
    check_integer,
    check_number,
    printable,
)
from jaxregimes.inference.evidence import pool_evidence
from jaxregimes.inference.exact import solution_of
from jaxregimes.inference.gaps import sampled_model
from jaxregimes.inference.posterior import Posterior, average_state_probabilities
from jaxregimes.protocol import (
    CONSTANT,
    Data,
    Model,
    Solution,
    pad_series,
    padded_length,
    with_times,
)
from jaxregimes.results.checks.remarks import remarks
from jaxregimes.results.checks.residuals import (
    LONGEST_EXACT,
    Residuals,
    find_residuals,
)
from jaxregimes.results.checks.table import check_table, in_words
from jaxregimes.results.files import PathLike
from jaxregimes.results.filtered import filtered_recession, filtered_regimes, filtered_segments
from jaxregimes.results.predictive_groups import kept_draws, pooled_places, predictive_groups
from jaxregimes.results.summaries import narrative, relabel, tables
from jaxregimes.results.summaries.change_table import change_table
from jaxregimes.results.summaries.changes import (
    Change,
    Observed,
    break_table,
    by_size,
    find_changes,
    observed,
)
from jaxregimes.results.summaries.described import Described, describe
from jaxregimes.results.summaries.diagnostics import (
    Diagnostics,
    crowding,
    divergences,
    overflow,
    summarise,
)
from jaxregimes.results.summaries.draws import path_quantiles, whole_series
from jaxregimes.results.summaries.moves import Levels
from jaxregimes.results.verdict import reach_verdict
from jaxregimes.runtime.floats import usual_float_errors
from jaxregimes.runtime.lazy import cached_property, lazy

if TYPE_CHECKING:
    import xarray as xr
else:
    xr = lazy("xarray")

MAX_HORIZON = 2000
_MATRIX_DATES = 2000


@usual_float_errors
class Findings:
    """All of a `Fit` that only reads its draws. Figures and reports are made from this.

    A *group* is a regime chain, named for what it drives: "mean" and "variance", or "state".
    """

    def __init__(
        self,
        model: Model,
        series: Any,
        posterior: Posterior,
        exog: pd.DataFrame | None = None,
        levels: pd.Series | None = None,
        blanks: pd.Index | None = None,
    ) -> None:
        """`levels` are what `series` was made from, if updates are to take levels too. `blanks`
        are the dates after it that were given without a value."""
        self.model, self._levels = model, levels
        self._blanks = series.index[:0] if blanks is None else blanks
        self._series, self._posterior, self._exog = series, posterior, exog
        self._data = self._padded(series, exog)
        self._sampled = sampled_model(model, self._data)
        self._owners, self._paths, self._scalars = describe(self._sampled, posterior, self._data)
        self._groups = {name: group for name, group in self._owners.items() if name != CONSTANT}
        self._found: dict[float, list[Change]] = {}  # by their least probability

    @property
    def y(self) -> pd.Series:
        """The series that was fitted."""
        return self._series.copy()

    @property
    def settings(self) -> dict[str, Any]:
        """The method, seed and run length behind the draws."""
        return dict(self._posterior.settings)

    @cached_property
    def idata(self) -> "xr.DataTree":
        """The label-free draws, acceptance rates and data, in ArviZ's schema, with one-step
        `log_likelihood` and `posterior_predictive` for at most 1,000 of the draws."""
        return self._tree(self._per_draw(self._scalars), self._per_draw(self._posterior.statistics))

    def idata_with_paths(self, parameters: Sequence[str] | None = None) -> "xr.DataTree":
        """`idata` on the draws of its `log_likelihood` alone, with each date's value of these
        parameters in the posterior. By default, of all that vary."""
        moving = [name for name in self._path_names if name not in self._scalars]
        places = pooled_places(self._posterior, kept := kept_draws(self._posterior, len(self.y)))
        posterior = self._per_draw(self._scalars).isel(draw=kept).assign_coords(self._time)
        for name in moving if parameters is None else np.ravel(parameters).tolist():
            if check_choice("A parameter that varies", name, moving) in self._owner_of:
                values = self._owner_of[name].subset(places.ravel()).at(name, slice(None))
            else:
                values = self._paths[name][places.ravel()]
            posterior[name] = (("chain", "draw", "time"), values.reshape(*places.shape, -1))
        return self._tree(posterior, self._per_draw(self._posterior.statistics).isel(draw=kept))

    def fitted(self) -> pd.Series:
        """The mean of each known value given the values before it, after the first `model.lags`."""
        return self._dated(self._residuals.fitted, "fitted").dropna(how="all")

    def residuals(self) -> pd.Series:
        """Standardised: the normal quantile of each value's place in its one-step predictive.
        They are independent standard normals if the model is right."""
        return self._dated(self._residuals.standardised, "residual").dropna(how="all")

    def check(self) -> pd.DataFrame:
        """Whether the model suits the series. A row per test of the residuals, with `passed`, its
        `statistic`, and for a failure the `advice` that would mend it."""
        return self._checks.copy()

    def summary(self) -> pd.DataFrame:
        """Label-free scalars: mean, sd, 90% interval, bulk ESS and R-hat."""
        return self._summary.copy()

    @cached_property
    def diagnostics(self) -> Diagnostics:
        """Whether the run `converged`, with its worst `r_hat`, least `ess` and any `messages`."""
        described = Described(self._owners, self._paths, self._scalars)
        found = reach_verdict(
            self._sampled, self._posterior, self._data, described, self._series.index
        )
        messages = found.messages + crowding(self._scalars, self.model.regime_limit)
        messages += overflow(self._posterior.statistics) + divergences(self._posterior.statistics)
        return dataclasses.replace(found, messages=messages)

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
        if self._is_solved and not window:
            columns = dict.fromkeys(self._groups, self._solution.break_probability())
        else:
            columns = {name: g.break_probability(window) for name, g in self._groups.items()}
        return pd.DataFrame(columns, self._series.index)

    def changed_within(self, k: int) -> pd.Series:
        """Per group, the probability that a new regime began in the last `k` observations."""
        k = min(check_integer("k", k, 1), len(self._series))
        if self._is_solved:
            shares = dict.fromkeys(self._groups, self._solution.changed_within(k))
        else:
            shares = {n: g.changes[:, -k:].any(axis=1).mean() for n, g in self._groups.items()}
        return pd.Series(shares, name="probability")

    def outliers(self) -> pd.Series:
        """The isolated values that the model set aside. Only `Segments` sets any aside."""
        marked = self._data.outliers
        return self.y.iloc[[] if marked is None else np.flatnonzero(marked)]

    def breaks(
        self,
        min_probability: float = 0.5,
        *,
        major: bool = False,
        min_change: float | str | None = None,
    ) -> pd.DataFrame:
        """A row per break, or with `major` per major break.

        `date` is the likeliest first observation of the new regime, and `earliest` and `latest`
        bound a 90% interval for it. `change`, between `change_low` and `change_high` with 90%, is
        that of the `parameter` that moved most. `min_change`, in the series' units or as "5%",
        makes those breaks major that are at least so large, and no others.
        """
        threshold = check_number("min_probability", min_probability, 0.01, 1, closed=True)
        check_flag("major", major)
        changes = self._changes(threshold, min_change)
        return break_table([one for one in changes if one.major or not major], self._series.index)

    def paths(
        self,
        quantiles: Sequence[float] = (0.05, 0.15, 0.5, 0.85, 0.95),
        parameters: Sequence[str] | None = None,
    ) -> "xr.Dataset":
        """The posterior quantiles at each date of each parameter, or of those named."""
        levels = [check_number("A quantile", q, 0, 1) for q in np.ravel(quantiles).tolist()]
        variables = {}
        for name in self._path_names if parameters is None else np.ravel(parameters).tolist():
            if check_choice("parameters", name, self._path_names) in self._owner_of:
                variables[name] = (
                    ("time", "quantile"),
                    self._owner_of[name].quantiles(name, levels),
                )
            else:
                variables[name] = (("time", "quantile"), path_quantiles(self._paths[name], levels))
        return xr.Dataset(variables, self._time | {"quantile": levels})

    def missing(self) -> pd.DataFrame:
        """The posterior of each missing value: its mean, sd, median and 90% interval. Of several
        series, the column `series` says whose it is."""
        if self.model.several:
            return tables.cell_table(self._posterior.pooled.filled, self._series)
        dates = self._series.index[
            np.isnan(self._series.to_numpy()).reshape(len(self._series), -1).any(axis=1)
        ]
        states, hyper = self._posterior.pooled, self._posterior.hyper
        if not len(dates):
            filled = np.zeros((1, 0))
        elif self.model.solver is None:
            filled = states.filled
        else:
            rng = np.random.default_rng((self.settings["seed"], len(self._series), 9))
            filled = self.model.solver.fill_gaps(rng, states, self._data, hyper)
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
        self, group: str | None = None, count: int | None = None, *, filtered: bool = False
    ) -> pd.DataFrame:
        """The probability of each regime of `regimes()` at each date, given all the data.

        If `filtered`, it is given the data up to that date, but the parameters of the whole sample.
        A `backtest` also learns those in real time. Columns are (group, regime), or just the regime
        if `group` is given.
        """
        check_flag("filtered", filtered)
        columns = {}
        for name, regimes in self._relabelled(group, count).items():
            shares = regimes.probability
            if filtered and self.model.solver is not None:
                shares = filtered_segments(self._solution, regimes)
            elif filtered:
                chain = list(self._groups).index(name)
                shares = filtered_regimes(self.model, self._posterior, self._data, chain, regimes)
            elif self.model.smooths_states:  # less noisy than counting the sampled paths
                shares = average_state_probabilities(
                    self._sampled, self._posterior, self._data, regimes.chosen, regimes.states
                )
                shares = whole_series(shares.T, int(self._data.n), self.model.lags).T
            columns[name] = pd.DataFrame(shares, self._series.index, range(1, shares.shape[1] + 1))
        table = pd.concat(columns, axis=1, names=["group", "regime"])
        return table if group is None else table[group]

    def recession_probability(self) -> pd.DataFrame:
        """For `SwitchingFactor` and Hamilton's model, that each date is in the lowest regime:
        `smoothed`, given all the data, and `filtered`, given the data up to it but the parameters
        of the whole sample. A `backtest` also learns the parameters in real time."""
        if self.model.recession_parameter is None:
            raise InputError(
                'Only SwitchingFactor and MarkovSwitchingARMA(form="mean") have a recession '
                "regime. For other models, see regime_probability()."
            )
        filtered = filtered_recession(self.model, self._posterior, self._data, self._recessions)
        return pd.DataFrame({"smoothed": self._smoothed_recession, "filtered": filtered})

    def impulse_responses(
        self, horizon: int = 20, count: int | None = None, *, orthogonal: bool = False
    ) -> "xr.DataArray":
        """The effect of a unit shock while each regime lasts, over (`step`, `regime`, `quantile`).

        A VAR's also run over `response` and `shock`. With `orthogonal`, its shocks are of one
        standard deviation, and each series feels only those of the columns before it at once.
        """
        horizon = check_integer("horizon", horizon, 1, MAX_HORIZON)
        if (group := self.model.response_group) is None:
            raise InputError("This model has no one chain of ARMA coefficients to respond with.")
        regimes = self._relabelled(group, count)[group]
        if self.model.several:
            others = [own for name, own in self._owners.items() if name != group]
            found = self.model.responses(tables.with_averages(regimes, others), horizon, orthogonal)
            return tables.vector_response_array(found, self._series.columns)
        if orthogonal:
            raise InputError("orthogonal is for the shocks of several series, so leave it out.")
        constants = self._owners[CONSTANT].parameters if CONSTANT in self._owners else {}
        return tables.response_array(regimes, constants, horizon)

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

    def save(self, path: PathLike) -> None:
        """Write a netCDF file that `load` opens, replacing any file there in one step."""
        from jaxregimes.results import storage

        data = (self._exog, self._levels, self._blanks)
        parts = storage.Parts(self.model, self._series, self._posterior, *data)
        storage.save_fit(path, parts, self._per_draw(self._scalars))

    def __repr__(self) -> str:
        converged = self.diagnostics.converged
        if self.model.recession_parameter is not None:
            constants = {name: own for name, own in self._owners.items() if name == CONSTANT}
            findings = narrative.recessions(self._smoothed_recession, converged)
            findings += narrative.findings(constants, self._series.index)
        elif self.model.lasting_regimes:
            known = (self.outliers().index, self._paths, converged, self._changes(), self._is_log)
            findings = narrative.findings(self._owners, self._series.index, *known)
            findings += season_in_words(self.model, self._series) + self._remarks
        else:
            findings = narrative.estimates(
                self._owners, self._scalars, self._paths["volatility"][:, -1]
            )
        findings = findings if converged else [narrative.UNSETTLED, *findings]
        heading = narrative.title(self.model, self._series, Transform.of(self.settings))
        runs = self._posterior.log_evidence
        evidence = None if runs is None else pool_evidence(runs)
        verdict = narrative.verdict(self.diagnostics, self.settings, evidence)
        heading += "".join(
            f"\n  {printable(reason)}" for reason in self.settings.get("reasons", ())
        )
        return "\n".join([heading, "", *findings, "", *in_words(self._checks), *verdict])

    def _repr_html_(self) -> str:
        details = {
            "Number of regimes": self.regime_counts(),
            "Summary": self._summary,
            "Checks": self._checks,
        }
        return narrative.as_html(repr(self), details)

    def _padded(self, series: Any, exog: pd.DataFrame | None, ahead: Any = None) -> Data:
        """With room for the dates that are `ahead`."""
        horizon = 0 if ahead is None else len(ahead)
        capacity, n = self._posterior.capacity or 0, len(series) - self.model.lags
        table = as_table(exog, self.model.exog_names, len(series) + horizon)
        capacity = capacity if n <= capacity else padded_length(n)
        data = pad_series(series.to_numpy(), self.model.lags, capacity, table)
        if self.model.solver is None:
            return data
        times = times_for(self.model, series.index, ahead)
        return with_times(self.model, data, self._posterior.hyper, times, horizon)

    def _changes(self, threshold: float = 0.5, min_change: object = None) -> list[Change]:
        """The command line keeps its `min_change` in the settings."""
        if threshold not in self._found:
            levels = Levels.of(self._owners, self._paths)
            self._found[threshold] = find_changes(self._groups, levels, threshold, self._observed)
        least = self.settings.get("min_change") if min_change is None else min_change
        found = self._found[threshold]
        return found if least is None else by_size(found, least, self._is_log)

    @property
    def _is_log(self) -> bool:
        return self.settings.get("transform") == "log"

    @cached_property
    def _observed(self) -> Observed | None:
        if self._series.ndim == 2:
            return None
        y, marked = self._series.to_numpy(), self._data.outliers
        exog = np.zeros((len(y), 0)) if self._exog is None else self._exog.to_numpy()[: len(y)]
        outliers = np.zeros(len(y), bool) if marked is None else np.asarray(marked[: len(y)])
        return observed(y, exog, outliers, self._paths.get("season"), self._has_rates)

    @property
    def _has_rates(self) -> bool:
        return self.model.solver is not None and "level" not in self._owner_of

    @cached_property
    def _remarks(self) -> list[str]:
        if self.model.solver is None or self._observed is None:
            return []
        index, dates = self._series.index, [change.found.date for change in self._changes()]
        exog = None if self._exog is None else self._exog[: len(index)]
        major = any(change.major for change in self._changes())
        about = (major, index.isin(self.outliers().index), index, exog, self._has_rates)
        return [printable(line) for line in remarks(self._observed.values, dates, *about)]

    @property
    def _is_solved(self) -> bool:
        """Whether one recursion gives the posterior, with no Monte Carlo error."""
        return self.settings["method"] == "exact" and "effective_draws" not in self.settings

    @property
    def _solution(self) -> Solution:
        """For a model with a solver."""
        solution = solution_of(self.model, self._posterior, self._data)
        self._posterior = dataclasses.replace(self._posterior, solution=solution)
        return solution

    @property
    def _recessions(self) -> np.ndarray:
        """Which of the first group's states is the recession in each draw."""
        group = next(iter(self._groups.values()))
        return group.parameters[str(self.model.recession_parameter)].argmin(axis=1)

    @property
    def _smoothed_recession(self) -> pd.Series:
        paths = next(iter(self._groups.values())).paths
        return pd.Series((paths == self._recessions[:, None]).mean(axis=0), self._series.index)

    @cached_property
    def _residuals(self) -> Residuals:
        exact = self.model.solver is not None and self._data.n <= LONGEST_EXACT
        solution = self._solution if exact else None
        return find_residuals(self.model, self._posterior, self._data, solution)

    @cached_property
    def _checks(self) -> pd.DataFrame:
        columns = list(self._series) if self._series.ndim == 2 else []
        index = self._series.index[self.model.lags :]
        return check_table(self._residuals, self.model, index, columns)

    def _dated(self, values: np.ndarray, name: str) -> Any:
        index = self._series.index[self.model.lags :]
        if self._series.ndim == 2:
            return pd.DataFrame(values, index, self._series.columns, copy=True)
        return pd.Series(values, index, name=name, copy=True)

    def _tree(self, posterior: "xr.Dataset", statistics: "xr.Dataset") -> "xr.DataTree":
        from jaxregimes.results.arviz_tree import arviz_tree

        observed = {"y": (("time", "column")[: self._series.ndim], self.y.to_numpy())}
        return arviz_tree(
            {
                "posterior": posterior,
                "sample_stats": statistics,
                "observed_data": xr.Dataset(observed, self._time),
            }
            | predictive_groups(self.model, self._posterior, self._data, self._series)
        )

    @cached_property
    def _summary(self) -> pd.DataFrame:
        return summarise(
            self._scalars, self.settings["method"], self.settings.get("effective_draws")
        )

    @property
    def _owner_of(self) -> dict[str, Any]:
        return {name: group for group in self._owners.values() for name in group.parameters}

    @property
    def _path_names(self) -> list[str]:
        return [*self._owner_of, *self._paths]

    @property
    def _time(self) -> dict[str, Any]:
        return {"time": self._series.index.rename("time")}

    def _per_draw(self, values: dict[str, np.ndarray]) -> "xr.Dataset":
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
