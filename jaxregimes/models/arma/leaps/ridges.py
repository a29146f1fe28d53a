"""Moves of the AR and MA terms along the ridges that a Langevin step cannot follow.

Near a unit root the intercept must follow the AR term round a sharp bend, and where AR and MA roots
cancel the two must move together. So these moves take steps of all sizes, in one term or in such a
pair, of one regime or of all, and carry the intercepts along with their best fit.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxregimes.distributions.hierarchies import CoefficientHyper
from jaxregimes.kernels.numerics.loops import unsigned
from jaxregimes.kernels.numerics.small import choose, membership, pick
from jaxregimes.kernels.numerics.variates import log_uniform, open_uniform, to_normal
from jaxregimes.kernels.regression import normal_wishart
from jaxregimes.kernels.regression.normal_wishart import Coefficients
from jaxregimes.models.arma.leaps.terms import ChainTerms, with_intercepts
from jaxregimes.protocol import Scalar

_MOVES = 9
_STEPS = (0.7, 8.0)  # the range of a step's standard deviation
_TOGETHER = 0.5  # the share of moves that all regimes make


def directions(terms: ChainTerms) -> Float[np.ndarray, "ways shape"]:
    """Each AR or MA term alone, and each lag's two terms against one another."""
    mean, unit = terms.mean, np.eye(terms.mean.size)
    ar, ma = unit[1 : 1 + mean.p], unit[mean.width :]
    ways = np.concatenate([ar, ma, ar[: len(ma)] - ma[: len(ar)]])
    own = ways[:, terms.columns[terms.shape]]
    return own[np.abs(own).sum(axis=1) == np.abs(ways).sum(axis=1)]


def follow_ridges(
    key: PRNGKeyArray,
    terms: ChainTerms,
    current: Coefficients,
    path: Int[Array, " dates"],
    weights: Float[Array, " dates"],
    hyper: CoefficientHyper,
) -> tuple[Float[Array, "states columns"], Scalar]:
    """Leave the posterior of the occupied regimes' values invariant, with the hierarchy's precision
    integrated out, and give the share of moves accepted. Each takes one pass over the dates."""
    ways, states = jnp.asarray(directions(terms)), len(current.values)
    occupied = membership(path, terms.data.observed, states).any(axis=1)

    def move(carry: tuple[Array, Array, Scalar], row: tuple[Array, Array]) -> tuple[tuple, Array]:
        (free, whitened, height), (moving, uniforms) = carry, row
        for_all, for_state, for_way, for_size, for_step, threshold = uniforms
        one = jnp.arange(states) == pick(for_state, occupied.astype(float))
        step = log_uniform(for_size, *_STEPS) * to_normal(for_step)
        steps = jnp.where(moving & occupied & (one | (for_all < _TOGETHER)), step, 0.0)
        way = ways[unsigned(for_way * len(ways))]
        new = terms.with_shape(free, terms.eased(free) + steps[:, None] * way[None, :])
        log_volume = jnp.where(occupied[:, None], jnp.log(terms.stretch(new)), 0.0).sum()
        if terms.has_intercept:
            # They stay as many standard errors from their best fit as they were at the start.
            fit = terms.intercepts(new, path, jnp.zeros(states), weights)
            whitened = jnp.where(moving, whitened, fit.whitened(free[:, 0]))
            new = with_intercepts(new, fit.shifts(whitened))
            errors = fit.errors(new[:, 0])
            log_volume = log_volume - jnp.log(jnp.diag(fit.root)).sum()
        else:
            errors = terms.mean.errors(terms.rows(new, path), terms.data)
        prior = normal_wishart.log_marginal(new - current.mean, occupied, hyper)
        proposed = log_volume + prior - (weights * errors**2).sum() / 2
        accept = ~moving | (jnp.log(threshold) < proposed - height)
        return choose(accept, (new, whitened, proposed), carry), accept

    # A first step of zero, always taken, weighs the start without compiling the density twice.
    rows = (jnp.arange(_MOVES + 1) > 0, open_uniform(key, (_MOVES + 1, 6)))
    (free, _, _), accepted = lax.scan(
        move, (current.values, jnp.zeros(states), jnp.zeros(())), rows
    )
    return free, accepted[1:].mean(dtype=float)
