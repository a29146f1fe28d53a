"""Tests of one series' residuals, which are independent standard normals if the model is right."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxregimes.data.periods import strongest_pattern
from jaxregimes.protocol import Model, Values
from jaxregimes.results.checks.residuals import Residuals, are_counts
from jaxregimes.runtime.lazy import lazy

special = lazy("scipy.special")

FEWEST = 12  # residuals, below which no test is made
_LAGS, _BLOCKS = 10, 10
_CLIP = 4.0  # so that one outlier fails only the tests that are meant for it
_SPIKE, _QUIET, _WIDER = 6.0, 1.5, 2.0
_BEFORE, _AFTER = 25, 5
_RECENT, _TOLERABLE = 10, 0.05
_MOSTLY, _TIED, _PERSISTENT = 0.4, 0.4, 0.6


class Outcome(NamedTuple):
    statistic: float
    p_value: float  # zero where a rule, and not a test, has found a fault
    detail: Any = None  # for the advice
    grows: bool = False  # whether the series' swings grow with its level, as logs would mend


def run_tests(found: Residuals, calendar: Sequence[float], model: Model) -> dict[str, Outcome]:
    """What was set aside counts as missing."""
    z = np.where(found.set_aside, np.nan, found.standardised)
    tamed = np.clip(z, -_CLIP, _CLIP)
    drifts = [trend(tamed), *([drift(found.y)] if _is_trendless(model) else [])]
    worst = min(drifts, key=lambda outcome: outcome.p_value)
    # A volatility model is meant to widen its forecasts after any large move.
    spike = spikes(found) if model.lasting_regimes else None
    return {
        "autocorrelation": autocorrelation(tamed),
        "seasonality": seasonality(tamed, calendar)._replace(grows=_grows(found.y + 0 * z)),
        "trend": worst._replace(p_value=len(drifts) * worst.p_value),
        "outliers": spike or outliers(z),
        "tails": tails(z),
        "volatility_clustering": autocorrelation(np.abs(tamed)),
        "support": ties(found) or support(found),
    }


def autocorrelations(z: Values, lags: int) -> Values:
    centred = np.nan_to_num(z - np.nanmean(z))
    products = np.array([centred[lag:] @ centred[: len(z) - lag] for lag in range(lags + 1)])
    return products[1:] / max(products[0], 1e-300)


def autocorrelation(z: Values) -> Outcome:
    """Ljung and Box's statistic. The detail is the order of an autoregression that would do."""
    n = int(np.isfinite(z).sum())
    found = autocorrelations(z, lags := min(_LAGS, n // 5))
    statistic = n * (n + 2) * (found**2 / (n - 1 - np.arange(lags))).sum()
    return Outcome(statistic, special.chdtrc(lags, statistic), _order(found, n))


def seasonality(z: Values, calendar: Sequence[float]) -> Outcome:
    if (pattern := strongest_pattern(z, calendar)) is None:
        return Outcome(0.0, 1.0)
    return Outcome(pattern.statistic, math.exp(min(pattern.log_p_value, 0.0)), pattern.period)


def trend(z: Values) -> Outcome:
    """Wald's statistic for a line through the residuals, allowing for their autocorrelation."""
    dates = np.flatnonzero(np.isfinite(z))
    line = np.polynomial.Polynomial.fit(dates, z[dates], 1)(dates)
    rest = z[dates] - line
    memory = np.clip(autocorrelations(rest, 1)[0], 0.0, 0.97)
    variance = max(rest @ rest / (len(dates) - 2), 1e-12) * (1 + memory) / (1 - memory)
    statistic = line @ line / variance
    return Outcome(statistic, special.fdtrc(2, len(dates) - 2, statistic / 2))


def drift(y: Values) -> Outcome:
    """Whether the series itself moves one way, which an AR term near one hides from the residuals.

    This is a squared t statistic for the steps between the means of its tenths. One break leaves it
    small, and the variance is raised by half, as a random walk's steps between means need.
    """
    steps = np.diff([part.mean() for part in np.array_split(y[np.isfinite(y)], _BLOCKS)])
    variance = 1.5 * steps.var(ddof=1) + 1e-12 * np.nanvar(y)
    statistic = len(steps) * steps.mean() ** 2 / max(variance, 1e-300)
    way = "rises" if steps.mean() > 0 else "falls"
    return Outcome(statistic, special.fdtrc(1, len(steps) - 1, statistic), way)


def outliers(z: Values) -> Outcome:
    """The largest residual, by Bonferroni's bound. The detail is its place."""
    place = int(np.nanargmax(np.abs(z)))
    return Outcome(abs(z[place]), 2 * np.isfinite(z).sum() * special.ndtr(-abs(z[place])), place)


def spikes(found: Residuals) -> Outcome | None:
    """A lone spike can pass for the start of a wilder regime, and so leave no large residual.

    That is a fault if the model widened its next forecast while the series went on as before,
    more often than the series did turn wild. The statistic is in units of the earlier errors.
    """
    places = np.flatnonzero(np.isfinite(found.y) & ~found.set_aside)
    y, signed = found.y[places], (found.y - found.fitted)[places]
    errors = np.abs(signed)
    if len(errors) < _BEFORE + 3:
        return None
    windows = np.lib.stride_tricks.sliding_window_view(errors, _BEFORE)
    usual = np.quantile(windows, 0.75, axis=1)[np.maximum(np.arange(len(errors)) - _BEFORE, 0)]
    usual = np.maximum(usual / 1.15, 1e-9 * errors.max())  # an sd, if they are normal
    lone, lasting = [], 0
    for i in (1 + np.flatnonzero((errors > _SPIKE * usual)[1:-2])).tolist():
        if (errors[max(i - _AFTER, 0) : i] > _SPIKE * usual[i]).any():
            continue  # an echo, or the same wild spell
        # The first error after a spike may be its echo through the AR terms.
        if np.median(errors[i + 2 : i + 2 + _AFTER]) > max(_QUIET * usual[i], errors[i] / _SPIKE):
            lasting += 1
            continue
        heights = np.sign(signed[i]) * (y[i] - y[[max(i - 2, 0), i - 1, i + 1, i + 2]])
        if heights.min() < errors[i] / 3:
            continue  # a shift in level, from which the series did not come back
        near = places[[*range(max(i - _AFTER, 0), i), i + 1]]
        *before, after = np.subtract(*np.quantile(found.replicates[:, near], [0.9, 0.1], axis=0))
        if after > _WIDER * np.median(before):
            lone.append(Outcome(errors[i] / usual[i], 0.0, int(places[i])))
    return max(lone) if len(lone) > lasting and not are_counts(found.replicates) else None


def tails(z: Values) -> Outcome:
    """The excess kurtosis, against heavier tails only (Anscombe and Glynn 1983)."""
    z = z[np.isfinite(z)] - np.nanmean(z)
    n, kurtosis = len(z), np.mean(z**4) / max(np.mean(z**2) ** 2, 1e-300)
    variance = 24 * n * (n - 2) * (n - 3) / ((n + 1) ** 2 * (n + 3) * (n + 5))
    excess = max((kurtosis - 3 * (n - 1) / (n + 1)) / math.sqrt(variance), 0.0)
    skew = 6 * (n * n - 5 * n + 2) / ((n + 7) * (n + 9))
    skew *= math.sqrt(6 * (n + 3) * (n + 5) / (n * (n - 2) * (n - 3)))
    a = 6 + 8 / skew * (2 / skew + math.sqrt(1 + 4 / skew**2))
    root = ((1 - 2 / a) / (1 + excess * math.sqrt(2 / (a - 4)))) ** (1 / 3)
    return Outcome(kurtosis - 3, special.ndtr((root - 1 + 2 / (9 * a)) / math.sqrt(2 / (9 * a))))


def ties(found: Residuals) -> Outcome | None:
    """A continuous law takes a run of equal values for a very quiet regime. The statistic is the
    share of values that repeat the one before, and the detail names the kind of series."""
    y = found.y[np.isfinite(found.y)]
    if are_counts(found.replicates):
        return None
    moves, (values, counts) = np.flatnonzero(np.diff(y)), np.unique(y, return_counts=True)
    share = 1 - len(moves) / (len(y) - 1)
    kind: Any = None
    if len(moves) <= max(2, len(y) / 50) and share > 0.8:
        kind = "constant"
    elif len(moves) > 5 and (repeats := int(np.gcd.reduce(np.diff(moves)))) > 1:
        kind = ("repeats", repeats)
    elif np.isin(values, (0, 1)).all():
        kind = "binary"
    elif counts.max() > _MOSTLY * len(y) and values[counts.argmax()] == 0 and not are_counts(y):
        kind = "zeros"
    elif share > _TIED and (autocorrelations(y, 1)[0] > _PERSISTENT or not are_counts(y)):
        kind = "rounded"
    return kind and Outcome(share, 0.0, kind)


def support(found: Residuals) -> Outcome:
    """The chance that the model gives to values beyond a bound that the series keeps to.

    The p-value is that of never crossing it. Counts are known to have their bound, so for them a
    sizeable chance on the latest dates is enough. The detail names the kind of series.
    """
    known = np.isfinite(found.y) & ~found.set_aside
    y, replicates = found.y[known], found.replicates[:, known]
    if y.min() < 0:
        return Outcome(0.0, 1.0)
    chances, kind = (replicates < 0).mean(axis=0), "positive" if y.min() > 0 else "unsigned"
    if are_counts(y):
        # Steps between the roots of Poisson counts have a variance of at most about a half.
        kind = "counts" if np.diff(np.sqrt(y + 3 / 8)).var() < 1 else "overdispersed"
        if (latest := chances[-_RECENT:].mean()) > _TOLERABLE:
            return Outcome(latest, 0.0, kind)
    for bound in (1, 100):  # shares and percentages, if they come near it
        over = (replicates > bound).mean(axis=0)
        if 0.95 * bound <= y.max() <= bound and over.sum() > chances.sum():
            chances, kind = over, bound  # type: ignore[assignment]
    return Outcome(chances.mean(), math.exp(-chances.sum()), kind)


def _grows(y: Values) -> bool:
    parts = np.array_split(y := y[np.isfinite(y)], min(_BLOCKS, len(y) // 6))
    levels, swings = np.array([(part.mean(), np.diff(part).std()) for part in parts]).T
    if y.min() <= 0 or swings.min() <= 0 or levels.max() < 1.2 * levels.min():
        return False
    return bool(np.polyfit(np.log(levels), np.log(swings), 1)[0] > 0.5)


def _is_trendless(model: Model) -> bool:
    """Whether it has no term that could drift. A rate of counts drifts by steps."""
    counts = getattr(model, "family", None) in ("poisson", "binomial", "negative-binomial")
    return model.built_in and not (getattr(model, "trend", False) or model.exog_names or counts)


def _order(correlations: Values, n: int) -> int:
    """By Akaike's criterion on the Yule-Walker fits."""
    whole, scores = np.append(1.0, correlations), []
    for order in range(1, len(whole)):
        matrix = whole[np.abs(np.subtract.outer(np.arange(order), np.arange(order)))]
        explained = whole[1 : order + 1] @ np.linalg.lstsq(matrix, whole[1 : order + 1])[0]
        scores.append(n * math.log(max(1 - explained, 1e-12)) + 2 * order)
    return 1 + int(np.argmin(scores))
