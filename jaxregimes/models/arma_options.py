"""The options that all ARMA models share: orders, regressors and Student-t errors."""

import dataclasses
import re
from abc import abstractmethod
from collections import OrderedDict
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float, PRNGKeyArray

from jaxregimes.errors import InputError, check_choice, parameter_name
from jaxregimes.kernels import student_t
from jaxregimes.models.arma_coefficients import ExogUnits, MeanEquation, check_orders
from jaxregimes.models.gaussian_regimes import GaussianRegimes
from jaxregimes.models.priors import settle, spreads, typical_shock
from jaxregimes.protocol import (
    CONSTANT,
    Data,
    Description,
    Group,
    Model,
    Scalar,
    State,
    Table,
    Values,
)

MAX_REGRESSORS = 50
_TAKEN = (
    r"intercept|variance|long_run_mean|degrees_of_freedom|log_likelihood|constant|exog|(ar|ma)\d*"
    r"|y|time|quantile|chain|draw|share|duration|stay_probability|shape|rate|precisions|coefficients"
)


class ARMAOptions(GaussianRegimes):
    """Subclasses are dataclasses that have these options. States have a field `degrees`, and hyper
    a field `exog`."""

    p: int
    q: int
    innovations: str
    regressors: tuple[str, ...] | None
    transition_covariates: tuple[str, ...] = ()

    @property
    @abstractmethod
    def _prior(self) -> Any:
        """The prior object, which has a field `degrees_mean`."""

    def __post_init__(self) -> None:
        settle(self, **check_orders(self))
        check_choice("innovations", self.innovations, ("normal", "t"))
        if self.regressors is not None:
            settle(self, regressors=check_columns("regressors", self.regressors))
        if taken := [name for name in self.regressors or () if re.fullmatch(_TAKEN, name)]:
            raise InputError(f"A regressor cannot be called {taken[0]!r}. Rename that column.")

    @property
    def exog_names(self) -> tuple[str, ...]:
        return (self.regressors or ()) + self.transition_covariates

    def with_exog(self, names: tuple[str, ...]) -> Model:
        rest = tuple(name for name in names if name not in self.transition_covariates)
        if self.regressors is not None or not rest:
            return self
        return dataclasses.replace(self, regressors=rest)  # type: ignore[type-var]

    @property
    def _mean(self) -> MeanEquation:
        return MeanEquation(self.p, self.q, self.regressors or ())

    def _regression_table(self, exog: Table | None) -> Table | None:
        return exog[:, : len(self.regressors)] if exog is not None and self.regressors else None

    def _exog_units(self, y: Values | None, exog: Table | None) -> ExogUnits | None:
        """A regressor's coefficient is measured against the variation that it could explain."""
        if not self.exog_names:
            return None
        centres, scales = np.zeros(len(self.exog_names)), np.ones(len(self.exog_names))
        if y is not None:
            if exog is None or exog.shape[1] != len(centres):
                raise InputError(f"Give exog, with the columns {list(self.exog_names)} in order.")
            centres, scales = exog.mean(axis=0), spreads(exog)
            gain = typical_shock(y, self.p) / typical_shock(y, self.p, self._regression_table(exog))
            scales[: len(self.regressors or ())] /= max(gain, 1.0)
        return ExogUnits(centres, scales)  # type: ignore[arg-type]

    def _program_exog(self, exog: Any, n: int) -> Float[Array, "n columns"] | None:
        """The rows of the values that the program explains."""
        if exog is None and not self.exog_names:
            return None
        table = (
            jnp.zeros((0, 0)) if exog is None else jnp.asarray(exog, float).reshape(len(exog), -1)
        )
        if len(table) < n or table.shape[1] != len(self.exog_names):
            raise InputError(
                f"exog needs a row for each value and the columns {list(self.exog_names)}, which "
                "the model's regressors= names."
            )
        return table[-n:]

    def _sample_degrees(self) -> Scalar | None:
        if self.innovations == "normal":
            return None
        return 2 + numpyro.sample("excess_degrees", dist.Exponential(1 / self._prior.degrees_mean))

    def _draw_degrees(self, key: PRNGKeyArray) -> Scalar | None:
        if self.innovations == "normal":
            return None
        return 2 + self._prior.degrees_mean * jax.random.exponential(key)

    def _update_degrees(self, key: PRNGKeyArray, state: State, data: Data) -> tuple[State, Data]:
        """Move the degrees of freedom, then draw the scales that the rest of a sweep is given."""
        if state.degrees is None:
            return state, data
        (first, second), squares = jax.random.split(key), self._squares(self._regimes(state), data)
        degrees = student_t.update_degrees(
            first, state.degrees, squares, data.powers, self._prior.degrees_mean
        )
        scales = student_t.draw_scales(second, squares, data.powers, degrees)
        return state._replace(degrees=degrees), data._replace(scales=scales)

    def _add_constants(
        self, description: Description, state: State, constants: OrderedDict[str, Array]
    ) -> None:
        if state.degrees is not None:
            constants["degrees_of_freedom"] = state.degrees[None]
        if constants:
            path = jnp.zeros_like(state.paths[0])
            description.groups[CONSTANT] = Group(path, jnp.ones(1, bool), constants)


def degrees_sites(state: State) -> dict[str, Array]:
    return {} if state.degrees is None else {"excess_degrees": state.degrees - 2}


def check_columns(option: str, names: Any) -> tuple[str, ...]:
    names = names if isinstance(names, list | tuple) else (names,)
    if not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
        raise InputError(f"{option} must be different names of columns of exog, not {names!r}.")
    if len(names) > MAX_REGRESSORS:
        raise InputError(f"There are {len(names)} {option}; the limit is {MAX_REGRESSORS}.")
    return tuple(map(parameter_name, names))
