"""The proposal for MA terms, and for AR terms near a unit root: a mixture of normal kernels, one
near each guide's values.

The kernels are in *eased* values, 4 asinh(free / 4). Beyond a free value of about 10 the data
cannot tell such terms apart and the prior's tails are heavy, so only there is one width right.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import logsumexp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxregimes.kernels.numerics.linalg import cholesky, solve_lower, solve_upper
from jaxregimes.kernels.numerics.loops import forwards, put
from jaxregimes.kernels.numerics.small import pick
from jaxregimes.kernels.numerics.variates import to_normal, uniform_blocks
from jaxregimes.kernels.paths.guided_paths import one_guide
from jaxregimes.kernels.regression.normal_wishart import Coefficients
from jaxregimes.models.parts.mean_equation import MeanEquation
from jaxregimes.protocol import Data, Scalar

_MEMORY = 0.6  # how much of its guide's distance from the mode a kernel keeps
_WIDEST = 2.0  # a kernel's standard deviation; the ridges bend beyond that


class Kernels(NamedTuple):
    centres: Float[Array, "states terms *guides"]
    roots: Float[Array, "states terms terms *guides"]  # lower Cholesky factors of the precisions
    log_heights: Float[Array, "states terms *guides"]


def make_kernels(
    mean: MeanEquation,
    columns: np.ndarray,
    guide: Coefficients,
    path: Int[Array, " dates"],
    rows: Float[Array, "dates size"],
    weights: Float[Array, " dates"],
    data: Data,
) -> Kernels:
    """For the AR and MA terms among one chain's `columns`, with its other terms integrated out.

    Each is one autoregressive step from the guide's values under the normal approximation there, so
    that the mixture over guides is right for a normal posterior and follows any other.
    """
    (owned, places), lags = mean.spread(columns), mean.bounded[columns]
    order, last = np.argsort(lags, kind="stable"), slice(int((~lags).sum()), None)

    def one(row: tuple[Array, Array]) -> tuple[Array, ...]:
        state, free = row
        inside, stretch = owned & (path == state)[:, None], jnp.where(lags, _stretch(free), 1.0)
        _, gradient, metric = mean.geometry(free[places], weights, data, inside, rows)
        gradient = (gradient[columns] - guide.precision @ (free - guide.mean)) * stretch
        metric = (metric[columns][:, columns] + guide.precision) * jnp.outer(stretch, stretch)
        root = cholesky((metric + np.diag(lags / _WIDEST**2))[order][:, order])
        step = solve_upper(root, solve_lower(root, gradient[order]))[last]
        root = root[last, last] / math.sqrt(1 - _MEMORY**2)
        height = jnp.log(jnp.diag(root)) - math.log(2 * math.pi) / 2
        return _eased(free[order[last]]) + (1 - _MEMORY) * step, root, height

    return Kernels(*lax.map(one, (jnp.arange(len(guide.values)), guide.values)))


def propose(
    key: PRNGKeyArray,
    kernels: Kernels,
    log_shares: Float[Array, " guides"],
    fresh: Bool[Array, "states terms"],
    given: Float[Array, "states terms"],
    draw: Bool[Array, ""],
) -> tuple[Float[Array, "states terms"], Scalar]:
    """The `fresh` free values, drawn or as `given`, and their log density. They must be the last of
    their regime's, since the root then holds their marginal law."""
    logs, labels = jax.nn.log_softmax(log_shares), jnp.arange(len(fresh))
    for_guides, for_values = uniform_blocks(key, (len(given),), given.shape)
    normals, shares = to_normal(for_values), jnp.exp(logs)

    def one(state: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        (free, total), own = carry, Kernels(*(part[state] for part in kernels))
        centre, root, _ = one_guide(own, pick(for_guides[state], shares))
        drawn = 4 * jnp.sinh((centre + solve_upper(root, normals[state])) / 4)
        value = jnp.where(draw & fresh[state], drawn, free[state])
        z = ((_eased(value)[:, None] - own.centres)[:, None, :] * own.roots).sum(axis=0)
        terms = own.log_heights - z**2 / 2 - jnp.log(_stretch(value))[:, None]
        log = logsumexp(logs + jnp.where(fresh[state][:, None], terms, 0.0).sum(axis=0))
        return put(free, state, value), total + log

    return forwards(jnp.where(fresh.any(axis=1), labels + 1, 0).max(), one, (given, jnp.zeros(())))


def _eased(free: Array) -> Array:
    return 4 * jnp.arcsinh(free / 4)


def _stretch(free: Array) -> Array:
    """The slope of a free value in its eased one."""
    return jnp.hypot(1, free / 4)
