"""One draw of a switching ARMA's parameters, and the laws that its chains follow."""

import math
from collections import OrderedDict
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int8

from jaxregimes.distributions.formulas import log_error_density
from jaxregimes.kernels.regression.precisions import SMALLEST_LOG
from jaxregimes.kernels.transitions.coupled_chains import Stays
from jaxregimes.protocol import Data, Group, Hyper, Scalar

_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


class Regimes(NamedTuple):
    """A state's parameters, for standardised data. A `Layout` says which chain drives which."""

    terms: Float[Array, "states size"]
    log_precisions: Float[Array, " states"]
    paths: Int8[Array, "chains capacity"]
    log_initial: Float[Array, "chains states"]
    log_transition: Float[Array, "chains states states"]
    degrees: Scalar | None = None  # of Student-t errors
    slopes: Float[Array, "chains states states-1 covariates"] | Any = None
    stays: Stays | Any = None  # of the second chain, just after the first one changes

    @property
    def variances(self) -> Float[Array, " states"]:
        return jnp.exp(-jnp.maximum(self.log_precisions, SMALLEST_LOG))

    def log_density(self, errors: Array, log_precision: Array) -> Array:
        if self.degrees is None:
            return log_normal(errors, log_precision)
        return log_error_density(errors**2, -log_precision, self.degrees)


def standardise(data: Data, hyper: Hyper) -> Data:
    data = data.standardised(hyper.location, hyper.scale)
    if data.exog is None:
        return data
    return data._replace(exog=hyper.exog.standard(data.exog))


def log_normal(errors: Array, log_precision: Array) -> Array:
    return (log_precision - jnp.exp(log_precision) * errors**2) / 2 - _LOG_ROOT_TWO_PI


def constant_group(data: Data, parameters: OrderedDict[str, Float[Array, " 1"]]) -> Group:
    """The one regime of parameters that do not switch."""
    return Group(jnp.zeros(data.capacity, jnp.int8), jnp.ones(1, bool), parameters)
