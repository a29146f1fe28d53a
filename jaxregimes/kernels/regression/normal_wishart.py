"""The normal-Wishart hierarchy over regime coefficients.

Bauwens, Carpantier and Dufays (2015), Appendix 1, step 11, with empty regimes integrated out and
then redrawn.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxregimes.distributions.formulas import log_gamma_function
from jaxregimes.distributions.hierarchies import CoefficientHyper
from jaxregimes.kernels.numerics.linalg import cholesky, solve_lower, solve_upper
from jaxregimes.kernels.numerics.small import product
from jaxregimes.kernels.numerics.variates import log_gamma, open_uniform, to_normal


class Coefficients(NamedTuple):
    mean: Float[Array, " size"]
    precision: Float[Array, "size size"]
    values: Float[Array, "states size"]

    def sites(self) -> dict[str, Array]:
        return {
            "base_mean": self.mean,
            "base_precision": self.precision,
            "coefficients": self.values,
        }


def draw_prior(key: PRNGKeyArray, hyper: CoefficientHyper, states: int, size: int) -> Coefficients:
    blank = Coefficients(jnp.zeros(size), jnp.eye(size), jnp.zeros((states, size)))
    return update(key, blank, jnp.zeros(states, bool), hyper)


def update(
    key: PRNGKeyArray,
    current: Coefficients,
    occupied: Bool[Array, " states"],
    hyper: CoefficientHyper,
    keep_mean: bool = False,
) -> Coefficients:
    """Gibbs draws of the mean, the precision and the empty regimes, given the occupied ones.

    Keep the mean after a move that integrated the precision out.
    """
    normal_key, gamma_key = jax.random.split(key)
    states, size = current.values.shape
    normals = to_normal(open_uniform(normal_key, (1 + size + states, size)))
    (for_mean,), for_precision, for_empty = jnp.split(normals, [1, 1 + size])
    used, identity = occupied.sum(), jnp.eye(size)

    mean = current.mean
    if not keep_mean:
        root = cholesky(identity / hyper.mean_variance + used * current.precision)
        pull = current.precision @ jnp.where(occupied[:, None], current.values, 0.0).sum(axis=0)
        mean = solve_upper(root, solve_lower(root, pull) + for_mean)

    # Bartlett's decomposition, transposed so that `factor` is upper triangular.
    deviations = jnp.where(occupied[:, None], current.values - mean[None, :], 0.0)
    root = cholesky(hyper.spread * identity + deviations.T @ deviations)
    degrees = hyper.extra_degrees + used + 1 + jnp.arange(size)
    diagonal = jnp.sqrt(2 * jnp.exp(log_gamma(gamma_key, degrees / 2)))
    bartlett = jnp.triu(for_precision, 1) + jnp.diag(diagonal)
    factor = jax.vmap(solve_upper, (None, 1), 1)(root, bartlett)
    fresh = mean[None, :] + jax.vmap(solve_lower, (None, 0))(factor.T, for_empty)
    return Coefficients(
        mean, factor @ factor.T, jnp.where(occupied[:, None], current.values, fresh)
    )


def log_marginal(
    deviations: Float[Array, "states size"],
    occupied: Bool[Array, " states"],
    hyper: CoefficientHyper,
) -> Float[Array, ""]:
    """Of the occupied regimes' deviations from the mean, with the precision integrated out."""
    used, size = occupied.sum(), deviations.shape[1]
    deviations = jnp.where(occupied[:, None], deviations, 0.0)
    root = cholesky(hyper.spread * jnp.eye(size) + product(deviations.T, deviations))
    degrees = hyper.extra_degrees + used + 1 + jnp.arange(size)
    after, before = log_gamma_function(jnp.stack([degrees, degrees - used]) / 2)
    logs = (
        after - before + ((degrees[-1] - used) * jnp.log(hyper.spread) - used * jnp.log(jnp.pi)) / 2
    )
    return (logs - degrees[-1] * jnp.log(jnp.diag(root))).sum()


def part(whole: Coefficients, columns: np.ndarray) -> Coefficients:
    """The hierarchy of some coefficients, which must be independent of the others."""
    if len(columns) == len(whole.mean):
        return whole
    return Coefficients(
        whole.mean[columns], whole.precision[columns][:, columns], whole.values[:, columns]
    )


def join(parts: Sequence[Coefficients], columns: Sequence[np.ndarray]) -> Coefficients:
    if len(parts) == 1:
        return parts[0]
    order = np.argsort(np.concatenate(columns))
    means, precisions, values = zip(*parts, strict=True)
    return Coefficients(
        jnp.concatenate(means)[order],
        block_diag(*precisions)[order][:, order],
        jnp.concatenate(values, axis=1)[:, order],
    )
