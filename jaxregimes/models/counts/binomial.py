"""Successes out of known trials, whose log odds are the predictor. The trials are the exposure."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import betainc, logit
from jaxtyping import Array, PRNGKeyArray

from jaxregimes.distributions.formulas import log_gamma_function
from jaxregimes.distributions.vector_log import vector_log
from jaxregimes.errors import InputError
from jaxregimes.models.counts.family import CountLaw
from jaxregimes.protocol import Values
from jaxregimes.runtime.lazy import lazy

dist = lazy("numpyro.distributions")


class Binomial(CountLaw):
    @staticmethod
    def link(y: Any, exposure: Any, xp: Any = jnp) -> Any:
        return xp.log((y + 0.5) / (xp.maximum(exposure - y, 0) + 0.5))

    rate = staticmethod(jax.nn.sigmoid)
    predictor_of = staticmethod(logit)

    @staticmethod
    def check(y: Values, exposures: Values) -> None:
        if (wrong := (exposures < 0) | (exposures != np.round(exposures))).any():
            raise InputError(
                f"The trials must be counts, but exog holds {exposures[wrong][0]:g}. Name their "
                "column with exposure=, or leave exog out if each value is 0 or 1."
            )
        if (wrong := y > (trials := exposures[: len(y)])).any():
            raise InputError(
                f"The series has {y[wrong][0]:g} successes out of {trials[wrong][0]:g}. "
                "Give the number of trials as exog; without it each value is 0 or 1."
            )

    def log_kernel(self, y: Array) -> Array:
        softplus = jnp.maximum(self.predictor, 0) + vector_log(
            1 + jnp.exp(-jnp.abs(self.predictor))
        )
        return y * self.predictor - self.exposure * softplus

    def log_constant(self, y: Array) -> Array:
        ways = (
            log_gamma_function(self.exposure + 1)
            - log_gamma_function(y + 1)
            - log_gamma_function(self.exposure - y + 1)
        )
        return jnp.where(y <= self.exposure, ways, -jnp.inf)

    def derivatives(self, y: Array) -> tuple[Array, Array]:
        expected = self.exposure * self.rate(self.predictor)
        return y - expected, expected * self.rate(-self.predictor)

    def at_most(self, y: Array) -> Array:
        some_fail = betainc(jnp.maximum(self.exposure - y, 1), y + 1, self.rate(-self.predictor))
        return jnp.where(y < self.exposure, some_fail, 1.0)

    def draw(self, key: PRNGKeyArray) -> Array:
        return jax.random.binomial(key, self.exposure, self.rate(self.predictor))

    def distribution(self) -> Any:
        return dist.BinomialLogits(self.predictor, self.exposure.astype(int), validate_args=False)
