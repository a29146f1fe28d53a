"""Plain functions that programs and kernels share. Using them does not import NumPyro."""

import math

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxregimes.distributions.vector_log import table_log, vector_log


def push(latest: Float[Array, "*batch"], earlier: Float[Array, "*batch lags"]) -> Array:
    """Shift a window of lags, latest first, on by one date."""
    return jnp.concatenate([latest[..., None], earlier], axis=-1)[..., : earlier.shape[-1]]


def from_partial_autocorrelations(partials: Float[Array, " order"]) -> Float[Array, " order"]:
    """The stationary AR coefficients with these partial autocorrelations (Durbin-Levinson)."""
    coefficients = partials[:1]
    for order in range(1, len(partials)):
        reflected = coefficients - partials[order] * coefficients[::-1]
        coefficients = jnp.concatenate([reflected, partials[order : order + 1]])
    return coefficients


def log_error_density(
    squares: Array, log_variance: Array, degrees: Array | None, floor: Array | None = None
) -> Array:
    """Of a normal error, or a Student-t error of the same variance, given its square. Any `floor`
    is added to the variance."""
    precision = jnp.exp(-log_variance)
    ratio = squares * precision
    if floor is not None:
        inflation = 1 + floor * precision
        ratio, log_variance = ratio / inflation, log_variance + vector_log(inflation)
    if degrees is None:
        return -(ratio + log_variance + jnp.log(2 * jnp.pi)) / 2
    constant = (
        log_gamma_function((degrees + 1) / 2)
        - log_gamma_function(degrees / 2)
        - jnp.log(jnp.pi * (degrees - 2)) / 2
    )
    return constant - (log_variance + (degrees + 1) * vector_log(1 + ratio / (degrees - 2))) / 2


def log_spherical_density(squares: Array, degrees: Array | None, columns: Array | int) -> Array:
    """Of normal or jointly Student-t errors of unit covariance, given their squares' sum."""
    if degrees is None:
        return -(squares + columns * jnp.log(2 * jnp.pi)) / 2
    shape, excess = (degrees + columns) / 2, degrees - 2
    constant = (
        log_gamma_function(shape)
        - log_gamma_function(degrees / 2)
        - columns * jnp.log(jnp.pi * excess) / 2
    )
    return constant - shape * vector_log(1 + squares / excess)


def unit_errors(uniforms: Float[Array, "2 ..."], degrees: Array | None) -> Array:
    """Normal or Student-t errors of unit variance, by Bailey's (1994) polar method."""
    for_radius, for_angle = uniforms
    radius = -2 * jnp.log(for_radius)
    if degrees is not None:
        radius = (degrees - 2) * jnp.expm1(radius / degrees)
    return jnp.sqrt(radius) * jnp.cos(2 * jnp.pi * for_angle)


def log_normal_density(error: Array, scale: Array) -> Array:
    return -((error / scale) ** 2 + jnp.log(2 * jnp.pi * scale**2)) / 2


def log_gamma_function(x: ArrayLike) -> Float[Array, "*batch"]:
    """For positive x, by Stirling's series at x + 7. From jaxlib 0.12.2 `gammaln` is a library
    call, which stops XLA from compiling any loop around it as one kernel."""
    x = jnp.asarray(x, jnp.result_type(x, float))
    z = x + 7
    w, ratios, series = 1 / z, jnp.ones_like(x), jnp.zeros_like(x)
    for k in range(7):
        ratios *= (x + k) * w
    for term in (-691 / 360360, 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12):
        series = term + series * w * w
    return (x - 0.5) * table_log(z) - z + math.log(2 * math.pi) / 2 + series * w - table_log(ratios)
