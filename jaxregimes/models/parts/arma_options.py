"""Checks of the options that all ARMA models share: orders, regressors and the errors' law."""

import dataclasses
import re
from typing import Any

from jaxregimes.errors import InputError, check_choice, parameter_name
from jaxregimes.models.parts.mean_equation import check_orders
from jaxregimes.models.parts.priors import settle

MAX_REGRESSORS = 50
_TAKEN = (
    r"intercept|variance|long_run_mean|degrees_of_freedom|log_likelihood|constant|exog|(ar|ma)\d*"
    r"|y|time|quantile|chain|draw|share|duration|stay_probability|shape|rate|precisions|coefficients"
)


def check_arma_options(model: Any) -> None:
    settle(model, **check_orders(model))
    check_choice("innovations", model.innovations, ("normal", "t"))
    if model.regressors is not None:
        settle(model, regressors=check_columns("regressors", model.regressors))
    if taken := [name for name in model.regressors or () if re.fullmatch(_TAKEN, name)]:
        raise InputError(f"A regressor cannot be called {taken[0]!r}. Rename that column.")


def with_regressors(model: Any, names: tuple[str, ...]) -> Any:
    """Unless the model names its regressors, they are all the columns that it has no use for."""
    rest = tuple(name for name in names if name not in model.transition_covariates)
    if model.regressors is not None or not rest:
        return model
    return dataclasses.replace(model, regressors=rest)


def check_columns(option: str, names: Any) -> tuple[str, ...]:
    names = names if isinstance(names, list | tuple) else (names,)
    if not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
        raise InputError(f"{option} must be different names of columns of exog, not {names!r}.")
    if len(names) > MAX_REGRESSORS:
        raise InputError(f"There are {len(names)} {option}; the limit is {MAX_REGRESSORS}.")
    return tuple(map(parameter_name, names))
