"""A fit's record as a monitor reads it, and the alarms as a table.

No state is kept between calls. The dates after the first sample are cut into fixed rounds, and a
monitor for each starts a set time before it. So a date has one verdict, however the values came
and whenever the fit was saved, at a cost that the length of the history does not change.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from jaxregimes.data.clock import times_for
from jaxregimes.data.dates import label
from jaxregimes.data.updates.record import Record
from jaxregimes.digits import showing
from jaxregimes.errors import check_number, printable
from jaxregimes.protocol import Hyper, Model
from jaxregimes.results.alarms.baseline import Rows
from jaxregimes.results.alarms.evidence import threshold
from jaxregimes.results.alarms.monitor import Alarm, Importance, Monitor
from jaxregimes.results.summaries.changes import check_min_change
from jaxregimes.waves import periods_of, wave_basis, waves_of

_ROUND = 1500  # dates, and as many again before it, unless a season needs more
_CYCLES = 3
_LEAST_LAGS = 2
_TIED = 0.05  # the share of repeated values that makes a series discrete
_BLUR = 0.4  # of the gap between such values
_FARTHEST = 1e7  # typical steps, beyond which a value is only a mark for a missing one


class _Units(NamedTuple):
    """Those in which a monitor reads a series."""

    centre: float
    step: float
    log_odds: bool

    def level(self, standard: float) -> float:
        value = self.centre + self.step * standard
        return special.expit(value) if self.log_odds else value

    def change(self, change: float, of_level: bool, level: float) -> float:
        """Of the series or its rate, from this level."""
        if not self.log_odds:
            return self.step * change
        share = self.level(level)
        if of_level:
            return self.level(level + change) - share
        return self.step * change * share * (1 - share)


def check_every(every: object) -> float:
    return check_number("The dates between false alarms", every, 2, closed=True)


def find_alarms(
    model: Model,
    hyper: Hyper,
    record: Record,
    first_sample: int,
    seen: int,
    every: object,
    min_change: object,
) -> pd.DataFrame:
    """Those after the first `seen` dates of the record."""
    frame, index = pd.DataFrame(record.series), record.series.index
    each = check_every(every) * frame.shape[1]
    least = (0.0, False) if min_change is None else check_min_change(min_change)
    periods = periods_of(getattr(model, "season", None))
    shares = getattr(model, "family", None) == "binomial"
    reach = max(_ROUND, int(_CYCLES * max(periods, default=0)))
    found: list[tuple[Any, ...]] = []
    for opening in range(seen - (seen - first_sample) % _ROUND, len(frame), _ROUND):
        dates = slice(max(opening - reach, 0), min(opening + _ROUND, len(frame)))
        start, rows = dates.start, frame.iloc[dates]
        times, known, exposures = _known(model, hyper, record, dates, opening - start)
        # Each date has its own, wherever the monitor starts.
        uniforms = np.random.Generator(np.random.Philox(0).advance(start)).random((len(rows), 4))
        for name, y in rows.items():
            standard, units = _standard(y.to_numpy(), exposures, opening - start, uniforms, shares)
            importance = _importance(*least, units, record.memory.transform == "log")
            noises = np.nanmedian(exposures[: opening - start]) / exposures
            lags = max(_LEAST_LAGS, model.lags)
            monitor = Monitor(
                Rows(standard, times, known, noises), lags, threshold(each), each, importance
            )
            found += [
                (*_row(alarm, start, units), name)
                for alarm in monitor.run(uniforms[:, 1])
                if start + alarm.date >= max(opening, seen)
            ]
    found.sort(key=lambda row: row[0])
    table = pd.DataFrame(found, columns=["date", "began", "change", "parameter", "series"])
    table = table.astype({"date": int, "began": int, "change": float, "parameter": str})
    table = table.assign(date=index[table["date"]], began=index[table["began"]])
    return table if record.series.ndim == 2 else table.drop(columns="series")


def in_words(alarms: pd.DataFrame, every: float, index: pd.Index, added: int) -> str:
    rate = f"about one false alarm in {every:,.0f} dates"
    if alarms.empty:
        return f"No alarm in the {added} new observation(s), at {rate}."
    lines = [f"ALARM, at {rate}:"]
    for row in alarms.itertuples():
        whose = f" of {printable(row.series)}" if "series" in alarms else ""
        what = "level" if row.parameter == "level" else "standard deviation"
        size = showing(row.change, row.change, 3)(abs(row.change))
        lines.append(
            f"  {label(row.date, index)}: the {what}{whose} {'rose' if row.change > 0 else 'fell'} "
            f"by about {size}, from {label(row.began, index)}."
        )
    return "\n".join(lines)


def _row(alarm: Alarm, start: int, units: _Units) -> tuple[int, int, float, str]:
    parameter = "level" if alarm.of_level else "sd"
    change = units.change(alarm.change, alarm.of_level, alarm.level)
    return start + alarm.date, start + alarm.began, change, parameter


def _known(
    model: Model, hyper: Hyper, record: Record, dates: slice, earlier: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The times; the columns of the model's season and regressors; and any exposures. Only the
    `earlier` rows set their units."""
    index = record.series.index[dates]
    ticks = times = np.arange(len(index), dtype=float)
    if model.solver is not None:
        clock = times_for(model, index)
        ticks, times = clock / hyper.tick, clock / hyper.step
    waves = wave_basis(waves_of(periods_of(getattr(model, "season", None))), ticks)
    exog = pd.DataFrame(index=index) if record.exog is None else record.exog.iloc[dates]
    exposures = exog[list(model.exposure_names)].to_numpy().prod(axis=1)
    others = exog.drop(columns=list(model.exposure_names)).to_numpy(float)
    spreads = others[:earlier].std(axis=0)
    others = (others - others[:earlier].mean(axis=0)) / np.where(spreads > 0, spreads, 1.0)
    # Lags of the series bring in those of its regressors.
    lagged = [others[np.maximum(np.arange(len(index)) - lag, 0)] for lag in range(1 + _LEAST_LAGS)]
    return times, np.column_stack([waves, *lagged]), np.where(exposures > 0, exposures, np.nan)


def _standard(
    y: np.ndarray, exposures: np.ndarray, earlier: int, uniforms: np.ndarray, shares: bool
) -> tuple[np.ndarray, _Units]:
    """The values, their rates, or the log odds of `shares`, in units of a typical step.

    Tied values would be ranked by what was expected of them, so they are first spread out.
    """
    past = y[:earlier][np.isfinite(y[:earlier])]
    distinct, counts = np.unique(past, return_counts=True)
    if counts.max(initial=1) > max(_TIED * len(past), 2):
        gaps = np.abs(np.diff(past.clip(*np.quantile(past, [0.01, 0.99]))))
        grain = np.diff(distinct).min() if len(distinct) > 1 else 1e-6 * max(abs(past[0]), 1)
        width = max(grain, counts.max() / len(past) * gaps.mean())
        y = y + _BLUR * width * special.ndtri(uniforms[:, 0])
    y = np.log(np.abs((y + 0.5) / (exposures - y + 0.5))) if shares else y / exposures
    past = y[:earlier][np.isfinite(y[:earlier])]
    centre, unit = np.median(past), np.median(np.abs(np.diff(past)))
    standard = (y - centre) / unit
    return np.where(np.abs(standard) < _FARTHEST, standard, np.nan), _Units(centre, unit, shares)


def _importance(least: float, percent: bool, units: _Units, logs: bool) -> Importance:
    def share(change: float, of_level: bool, level: float) -> float:
        change, base = units.change(change, of_level, level), abs(units.level(level))
        if percent and logs:
            change, base = np.expm1(min(change, 700)), 1.0
        needed = least / 100 * base if percent else least
        return abs(change) / needed if needed else np.inf

    return share
