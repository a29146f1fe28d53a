"""The hierarchical base measures from which regimes draw their parameters."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxregimes.runtime.lazy import lazy

numpyro = lazy("numpyro")
dist = lazy("numpyro.distributions")


class CoefficientHyper(NamedTuple):
    """Regimes are N(mean, precision^-1), with mean ~ N(0, `mean_variance` I) and
    precision ~ Wishart(I / `spread`, dimension + `extra_degrees`)."""

    mean_variance: Float[Array, ""]
    spread: Float[Array, ""]
    extra_degrees: Float[Array, ""]


class PrecisionHyper(NamedTuple):
    """Precisions are Gamma(shape, rate), with shape = `shape_minimum` + an exponential of mean
    `shape_mean`, and rate = `rate_minimum` + Gamma(`rate_shape`, scale `rate_scale`).

    A positive `rate_minimum` keeps the posterior proper when observations tie.
    """

    shape_minimum: Float[Array, ""]
    shape_mean: Float[Array, ""]
    rate_minimum: Float[Array, ""]
    rate_shape: Float[Array, ""]
    rate_scale: Float[Array, ""]


def regime_coefficients(
    hyper: CoefficientHyper, states: int, size: int, prefix: str = ""
) -> Float[Array, "states size"]:
    """Sample the sites `base_mean`, `base_precision` and `coefficients`."""
    mean = numpyro.sample(
        f"{prefix}base_mean",
        dist.Normal(jnp.zeros(size), jnp.sqrt(hyper.mean_variance)).to_event(1),
    )
    precision = numpyro.sample(
        f"{prefix}base_precision",
        dist.Wishart(size + hyper.extra_degrees, jnp.eye(size) / hyper.spread),
    )
    with numpyro.plate("regimes", states):
        return numpyro.sample(
            f"{prefix}coefficients", dist.MultivariateNormal(mean, precision_matrix=precision)
        )


def regime_precisions(hyper: PrecisionHyper, states: int) -> Float[Array, " states"]:
    """Sample the sites `shape`, `rate` (each above its minimum) and `precisions`."""
    shape = hyper.shape_minimum + numpyro.sample("shape", dist.Exponential(1 / hyper.shape_mean))
    rate = hyper.rate_minimum + numpyro.sample(
        "rate", dist.Gamma(hyper.rate_shape, 1 / hyper.rate_scale)
    )
    with numpyro.plate("regimes", states):
        return numpyro.sample("precisions", dist.Gamma(shape, rate))
