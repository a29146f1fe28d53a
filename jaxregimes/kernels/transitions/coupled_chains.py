"""A variance chain that moves differently just after the mean changes.

Carpantier and Dufays (2014), section 3.1: for a window after each change, state j stays with
probability lambda[j] and otherwise moves anywhere. Their lambda ~ Beta(alpha weights[j] + kappa,
alpha (1 - weights[j])) is the diagonal of a second sticky HDP matrix, so a latent destination for
each such departure keeps the hyperparameters' updates exact.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import logsumexp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxregimes.distributions.sticky_hdp import StickyHDPHyper
from jaxregimes.kernels.numerics.small import pick
from jaxregimes.kernels.numerics.variates import log_dirichlet, log_gamma, open_uniform
from jaxregimes.kernels.transitions import sticky_hdp
from jaxregimes.kernels.transitions.sticky_hdp import StickyHDP

Stays = Float[Array, "states 2"]  # the logs of lambda and of 1 - lambda

# Far beyond any acceptance threshold, and small enough for running sums to keep their digits.
_LARGEST_GAIN = 1e4


def recently_changed(path: Int[Array, " dates"], window: int) -> Bool[Array, " dates"]:
    """Whether each date is one of the first `window` of a spell, other than the first spell."""
    dates = jnp.arange(len(path))
    changed = (path != jnp.roll(path, 1)) & (dates > 0)
    return dates - lax.cummax(jnp.where(changed, dates, -window)) < window


def log_matrix(stays: Stays) -> Float[Array, "states states"]:
    states = len(stays)
    return jnp.where(jnp.eye(states, dtype=bool), stays[:, :1], stays[:, 1:] - jnp.log(states - 1))


def gains(
    stays: Stays, log_transition: Float[Array, "states states"], path: Int[Array, " dates"]
) -> Float[Array, " dates"]:
    """What the log probability of each move in the path gains if it falls in a window."""
    gain = (log_matrix(stays) - log_transition)[jnp.roll(path, 1), path]
    return jnp.clip(gain, -_LARGEST_GAIN, _LARGEST_GAIN)


def draw_prior(key: PRNGKeyArray, law: StickyHDP) -> Stays:
    return _stays(log_dirichlet(key, sticky_hdp.row_concentrations(law)))


def update(
    key: PRNGKeyArray,
    law: StickyHDP,
    path: Int[Array, " dates"],
    recent: Bool[Array, " dates"],
    n: Int[Array, ""] | int,
    hyper: StickyHDPHyper,
) -> tuple[StickyHDP, Stays]:
    """Leave p(law, lambda | both paths) invariant; O(n states)."""
    exit_key, latent_key, law_key = jax.random.split(key, 3)
    states, path = len(law.log_initial), path.astype(jnp.int32)
    logs = log_gamma(exit_key, sticky_hdp.row_concentrations(law))
    exits = jax.nn.softmax(jnp.where(jnp.eye(states, dtype=bool), -jnp.inf, logs))
    latent = jax.vmap(pick)(open_uniform(latent_key, path[1:].shape), exits[path[:-1]])
    targets = jnp.where(recent[1:] & (path[1:] != path[:-1]), latent, path[1:])
    both = sticky_hdp.update(
        law_key,
        law._replace(log_transition=jnp.zeros((2 * states, states))),
        jnp.append(path[0], targets),
        n,
        hyper,
        origins=path[:-1] + states * recent[1:],
    )
    usual, coupled = jnp.split(both.log_transition, 2)
    return both._replace(log_transition=usual), _stays(coupled)


def _stays(logs: Float[Array, "states states"]) -> Stays:
    away = logsumexp(jnp.where(jnp.eye(len(logs), dtype=bool), -jnp.inf, logs), axis=1)
    return jnp.column_stack([jnp.diag(logs), away])
