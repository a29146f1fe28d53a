"""Moves of the coefficients that enter a latent volatility model linearly."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxregimes.kernels.metropolis.manifold_mala import Geometry, manifold_mala
from jaxregimes.kernels.numerics.small import product, vector_matrix
from jaxregimes.kernels.volatility.log_volatility import AR1, Path
from jaxregimes.models.volatility.returns import EFFECT_SCALE
from jaxregimes.protocol import Scalar


def move_linear(
    key: PRNGKeyArray,
    values: Float[Array, " size"],
    log_likelihood: Callable[[Array], Scalar],
    columns: Float[Array, "dates size"],
    information: Float[Array, " dates"],
    scale: Scalar | float,
) -> Float[Array, " size"]:
    """Under a normal prior of this scale. The posterior is too near normal to need tuning."""
    metric = product(columns.T, columns * information[:, None]) + jnp.eye(len(values)) / scale**2

    def log_density(at: Array) -> Scalar:
        return log_likelihood(at) - ((at / scale) ** 2).sum() / 2

    def geometry(at: Array) -> Geometry:
        return Geometry(*jax.value_and_grad(log_density)(at), metric)

    return manifold_mala(key, values, geometry, 1.2 * len(values) ** (-1 / 6))[0]


def move_effects(
    key: PRNGKeyArray,
    effects: Float[Array, " size"],
    path: Path,
    process: AR1 | None,
    log_likelihood: Callable[[Array, Path], Scalar],
    columns: Float[Array, "dates size"],
    powers: Path,
    observed: Bool[Array, " dates"],
) -> tuple[Array, Path]:
    """First with the latent log variance held, and then with it making up for the change. The first
    suits a regressor that comes and goes, and the second one that is as smooth as the path."""
    held_key, trade_key = jax.random.split(key)
    effects = move_linear(
        held_key, effects, lambda at: log_likelihood(at, path), columns, powers / 2, EFFECT_SCALE
    )
    if process is None:
        return effects, path

    def traded(at: Array) -> Path:
        return path - vector_matrix(at - effects, columns.T)

    def log_density(at: Array) -> Scalar:
        return log_likelihood(at, traded(at)) + process.log_density(traded(at), observed)

    centred = process._replace(level=jnp.zeros(()))
    shocks = jax.vmap(centred.shocks, (1, None), 1)(columns, observed)
    moved = move_linear(trade_key, effects, log_density, shocks, observed, EFFECT_SCALE)
    return moved, traded(moved)
