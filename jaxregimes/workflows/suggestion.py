"""`suggest`: a quick look at a series with `Segments`, which has nothing to compile."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from jaxregimes.data.cycles import clock_steps
from jaxregimes.data.exog import as_exog, rows_for
from jaxregimes.data.levels import transformed
from jaxregimes.data.series import as_series, check_fittable
from jaxregimes.models.arma.infinite import InfiniteARMA
from jaxregimes.models.counts.options import SwitchingCounts
from jaxregimes.models.parts.priors import settle
from jaxregimes.models.segments.model import MOST_COLUMNS, Segments
from jaxregimes.models.volatility.latent.options import StochasticVolatility
from jaxregimes.protocol import Model
from jaxregimes.results.checks import statistics
from jaxregimes.results.checks.residuals import are_counts
from jaxregimes.results.checks.table import LEVEL
from jaxregimes.results.fit import Fit
from jaxregimes.runtime.floats import usual_float_errors
from jaxregimes.waves import periods_of
from jaxregimes.workflows.preparation import make_plan, prepare
from jaxregimes.workflows.seasons import on_steps, with_evident_season

_LOOKED_AT = 2000  # the latest dates
_FEWEST = 20  # below which only the exact model is worth a fit
_STRONG = 3.0  # a log Bayes factor
_FEWEST_RETURNS = 200
_SMALL_COUNT = 10  # above this mean, a normal law serves for counts
_WANDERING = 0.1  # a variance of the changes below this share of the series' own


@usual_float_errors
def suggest(y: Any, *, exog: Any = None, transform: str | None = None) -> Model:
    """A model for this series, with its `reasons`. It takes a few seconds at most.

    Args:
        y, exog, transform: As they will be given to `fit`.

    Examples:
        >>> model = rg.suggest(rg.datasets.load("oil_returns"))
        >>> type(model).__name__
        'StochasticVolatility'
    """
    y, exog, *_ = transformed(y, transform, exog)
    series = as_series(y, timed=True)
    check_fittable(series, Segments().min_observations)
    known = series.dropna().to_numpy()
    small_counts = are_counts(known) and known.mean() < _SMALL_COUNT
    few = True  # regressors, so that Segments can take them
    if exog is not None:
        series = _less_regressors(series, frame := as_exog(exog, y))
        few = frame.shape[1] <= MOST_COLUMNS
    series = as_series(series.iloc[-_LOOKED_AT:], timed=True)
    seasonal = with_evident_season(Segments(), series, LEVEL)
    chosen: tuple[Model, list[str]] | None = None
    if exog is None and not seasonal.season:
        chosen = _for_binary(known) or _for_counts(series)
    if chosen is None and len(known) < _FEWEST:
        chosen = (
            Segments(),
            [f"{len(known)} values are too few to choose by, and Segments is exact."],
        )
    if chosen is None and exog is None:
        chosen = _for_returns(series)
    if chosen is None and small_counts and not seasonal.season:
        reason = "These are small counts, which a Poisson rate that only breaks does not explain."
        chosen = SwitchingCounts("infinite", "negative-binomial"), [reason]
    model, reasons = chosen or _for_levels(series, seasonal, exog is None, few)
    settle(model, reasons=tuple(reasons))
    return model


def _for_binary(known: np.ndarray) -> tuple[Model, list[str]] | None:
    if not np.isin(known, (0, 1)).all():
        return None
    return Segments(family="binomial"), ["Every value is 0 or 1."]


def _for_counts(y: pd.Series) -> tuple[Model, list[str]] | None:
    model, known = Segments(family="poisson"), y.dropna().to_numpy()
    if not are_counts(known) or model.caution(known):
        return None
    counts, normal = _look(model, y), _look(Segments(season=False), y)
    if not counts.check().loc[["autocorrelation", "trend"], "passed"].all():
        return None
    if not normal.check().loc["support", "passed"]:
        return model, ["These are small counts, which a normal law would let be negative."]
    if (gain := counts.log_evidence - normal.log_evidence) > 0:
        return model, [
            f"These are counts, and a Poisson law raises the log evidence by {gain:.1f}."
        ]
    return None


def _for_returns(y: pd.Series) -> tuple[Model, list[str]] | None:
    """One lasting change in the variance is a break, and not yet a cluster."""
    values = y.dropna().to_numpy()
    if len(values) < _FEWEST_RETURNS or abs(values.mean()) > 0.25 * values.std():
        return None
    signs = np.sign(values - np.median(values))
    ranks = pd.Series(np.abs(values - np.median(values))).rank().to_numpy()
    if np.abs(statistics.autocorrelations(signs, 5)).max() > max(0.1, 3 / len(values) ** 0.5):
        return None
    if statistics.autocorrelation(ranks).p_value >= LEVEL:
        return None
    fit = _look(Segments(trend=False, season=False), y)
    breaks = fit.summary().loc["segment_breaks", "mean"]
    if breaks < 2.5 and fit.check().loc["volatility_clustering", "passed"]:
        return None
    return StochasticVolatility("t"), [
        "These look like returns: they centre on zero and their signs have no memory.",
        "Their large values come in spells, so the volatility moves all the time.",
    ]


def _for_levels(y: pd.Series, seasonal: Segments, own: bool, few: bool) -> tuple[Model, list[str]]:
    """`own` says that the values are the user's, and not what regressors leave of them."""
    fit, exact, reasons = _look(Segments(season=False), y), Segments(), []
    if seasonal.season:
        other = _look(seasonal, y)
        if (gain := other.log_evidence - fit.log_evidence) > 0:
            fit, exact = other, seasonal
            named = " and ".join(f"{period:g}" for period in periods_of(seasonal.season))
            reasons.append(f"A season of period {named} raises the log evidence by {gain:.1f}.")
    options: dict[str, Any] = {"season": exact.season}
    flat = _look(dataclasses.replace(fit.model, trend=False), y)  # type: ignore[type-var]
    if (gain := fit.log_evidence - flat.log_evidence) > _STRONG:
        options["trend"] = True
        reasons.append(f"A trend raises the log evidence by {gain:.1f}.")
    values = y.dropna().to_numpy()
    model: Model = exact
    if exact.season and len(on_steps(y, clock_steps(y.index))) != len(y):
        reasons.append("Some dates are absent, and only Segments keeps a season in step with them.")
    elif few and (options.get("trend") or _wanders(values)):
        reasons.append(
            "The level moves far. Segments follows it at once, where the ARMA models take minutes."
        )
    else:
        if _has_heavy_tails(fit):
            options["innovations"] = "t"
            reasons.append("It has outliers or heavy tails, which must not become regimes.")
        model = InfiniteARMA(**options)
    reasons = reasons or ["It shows no trend, season or heavy tails, so this is the default model."]
    return model, reasons + (_hints(values) if own else [])


def _has_heavy_tails(fit: Fit) -> bool:
    """Normal errors have a value set aside now and then, so it must also be extreme for them."""
    errors = (fit.y - fit.fitted()).abs()
    sizes = errors.where(errors.index.isin(fit.outliers().index), 0.0) / (errors.median() / 0.6745)
    extreme = statistics.outliers(sizes.to_numpy()).p_value < LEVEL
    return extreme or not fit.check().loc[["outliers", "tails"], "passed"].all()


def _wanders(values: np.ndarray) -> bool:
    return bool(np.diff(values).var() < _WANDERING * values.var())


def _hints(values: np.ndarray) -> list[str]:
    if are_counts(values) and values.mean() < _SMALL_COUNT:
        return ["These are counts. SwitchingCounts keeps them so, given the season as exog."]
    if _wanders(values):
        name = "log-diff" if values.min() > 0 else "diff"
        return [f'If it is its growth that matters, fit that, with transform="{name}".']
    return []


def _look(model: Model, y: pd.Series) -> Fit:
    """With just enough draws for the evidence and the checks."""
    problem = prepare(model, y)
    (posterior,) = make_plan(model, chains=2, draws=16).run([problem], [0])
    return Fit(problem.model, problem.series, posterior)


def _less_regressors(y: pd.Series, exog: pd.DataFrame) -> pd.Series:
    """The first date may lack them, as it does a lagged regressor."""
    table = rows_for(exog, y.index, y.index, tuple(exog), unused=1).to_numpy()
    table, known = table - table.mean(axis=0), y.notna().to_numpy()
    design = np.column_stack([table, np.ones(len(y)), np.linspace(0, 1, len(y))])
    return y - table @ np.linalg.lstsq(design[known], y[known])[0][:-2]
