"""The columns of exog that a model uses: their names, their units and their rows."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxregimes.errors import InputError
from jaxregimes.models.parts.mean_equation import ExogUnits
from jaxregimes.models.parts.units import spreads, typical_shock
from jaxregimes.protocol import Table, Values

# What results call a model's own quantities, their axes, and the words that `switching` takes.
PARAMETERS = r"intercept|variance|long_run_mean|(ar|ma)\d+"
_RESERVED = (
    r"degrees_of_freedom|log_likelihood|constant|exog|ar|ma|time|quantile|chain|draw|share"
    r"|duration|stay_probability|total_breaks"
)
_OF_CHAINS = "regimes|breaks|diversity|concentration|stickiness"
# The sites and plates of the models' programs.
_SITES = re.compile(
    r"y|rate|shape|precisions?|regimes|coupled_stays|excess_degrees|partials|first_(terms|precision)|step_\d+"
    r"|(.+_)?(base_mean|base_precision|coefficients)|step_variances|penalty_shocks"
    r"|(mean|state|variance|intercept|(ar|ma)\d+)_(path|stay|transition|weights|slopes)"
)


def site_name(term: str) -> str:
    """A term's name in a NumPyro program, where the prior's sites have names of their own."""
    return f"{term}_coefficient" if _SITES.fullmatch(term) else term


def term_names(columns: tuple[str, ...], own_names: str = PARAMETERS) -> tuple[str, ...]:
    """A coefficient has its column's name, with `_coefficient` after it if results have another
    use for that name. `own_names` is a pattern of the model's other parameters."""
    parameters = "|".join([own_names, *map(re.escape, columns)])
    taken = re.compile(
        rf"{own_names}|{_RESERVED}|(average|last)_({parameters})"
        rf"|(mean|state|{parameters})_({_OF_CHAINS})"
    )
    names: list[str] = []
    for column in columns:
        name = column
        while (name == column and taken.fullmatch(name)) or (
            name != column and name in (*columns, *names)
        ):
            name += "_coefficient"
        names.append(name)
    return tuple(names)


@dataclass(frozen=True)
class Covariates:
    regressors: tuple[str, ...] = ()
    others: tuple[str, ...] = ()  # of the transitions, or of the variance

    @property
    def names(self) -> tuple[str, ...]:
        return self.regressors + self.others

    def regression_table(self, exog: Table | None) -> Table | None:
        return exog[:, : len(self.regressors)] if exog is not None and self.regressors else None

    def units(self, y: Values | None, exog: Table | None, lags: int) -> ExogUnits | None:
        """A regressor's coefficient is measured against the variation that it could explain."""
        if not self.names:
            return None
        centres, scales = np.zeros(len(self.names)), np.ones(len(self.names))
        if y is not None:
            if exog is None or exog.shape[1] != len(centres):
                raise InputError(f"Give exog, with the columns {list(self.names)} in order.")
            centres, scales = exog.mean(axis=0), spreads(exog)
            gain = typical_shock(y, lags) / typical_shock(y, lags, self.regression_table(exog))
            scales[: len(self.regressors)] /= max(gain, 1.0)
        return ExogUnits(centres, scales)  # type: ignore[arg-type]

    def program_rows(self, exog: Any, n: int) -> Float[Array, "n columns"] | None:
        """The rows of the values that a program explains."""
        if exog is None and not self.names:
            return None
        table = (
            jnp.zeros((0, 0)) if exog is None else jnp.asarray(exog, float).reshape(len(exog), -1)
        )
        if len(table) < n or table.shape[1] != len(self.names):
            raise InputError(
                f"exog needs a row for each value and the columns {list(self.names)}, which "
                "the model's regressors= names."
            )
        return table[-n:]


def check_exposures(exposures: np.ndarray) -> None:
    """Of a model of counts."""
    if (exposures <= 0).any():
        raise InputError(
            f"An exposure must be positive, but exog holds {exposures.min():g}. Where nothing was "
            "exposed, make the count missing and the exposure 1."
        )


def stagewise_slopes(
    y: Float[Array, " dates"], columns: Iterable[Array], seen: Bool[Array, " dates"]
) -> tuple[list[Array], Float[Array, " dates"]]:
    """For a chain's start: a ridge fit of each column in turn, and what they all leave of `y`."""
    slopes = []
    for x in columns:
        slopes.append((seen * x * y).sum() / (1 + (seen * x**2).sum()))
        y = y - slopes[-1] * x
    return slopes, y
