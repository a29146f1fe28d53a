"""Shrinkage priors on the step a parameter takes at a break (Dufays and Rombouts 2015, section 2).

A *penalty* is the log density of the smallest real change minus that of no change: what a change
must gain in log-likelihood to be worth making.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import gammaln, logsumexp
from jax.typing import ArrayLike
from jaxtyping import Array, Float, PRNGKeyArray
from numpyro.distributions import Distribution, constraints

_LOG_ROOT_TWO_PI = 0.9189385332046727


class TruncatedMixture(Distribution):
    """A density proportional to a weighted sum of normals, each cut to its own interval.

    Arguments have a last axis over components, of which the first is the spike. With `flat`, the
    components are instead uniform on loc +- scale.
    """

    support = constraints.real
    pytree_data_fields = ("weights", "loc", "scale", "low", "high")
    pytree_aux_fields = ("flat",)

    def __init__(
        self,
        weights: ArrayLike,
        loc: ArrayLike,
        scale: ArrayLike,
        low: ArrayLike = -jnp.inf,
        high: ArrayLike = jnp.inf,
        flat: bool = False,
    ) -> None:
        parts = jnp.broadcast_arrays(
            *(jnp.asarray(x, float) for x in (weights, loc, scale, low, high))
        )
        self.weights, self.loc, self.scale, self.low, self.high = parts
        self.flat = flat
        super().__init__(batch_shape=self.weights.shape[:-1])

    @property
    def slab_weight(self) -> Array:
        return self.weights[..., 1]

    def truncated(self, low: ArrayLike, high: ArrayLike) -> "TruncatedMixture":
        """The same law given that the value lies between the bounds."""
        low, high = jnp.asarray(low)[..., None], jnp.asarray(high)[..., None]
        inner = jnp.maximum(self.low, low), jnp.minimum(self.high, high)
        return TruncatedMixture(self.weights, self.loc, self.scale, *inner, self.flat)

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
        return self.from_uniforms(*jax.random.uniform(key, (2, *sample_shape, *self.batch_shape)))

    def from_uniforms(self, choice: Array, position: Array) -> Array:
        """A draw: one uniform picks the component and the other inverts its CDF."""
        start, mass = self._masses()
        cumulative = jnp.cumsum(self.weights * mass, axis=-1)
        component = (cumulative[..., :-1] <= choice[..., None] * cumulative[..., -1:]).sum(-1)
        chosen = component[..., None] == jnp.arange(mass.shape[-1])
        edge = 1 - jnp.finfo(mass.dtype).eps
        centred = jnp.clip(2 * (start + position[..., None] * mass) - 1, -edge, edge)
        values = self.loc + self.scale * (centred if self.flat else 2**0.5 * lax.erf_inv(centred))
        return jnp.where(chosen, jnp.clip(values, self.low, self.high), 0.0).sum(-1)

    def log_prob(self, value: ArrayLike) -> Array:
        value = jnp.asarray(value)[..., None]
        z = (value - self.loc) / self.scale
        if self.flat:
            kernel = jnp.where(jnp.abs(z) <= 1, -jnp.log(2.0), -jnp.inf)
        else:
            kernel = -(z**2) / 2 - _LOG_ROOT_TWO_PI
        inside = (value >= self.low) & (value <= self.high) & (self.weights > 0)
        kernel = jnp.where(inside, kernel, -jnp.inf)
        # One logarithm in all, where `logsumexp` would need each component's too.
        top = lax.stop_gradient(jnp.maximum(kernel.max(axis=-1), jnp.finfo(z.dtype).min))
        density = (self.weights / self.scale * jnp.exp(kernel - top[..., None])).sum(-1)
        return top + jnp.log(density / (self.weights * self._masses()[1]).sum(-1))

    def _masses(self) -> tuple[Array, Array]:
        z = (jnp.stack([self.low, self.high]) - self.loc[None]) / self.scale[None]
        below, above = (1 + (jnp.clip(z, -1, 1) if self.flat else lax.erf(z / 2**0.5))) / 2
        return below, jnp.maximum(above - below, 0.0)


def _components(*parts: ArrayLike) -> Float[Array, "*batch components"]:
    return jnp.stack(jnp.broadcast_arrays(*(jnp.asarray(part, float) for part in parts)), axis=-1)


def _height(value: Array, scale: ArrayLike) -> Array:
    """A centred normal's density, relative to its peak."""
    return jnp.exp(-((value / scale) ** 2) / 2)


class TwoUniforms(TruncatedMixture):
    """2MU: centred uniforms of widths `narrow` and `wide`, weighted by the paper's eq. (1)."""

    def __init__(self, narrow: ArrayLike, wide: ArrayLike, penalty: ArrayLike) -> None:
        odds = jnp.exp(jnp.minimum(penalty, 0.0))
        spike, slab = narrow * (1 - odds), wide * odds
        weights = _components(spike, slab) / (spike + slab)[..., None]
        super().__init__(weights, 0.0, _components(narrow, wide) / 2, flat=True)


class ThreeNormals(TruncatedMixture):
    """3MN: a spike, and a half-normal slab beyond each of +-`threshold`, weighted by eq. (2)."""

    def __init__(
        self,
        threshold: ArrayLike,
        spike_scale: ArrayLike,
        slab_scale: ArrayLike,
        penalty: ArrayLike,
    ) -> None:
        threshold = jnp.asarray(threshold, float)
        gap = jnp.maximum(jnp.exp(penalty) - _height(threshold, spike_scale), 0.0)
        slab = slab_scale * gap / (spike_scale + slab_scale * gap)
        super().__init__(
            _components(1 - slab, slab, slab),
            _components(0.0, -threshold, threshold),
            _components(spike_scale, slab_scale, slab_scale),
            _components(-jnp.inf, -jnp.inf, threshold),
            _components(jnp.inf, -threshold, jnp.inf),
        )


class SpikeAndSlab(TruncatedMixture):
    """Two centred normals, weighted so that a step of `threshold` costs `penalty`.

    This is the paper's eq. (3) in the limit of many degrees of freedom.
    """

    def __init__(
        self,
        threshold: ArrayLike,
        spike_scale: ArrayLike,
        slab_scale: ArrayLike,
        penalty: ArrayLike,
    ) -> None:
        threshold, odds = jnp.asarray(threshold, float), jnp.exp(penalty)
        slab = jnp.maximum(odds - _height(threshold, spike_scale), 0.0) / spike_scale
        spike = jnp.maximum(_height(threshold, slab_scale) - odds, 0.0) / slab_scale
        weights = _components(spike, slab) / (spike + slab)[..., None]
        super().__init__(weights, 0.0, _components(spike_scale, slab_scale))


class NormalGamma(Distribution):
    """A centred normal whose variance is Gamma(`shape`, `scale`) (Griffin and Brown 2010)."""

    support = constraints.real
    pytree_data_fields = ("concentration", "scale")

    def __init__(self, shape: ArrayLike, scale: ArrayLike) -> None:
        self.concentration, self.scale = jnp.broadcast_arrays(
            jnp.asarray(shape, float), jnp.asarray(scale, float)
        )
        super().__init__(batch_shape=self.scale.shape)

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
        (first, second), shape = jax.random.split(key), sample_shape + self.batch_shape
        variance = self.scale * jax.random.gamma(first, self.concentration, shape)
        return jnp.sqrt(variance) * jax.random.normal(second, shape)

    def log_prob(self, value: ArrayLike) -> Array:
        """JAX has no Bessel K, so this integrates over the log variance by the trapezoid rule,
        which converges exponentially on so smooth an integrand."""
        squared = (jnp.asarray(value) ** 2 / (2 * self.scale))[..., None]
        power = self.concentration[..., None] - 0.5
        low = jnp.maximum(jnp.log(squared / (60 + 2 * jnp.sqrt(squared))), -80.0)
        high = jnp.log(60 + 3 * jnp.abs(power) + 2 * jnp.sqrt(squared))
        step = (high - low) / 400
        logs = low + step * jnp.arange(401)
        integral = logsumexp(power * logs - jnp.exp(logs) - squared * jnp.exp(-logs), axis=-1)
        constant = gammaln(self.concentration) + jnp.log(self.scale) / 2 + _LOG_ROOT_TWO_PI
        return integral + jnp.log(step[..., 0]) - constant
