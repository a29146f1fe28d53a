"""The columns of exog that a model uses: their names, their units and their rows."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxregimes.errors import InputError
from jaxregimes.models.parts.mean_equation import ExogUnits
from jaxregimes.models.parts.units import spreads, typical_shock
from jaxregimes.protocol import Table, Values


@dataclass(frozen=True)
class Covariates:
    regressors: tuple[str, ...] = ()
    of_transitions: tuple[str, ...] = ()

    @property
    def names(self) -> tuple[str, ...]:
        return self.regressors + self.of_transitions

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
