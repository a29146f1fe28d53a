"""What a failed check means, and the option or model that would mend it."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jaxregimes.data.clock import read_clock
from jaxregimes.data.dates import label
from jaxregimes.data.periods import as_season, echoes, fewest_periods
from jaxregimes.digits import percent
from jaxregimes.results.checks.statistics import Outcome
from jaxregimes.waves import periods_of

_HIGHEST_ORDER, _MOST_NEW_LAGS = 12, 4
_TIES = {
    "constant": (
        "The series is constant but for a few changes, so it has no noise to model.",
        "Its changes are certain, and its forecasts' intervals mean little.",
    ),
    "binary": ("Every value is 0 or 1.", 'Use Segments(family="binomial").'),
    "zeros": (
        "The values are mostly zeros, whose runs pass for regimes.",
        'Fit whether each is zero, with Segments(family="binomial"), and the others on their own.',
    ),
    "rounded": (
        "The values are so coarsely rounded that their runs pass for regimes.",
        "Fit them before rounding, or fit their means over several dates.",
    ),
}

Advice = tuple[str, str]  # the fault and its remedy


def advise(name: str, outcome: Outcome, model: Any, index: pd.Index) -> str:
    """`index` has the residuals' dates. A model is known by the options that it has."""
    fault, remedy = _ADVICE[name](outcome, model, index)
    return f"{fault} {model.remedy(name) or remedy}"


def _autocorrelation(outcome: Outcome, model: Any, _: pd.Index) -> Advice:
    fault, p = "The residuals are correlated with earlier ones.", getattr(model, "p", None)
    if not model.built_in:
        return fault, "Give the law lags, or more of them."
    if _is_of_counts(model):
        return fault, 'Use family="normal", which has AR terms.'
    if p is None:
        return fault, "Use InfiniteARMA(), which has AR and MA terms."
    order = min(outcome.detail + (0 if p == "auto" else p), _HIGHEST_ORDER)
    if p != "auto" and order <= p:
        return fault, 'Try transform="diff", or regressors.'
    if outcome.detail > _MOST_NEW_LAGS:
        other = "InfiniteARMA(), which has MA terms" if model.solver else "more MA terms"
        return fault, f'A few more lags would not mend it. Try transform="diff", or {other}.'
    return fault, f"Use p={order}{_or_regimes(model)}."


def _seasonality(outcome: Outcome, model: Any, index: pd.Index) -> Advice:
    fault = f"The residuals repeat every {outcome.detail:.5g} observations."
    had = periods_of(getattr(model, "season", None))
    season = as_season(fewest_periods([*had, outcome.detail]))
    if not model.built_in:
        return fault, "Give the program that pattern as exog."
    if _is_of_counts(model):
        return fault, f'Give the pattern as the exposure, or use family="normal", season={season}.'
    if not hasattr(model, "season"):
        return fault, f"Use InfiniteARMA(season={season})."
    if had and (echoes(outcome.detail, had, len(index)) or _has_absent_dates(model, index)):
        if outcome.grows:
            return (
                fault,
                f'The pattern grows with the level: use transform="log"{_or_switch(model)}.',
            )
        other = f'season={outcome.detail:g} or season="auto"{_or_switch(model)}'
        if _has_absent_dates(model, index):
            other = 'season="auto", or a span such as "1W"'
        return fault, f"The period may be wrong, or the pattern may change: try {other}."
    if _has_absent_dates(model, index):
        return fault, 'Use season="auto", which reads the dates.'
    return fault, f"Use season={season}."


def _has_absent_dates(model: Any, index: pd.Index) -> bool:
    """Then the rows that the check counts are not the steps that the model does."""
    steps = np.diff(read_clock(index).times)
    return model.solver is not None and bool(np.ptp(steps) > 1e-6 * steps.mean())


def _trend(outcome: Outcome, model: Any, _: pd.Index) -> Advice:
    fault = "The residuals drift, or lean to one side."
    if outcome.detail is not None:
        fault = f"The series {outcome.detail} steadily, and the model has no trend."
    if getattr(model, "trend", None) is False and not _is_of_counts(model):
        return fault, f"Use trend=True{_or_regimes(model)}."
    other = "" if model.solver else ", or use Segments()"
    return fault, f'Fit the changes, with transform="diff" or "log-diff"{other}.'


def _outliers(outcome: Outcome, model: Any, index: pd.Index) -> Advice:
    date = label(index[outcome.detail], index)
    fault = f"The value at {date} is far beyond what the model expected."
    if outcome.p_value == 0 and outcome.detail < len(index) - 1:
        fault = f"The value at {date} is a lone spike, which distorts the forecasts after it."
    if getattr(model, "innovations", None) == "normal":
        return fault, 'Use innovations="t".'
    if getattr(model, "outliers", None) is False:
        return fault, "Use outliers=True."
    if not model.built_in:
        return fault, "Observe a law with heavier tails, such as StudentT."
    if model.solver is not None:
        return fault, "It may begin a break. If it is a mistake, make it NaN."
    return (
        fault,
        "If it is a mistake, make it NaN; or use Segments(), which sets such values aside.",
    )


def _tails(outcome: Outcome, model: Any, _: pd.Index) -> Advice:
    fault = "Large errors are commoner than the model allows."
    errors = getattr(model, "innovations", None)
    if errors == "normal":
        return fault, 'Use innovations="t".'
    if not model.built_in:
        return fault, "Observe a law with heavier tails, such as StudentT."
    if errors is None and model.lasting_regimes:
        return fault, 'Use InfiniteARMA(innovations="t").'
    return fault, 'Use StochasticVolatility("t").'


def _volatility_clustering(outcome: Outcome, model: Any, _: pd.Index) -> Advice:
    fault = "Large errors come in spells."
    if not model.built_in:
        return fault, "Let the law's scale switch, or give it more regimes."
    if not model.lasting_regimes:
        return fault, 'Use StochasticVolatility("t").'
    if getattr(model, "persistence", None) == "cp":
        other = 'persistence="ms"'
    else:
        other = "InfiniteARMA()" if _is_constant(model) else "more regimes"
    other = 'InfiniteARMA(persistence="ms")' if model.solver is not None else other
    return fault, f'For returns, use StochasticVolatility("t"); otherwise {other}.'


def _support(outcome: Outcome, model: Any, _: pd.Index) -> Advice:
    if outcome.detail in _TIES:
        return _TIES[outcome.detail]
    if isinstance(outcome.detail, tuple):
        times = outcome.detail[1]
        return f"Each value is repeated {times} times.", f"Keep one of each, as y[::{times}] does."
    chance = f"the model gives a {percent(outcome.statistic)} chance to"
    if outcome.detail == "counts":
        remedy = 'Use Segments(family="poisson"). For regimes that recur, use SwitchingCounts().'
        return f"These are counts, but {chance} negative ones.", remedy
    if outcome.detail == "overdispersed":
        return f"These are counts, but {chance} negative ones.", (
            'They vary more than Poisson counts: use SwitchingCounts(family="negative-binomial").'
        )
    if isinstance(bound := outcome.detail, int):
        logit = f"log(y / ({bound} - y))"
        return f"The series stays within {bound}, but {chance} more.", f"Fit its log odds, {logit}."
    remedy = 'Use transform="log".' if outcome.detail == "positive" else "Fit its square root."
    return f"The series is never negative, but {chance} negative values.", remedy


def _is_of_counts(model: Any) -> bool:
    return getattr(model, "family", None) in ("poisson", "binomial")


def _or_switch(model: Any) -> str:
    switches = "switching" in (options := vars(model)) and options.get("form") != "mean"
    return ', or name "season" in switching' if switches and not model.several else ""


def _or_regimes(model: Any) -> str:
    return (
        ", or InfiniteARMA() if the level may have shifted"
        if _is_constant(model) and hasattr(model, "p")
        else ""
    )


def _is_constant(model: Any) -> bool:
    """Whether it has no option for regimes or breaks."""
    options = {"regimes", "max_regimes", "breaks", "max_breaks"}
    return model.solver is None and model.lasting_regimes and options.isdisjoint(vars(model))


_ADVICE: dict[str, Callable[[Outcome, Any, pd.Index], Advice]] = {
    "autocorrelation": _autocorrelation,
    "seasonality": _seasonality,
    "trend": _trend,
    "outliers": _outliers,
    "tails": _tails,
    "volatility_clustering": _volatility_clustering,
    "support": _support,
}
NAMES = tuple(_ADVICE)
