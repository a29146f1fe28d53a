"""What a failed check means, and the option or model that would mend it."""

from collections.abc import Callable
from typing import Any

import pandas as pd

from jaxregimes.data.dates import label
from jaxregimes.data.periods import as_season, echoes, fewest_periods
from jaxregimes.results.checks.statistics import Outcome
from jaxregimes.waves import periods_of

_HIGHEST_ORDER = 12
_SWITCHING = ("infinite-arma", "ms-arma", "cp-arma")


def advise(name: str, outcome: Outcome, model: Any, index: pd.Index) -> str:
    """`index` has the residuals' dates. A model is known by the options that it has."""
    return _ADVICE[name](outcome, model, index)


def _autocorrelation(outcome: Outcome, model: Any, _: pd.Index) -> str:
    fault, p = "The residuals are correlated with earlier ones.", getattr(model, "p", None)
    if not model.built_in:
        return f"{fault} Give the law lags, or more of them."
    if _is_poisson(model):
        return f'{fault} Use family="normal", which has AR terms.'
    if p is None:
        return f"{fault} Use InfiniteARMA(), which has AR and MA terms."
    order = min(outcome.detail + (0 if p == "auto" else p), _HIGHEST_ORDER)
    if p != "auto" and order <= p:
        return f'{fault} Try transform="diff", or regressors.'
    return f"{fault} Use p={order}{_or_regimes(model)}."


def _seasonality(outcome: Outcome, model: Any, index: pd.Index) -> str:
    fault = f"The residuals repeat every {outcome.detail:g} observations."
    had = periods_of(getattr(model, "season", None))
    season = as_season(fewest_periods([*had, outcome.detail]))
    if not model.built_in:
        return f"{fault} Give the program that pattern as exog."
    if _is_poisson(model):
        return f'{fault} Give the pattern as the exposure, or use family="normal", season={season}.'
    if not hasattr(model, "season"):
        return f"{fault} Use InfiniteARMA(season={season})."
    if echoes(outcome.detail, had, len(index)):
        return f'{fault} The pattern may grow or change: try transform="log"{_or_switch(model)}.'
    return f"{fault} Use season={season}."


def _trend(outcome: Outcome, model: Any, _: pd.Index) -> str:
    fault = "The residuals drift, or lean to one side."
    if outcome.detail is not None:
        fault = f"The series {outcome.detail} steadily, and the model has no trend."
    if getattr(model, "trend", None) is False and not _is_poisson(model):
        return f"{fault} Use trend=True{_or_regimes(model)}."
    return f'{fault} Fit the changes, with transform="diff" or "log-diff", or use Segments().'


def _outliers(outcome: Outcome, model: Any, index: pd.Index) -> str:
    date = label(index[outcome.detail], index)
    fault = f"The value at {date} is far beyond what the model expected."
    if outcome.p_value == 0 and outcome.detail < len(index) - 1:
        fault = f"The value at {date} is a lone spike, which distorts the forecasts after it."
    if getattr(model, "innovations", None) == "normal":
        return f'{fault} Use innovations="t".'
    if getattr(model, "outliers", None) is False:
        return f"{fault} Use outliers=True."
    if not model.built_in:
        return f"{fault} Observe a law with heavier tails, such as StudentT."
    if model.solver is not None:
        return f"{fault} It may begin a break. If it is a mistake, make it NaN."
    return (
        f"{fault} If it is a mistake, make it NaN; or use Segments(), which sets such values aside."
    )


def _tails(outcome: Outcome, model: Any, _: pd.Index) -> str:
    fault, errors = (
        "Large errors are commoner than the model allows.",
        getattr(model, "innovations", None),
    )
    if errors == "normal":
        return f'{fault} Use innovations="t".'
    if not model.built_in:
        return f"{fault} Observe a law with heavier tails, such as StudentT."
    if errors is None and model.lasting_regimes:
        return f'{fault} Use InfiniteARMA(innovations="t").'
    return f"{fault} Use {_richer_volatility(model)}."


def _volatility_clustering(outcome: Outcome, model: Any, _: pd.Index) -> str:
    fault = "Large errors come in spells."
    if not model.built_in:
        return f"{fault} Let the law's scale switch, or give it more regimes."
    if not model.lasting_regimes:
        return f"{fault} Use {_richer_volatility(model)}."
    if getattr(model, "persistence", None) == "cp":
        other = 'persistence="ms"'
    else:
        other = "InfiniteARMA()" if model.name in ("arma", "random-walk") else "more regimes"
    other = 'InfiniteARMA(persistence="ms")' if model.solver is not None else other
    return f'{fault} For returns, use StochasticVolatility("t"); otherwise {other}.'


def _support(outcome: Outcome, model: Any, _: pd.Index) -> str:
    chance = f"the model gives a {outcome.statistic:.0%} chance to"
    if outcome.detail == "counts":
        return f'These are counts, but {chance} negative ones. Use Segments(family="poisson").'
    if outcome.detail == "overdispersed":
        return (
            f"These are counts, but {chance} negative ones. They vary more than Poisson counts "
            "do: write a program that observes NegativeBinomial2."
        )
    if isinstance(bound := outcome.detail, int):
        logit = f"log(y / ({bound} - y))"
        return f"The series stays within {bound}, but {chance} more. Fit its log odds, {logit}."
    remedy = 'Use transform="log"' if outcome.detail == "positive" else "Fit its square root"
    return f"The series is never negative, but {chance} negative values. {remedy}."


def _is_poisson(model: Any) -> bool:
    return getattr(model, "family", None) == "poisson"


def _or_switch(model: Any) -> str:
    return ', or name "season" in switching' if model.name in _SWITCHING else ""


def _or_regimes(model: Any) -> str:
    return ", or InfiniteARMA() if the level may have shifted" if model.name == "arma" else ""


def _richer_volatility(model: Any) -> str:
    if model.name != "sv":
        return 'StochasticVolatility("t")'
    return 'innovations="ihmm"' if model.innovations != "ihmm" else "GARCH(asymmetric=True)"


_ADVICE: dict[str, Callable[[Outcome, Any, pd.Index], str]] = {
    "autocorrelation": _autocorrelation,
    "seasonality": _seasonality,
    "trend": _trend,
    "outliers": _outliers,
    "tails": _tails,
    "volatility_clustering": _volatility_clustering,
    "support": _support,
}
NAMES = tuple(_ADVICE)
