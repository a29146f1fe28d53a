"""The options that models share: orders, regressors, seasons and errors, and their text."""

import dataclasses
from typing import Any

from jaxregimes.errors import InputError, check_choice, check_flag, parameter_name, source_column
from jaxregimes.models.parts.mean_equation import check_orders
from jaxregimes.models.parts.priors import settle
from jaxregimes.waves import check_season

MAX_REGRESSORS = 50
_SHOWN_IF_SET = ("trend", "season")


def later_option(default: Any) -> Any:
    """A keyword that `options_text` leaves out while it has this value."""
    return dataclasses.field(default=default, kw_only=True, metadata={"later": True})


def check_arma_options(model: Any) -> None:
    settle(model, **check_orders(model))
    check_time_options(model)
    check_choice("innovations", model.innovations, ("normal", "t"))
    if model.regressors is not None:
        settle(model, regressors=check_columns("regressors", model.regressors))


def check_time_options(model: Any) -> None:
    check_flag("trend", model.trend)
    settle(model, season=check_season(model.season))


def options_text(model: Any, shown_if_set: tuple[str, ...] = _SHOWN_IF_SET) -> str:
    """A dataclass's `repr`, less the later options while they are unset. Finished batches and
    checkpoints are found by this text, so it must stay as it was."""
    shown = [
        f"{field.name}={value!r}"
        for field in dataclasses.fields(model)
        if (value := getattr(model, field.name)) != field.default
        or not (field.name in shown_if_set or field.metadata.get("later"))
    ]
    return f"{type(model).__qualname__}({', '.join(shown)})"


def with_regressors(
    model: Any, names: tuple[str, ...], others: str | None = "transition_covariates"
) -> Any:
    """Unless the model names its regressors, they are all the columns that it has no use for.
    `others` is any option that names those that it has."""
    covariates = _encoded(getattr(model, others), names) if others else ()
    regressors = tuple(name for name in names if name not in covariates) or None
    if model.regressors is not None:
        regressors = _encoded(model.regressors, names)
    options = {"regressors": regressors} | ({others: covariates} if others else {})
    changed = {key: value for key, value in options.items() if value != getattr(model, key)}
    return dataclasses.replace(model, **changed) if changed else model


def _encoded(chosen: tuple[str, ...], names: tuple[str, ...]) -> tuple[str, ...]:
    """A categorical column stands for the regressors that it has become."""
    found: list[str] = []
    for column in chosen:
        own = [name for name in names if source_column(name) == column]
        found += [column] if column in names or not own else own
    return tuple(found)


def check_columns(option: str, names: Any) -> tuple[str, ...]:
    names = names if isinstance(names, list | tuple) else (names,)
    if not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
        raise InputError(f"{option} must be different names of columns of exog, not {names!r}.")
    if len(names) > MAX_REGRESSORS:
        raise InputError(f"There are {len(names)} {option}; the limit is {MAX_REGRESSORS}.")
    return tuple(map(parameter_name, names))
