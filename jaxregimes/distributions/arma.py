"""An ARMA series whose coefficients change from date to date."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray
from numpyro.distributions import Distribution, constraints

from jaxregimes.distributions.formulas import log_error_density, push, unit_errors


class ARMASeries(Distribution):
    """y[t] = intercept[t] + ar[t] . earlier y + ma[t] . earlier errors + error[t].

    `presample` holds the values before the first date, oldest first; errors there are zero. With
    `degrees` of freedom, errors are Student-t, still with a standard deviation of `scale`.
    """

    support = constraints.real_vector
    pytree_data_fields = ("presample", "intercept", "ar", "ma", "scale", "degrees")

    def __init__(
        self,
        presample: Float[Array, " p"],
        intercept: Float[Array, " dates"],
        ar: Float[Array, "dates p"],
        ma: Float[Array, "dates q"],
        scale: Float[Array, " dates"],
        degrees: Float[Array, ""] | None = None,
    ) -> None:
        self.degrees = degrees
        self.presample, self.intercept = jnp.asarray(presample), jnp.asarray(intercept)
        self.ar, self.ma, self.scale = jnp.asarray(ar), jnp.asarray(ma), jnp.asarray(scale)
        super().__init__(event_shape=self.intercept.shape)

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
        def one(noise: Array) -> Array:
            return self._recurse(noise * self.scale, given_errors=True)[0]

        shape = sample_shape + self.event_shape
        if self.degrees is None:
            noise = jax.random.normal(key, shape)
        else:
            noise = unit_errors(1 - jax.random.uniform(key, (2, *shape)), self.degrees)
        return jnp.vectorize(one, signature="(t)->(t)")(noise)

    def log_prob(self, value: Float[Array, "*batch dates"]) -> Float[Array, "*batch"]:
        def one(y: Array) -> Array:
            errors = self._recurse(y, given_errors=False)[1]
            return log_error_density(errors**2, 2 * jnp.log(self.scale), self.degrees).sum()

        return jnp.vectorize(one, signature="(t)->()")(value)

    def shifted(self, offsets: Float[Array, " p+dates"]) -> "ARMASeries":
        """The law of a series that follows this one once these are taken off it."""
        dates, p = self.ar.shape
        intercept = self.intercept + offsets[p:]
        for lag in range(1, p + 1):
            intercept -= self.ar[:, lag - 1] * offsets[p - lag : p - lag + dates]
        return ARMASeries(self.presample, intercept, self.ar, self.ma, self.scale, self.degrees)

    def _recurse(self, given: Array, given_errors: bool) -> tuple[Array, Array]:
        def step(carry: tuple[Array, Array], row: tuple[Array, ...]) -> tuple[tuple, tuple]:
            (values, errors), (known, intercept, ar, ma) = carry, row
            mean = intercept + ar @ values + ma @ errors
            value, error = (mean + known, known) if given_errors else (known, known - mean)
            return (push(value, values), push(error, errors)), (value, error)

        start = (self.presample[::-1], jnp.zeros(self.ma.shape[1]))
        return lax.scan(step, start, (given, self.intercept, self.ar, self.ma))[1]
