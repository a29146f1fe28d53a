"""One draw of a latent volatility model, and the law that it gives the series."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int8

from jaxregimes.kernels.volatility.log_volatility import AR1
from jaxregimes.models.parts.mean_equation import MeanEquation
from jaxregimes.models.volatility.latent.dynamics import Dynamics, Latent
from jaxregimes.models.volatility.latent.mixture import Components
from jaxregimes.models.volatility.returns import log_boosts
from jaxregimes.protocol import Scalar


class Law(NamedTuple):
    """All of a draw but its paths. With no mixture there is one state."""

    terms: Float[Array, "states size"]
    log_variances: Float[Array, " states"]
    log_initial: Float[Array, " states"]
    log_transition: Float[Array, "states states"]
    process: AR1 | None
    degrees: Scalar | None
    effects: Array | None

    def on_date(self, mean: MeanEquation, row: Float[Array, " columns"]) -> "Law":
        """With one date's standardised regressors taken into the intercepts and the variances."""
        logs = self.log_variances + log_boosts(self.effects, row)
        terms = mean.without_exog(self.terms, row[None])
        return self._replace(terms=terms, log_variances=logs, effects=None)


class VolatilityState(NamedTuple):
    """Each part is None in a model that lacks it; constant `terms` stand in for `components`."""

    latent: Latent | Any
    components: Components | Any
    terms: Float[Array, " size"] | Any
    effects: Array | None = None

    @property
    def path(self) -> Int8[Array, " capacity"]:
        if self.components is None:
            return jnp.zeros(len(self.latent.path), jnp.int8)
        return self.components.path

    @property
    def persistent(self) -> Float[Array, " capacity"]:
        """The latent log variance."""
        return jnp.zeros(len(self.components.path)) if self.latent is None else self.latent.path

    def law(self, dynamics: Dynamics | None) -> Law:
        process = self.latent.process if dynamics else None
        degrees = dynamics.degrees(self.latent) if dynamics else None
        rest: tuple[Any, Any, Any] = (process, degrees, self.effects)
        if (parts := self.components) is None:
            return Law(self.terms[None], jnp.zeros(1), jnp.zeros(1), jnp.zeros((1, 1)), *rest)
        chain = (parts.law.log_initial, parts.law.log_transition)
        return Law(parts.coefficients.values, parts.log_variances, *chain, *rest)

    def with_paths(self, path: Array, persistent: Array) -> "VolatilityState":
        latent, parts, *rest = self
        return VolatilityState(
            None if latent is None else latent._replace(path=persistent),
            None if parts is None else parts._replace(path=path.astype(jnp.int8)),
            *rest,
        )
