"""An assumed-density filter for a latent AR(1) log variance, beside a chain of mixture states."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxregimes.distributions.formulas import log_error_density
from jaxregimes.kernels.numerics.recursions import tabulate
from jaxregimes.kernels.numerics.small import constant, vector_matrix
from jaxregimes.kernels.volatility.log_volatility import AR1
from jaxregimes.protocol import Scalar

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(12)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()


def predict_log_variance(
    process: AR1,
    log_initial: Float[Array, " states"],
    log_transition: Float[Array, "states states"],
    log_variances: Float[Array, " states"],
    squares: Float[Array, "dates states"],
    degrees: Scalar | None,
    floor: Scalar,
    n: Int[Array, ""] | int,
) -> tuple[Float[Array, "dates states nodes"], Float[Array, "dates states nodes"]]:
    """The weights and log variances, before the floor, of each date's predictive mixture;
    O(n states nodes).

    After each date the log variance is taken to be normal, with the mean and variance that
    Gauss-Hermite quadrature gives it, and independent of the state.
    """
    (level, persistence, scale), transition = process, jnp.exp(log_transition)

    def step(t: Array, memory: tuple[Array, ...]) -> tuple[tuple, tuple]:
        shares, mean, variance = memory
        nodes = mean + jnp.sqrt(variance) * constant(_NODES)
        logs = log_error_density(
            squares[t][:, None], log_variances[:, None] + nodes[None], degrees, floor
        )
        logs += jnp.log(shares)[:, None] + np.log(_WEIGHTS)[None]
        joint = jax.nn.softmax(logs, axis=(0, 1))
        mean = (joint * nodes[None]).sum()
        variance = (joint * (nodes[None] - mean) ** 2).sum()
        onward = (
            vector_matrix(joint.sum(axis=1), transition),
            level + persistence * (mean - level),
            persistence**2 * variance + scale**2,
        )
        return onward, (shares, nodes)

    tables = (jnp.ones_like(squares), jnp.zeros((len(squares), len(_NODES))))
    start = (jnp.exp(log_initial), level, scale**2 / (1 - persistence**2))
    shares, nodes = tabulate(step, start, n, tables)[1]
    return shares[:, :, None] * _WEIGHTS[None, None], log_variances[None, :, None] + nodes[:, None]
