"""The factor model's prior, one draw of it, and the errors that a draw implies."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxregimes.distributions.formulas import log_gamma_function
from jaxregimes.distributions.vector_log import vector_log
from jaxregimes.models.core.chains import Law
from jaxregimes.models.parts.priors import TransitionPrior, check_fields
from jaxregimes.models.parts.recurrent import Path
from jaxregimes.models.vector.panel import ColumnUnits, Filled, Table, absent, completed, lagged
from jaxregimes.protocol import Data, Hyper, Scalar


@dataclass(frozen=True)
class FactorPrior:
    """The prior of `SwitchingFactor`, on standardised series. docs/several-series.md gives the
    equations. Each `_scale` is a normal's standard deviation.

    Examples:
        >>> model = rg.SwitchingFactor(prior=rg.FactorPrior(degrees_mean=5))
    """

    intercept_scale: float = 2.0
    ar_scale: float = 0.4
    centre_scale: float = 0.3
    loading_scale: float = 1.0
    precision_shape: float = 2.0
    precision_rate: float = 0.5
    degrees_mean: float = 10.0
    chain: TransitionPrior | None = None

    def __post_init__(self) -> None:
        check_fields(self)


class FactorHyper(NamedTuple):
    intercept_scale: Scalar
    ar_scale: Scalar
    centre_scale: Scalar
    loading_scale: Scalar
    precision_shape: Scalar
    precision_rate: Scalar
    degrees_mean: Scalar
    units: ColumnUnits
    chain: Hyper

    def ar_scales(self, order: int) -> Float[Array, " order"]:
        return self.ar_scale / (1 + jnp.arange(order))


class FactorState(NamedTuple):
    """z[t] = centres + loadings factor[t] + own[t]. The factor and the own parts are zero before
    the sample, and the factor's shocks have a scale of one."""

    law: Law
    path: Path
    factor: Float[Array, " capacity"]
    intercepts: Float[Array, " states"]
    ar: Float[Array, " p"]
    centres: Float[Array, " columns"]
    loadings: Float[Array, " columns"]
    own_ar: Float[Array, "q columns"]
    precisions: Float[Array, " columns"]
    degrees: Scalar | None
    filled: Filled

    def series(self, data: Data, hyper: FactorHyper) -> Table:
        return hyper.units.standard(completed(self.filled, data))

    def common(self, factor: Float[Array, " dates"]) -> Table:
        return self.centres[None] + self.loadings[None] * factor[:, None]

    def whitened(self, table: Table) -> Table:
        """Less what each series' own autoregression expects of it."""
        return table - (earlier(table, len(self.own_ar))[:-1] * self.own_ar[None]).sum(axis=1)

    def errors(self, z: Table) -> Table:
        return self.whitened(z - self.common(self.factor))

    @property
    def pushes(self) -> Float[Array, " capacity"]:
        """The factor's intercept and shock together."""
        return self.factor - (earlier(self.factor, len(self.ar))[:-1] * self.ar[None]).sum(axis=1)

    @property
    def shocks(self) -> Float[Array, " capacity"]:
        return self.pushes - self.intercepts[self.path]

    @property
    def sign(self) -> Scalar:
        """The posterior is the same with the factor upside down, so the first series sets it."""
        return jnp.where(self.loadings[0] < 0, -1.0, 1.0)


def earlier(values: Array, order: int) -> Array:
    return lagged(jnp.concatenate([jnp.zeros((order, *values.shape[1:])), values]), order)


def cell_powers(data: Data) -> Table:
    """A missing value's density is part of the prior."""
    return jnp.where(absent(data) & data.observed[:, None], 1.0, data.powers[:, None])


def log_kernel(squares: Array, degrees: Any) -> Array:
    """The log density of a normal or Student-t error of unit scale, given its square."""
    if degrees is None:
        return -(squares + jnp.log(2 * jnp.pi)) / 2
    constant = (
        log_gamma_function((degrees + 1) / 2)
        - log_gamma_function(degrees / 2)
        - jnp.log(jnp.pi * degrees) / 2
    )
    return constant - (degrees + 1) / 2 * vector_log(1 + squares / degrees)
