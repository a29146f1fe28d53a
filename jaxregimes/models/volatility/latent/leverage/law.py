"""The law of a return given its log variance and the next shock to that.

error[t] = exp(h[t] / 2) (rho shock[t + 1] + sqrt(1 - rho^2) noise[t]), where the noise is normal or
Student-t of unit variance. So h stays a normal AR(1), and rho is the correlation exactly.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxregimes.distributions.formulas import log_error_density
from jaxregimes.distributions.vector_log import vector_log
from jaxregimes.kernels.volatility.log_volatility import AR1, Path
from jaxregimes.models.volatility.latent.dynamics import Dynamics, Latent
from jaxregimes.protocol import Scalar


class Leverage(NamedTuple):
    """`logs` below are h with any regressors' effects added."""

    process: AR1
    correlation: Scalar
    degrees: Scalar | None
    floor: Scalar

    def expected(self, now: Array) -> Array:
        level, persistence, _ = self.process
        return level + persistence * (now - level)

    def shocks(self, now: Array, later: Array) -> Array:
        return (later - self.expected(now)) / self.process.scale

    def moments(self, logs: Array, shocks: Array) -> tuple[Array, Array]:
        """The error's mean and variance."""
        sizes = jnp.exp(logs / 2)
        return self.correlation * sizes * shocks, (1 - self.correlation**2) * sizes**2 + self.floor

    def log_density(self, errors: Array, logs: Array, shocks: Array) -> Array:
        means, variances = self.moments(logs, shocks)
        unit = log_error_density((errors - means) ** 2 / variances, jnp.zeros(()), self.degrees)
        return unit - vector_log(variances) / 2

    def derivatives(
        self, errors: Path, logs: Path, shocks: Path, powers: Path
    ) -> tuple[Float[Array, " dates+1"], ...]:
        """The slope of the tempered log-likelihood in h, and a tridiagonal stand-in for its
        curvature: Gauss and Newton's, plus the expectation of what that leaves out."""
        means, variances = self.moments(logs, shocks)
        inverse, own = variances**-0.5, 1 - self.floor / variances
        z = (errors - means) * inverse
        by_next = -self.correlation * jnp.exp(logs / 2) * inverse / self.process.scale
        by_own = -self.process.persistence * by_next - (means * inverse + z * own) / 2
        weights = bend = powers
        if (degrees := self.degrees) is not None:
            weights = powers * (degrees + 1) / (degrees - 2 + z**2)
            bend = weights * (degrees - 2) / (degrees - 2 + z**2) * (degrees + 1) / (degrees + 2)

        def placed(now: Array, later: Array) -> Array:
            return jnp.pad(now, (0, 1)) + jnp.pad(later, (1, 0))

        return (
            placed(-weights * z * by_own - powers * own / 2, -weights * z * by_next),
            placed(bend * by_own**2 + powers * own**2 / 4, bend * by_next**2),
            jnp.pad(bend * by_own * by_next, (0, 1)),
        )


class LeverageState(NamedTuple):
    latent: Latent  # whose path runs to the date after the last
    tilt: Scalar  # atanh of the correlation
    terms: Float[Array, " size"]
    effects: Array | None

    def law(self, dynamics: Dynamics, floor: Scalar) -> Leverage:
        degrees = dynamics.degrees(self.latent)
        return Leverage(self.latent.process, jnp.tanh(self.tilt), degrees, floor)

    def with_path(self, path: Path) -> "LeverageState":
        return self._replace(latent=self.latent._replace(path=path))
