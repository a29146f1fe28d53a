"""The moves of a chain that any emission can use. Each leaves the tempered posterior invariant."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxregimes.kernels.jumps.hdp_allocations import RegimeFitter
from jaxregimes.kernels.jumps.hdp_split_merge import Effort, Partition, split_or_merge_regimes
from jaxregimes.kernels.numerics.small import membership
from jaxregimes.models.core.chains import Chain, Law
from jaxregimes.models.core.emission import Emission
from jaxregimes.models.core.paths import Chains, Paths
from jaxregimes.protocol import Data, Hyper, Scalar, tempered

Rows = Float[Array, "states size"]
_EFFORT = Effort(attempts=1, cut_share=0.0, most_rounds=2)


def move_chain(
    key: PRNGKeyArray,
    emission: Emission,
    laws: tuple[Law, ...],
    paths: Paths,
    number: int,
    prior: tuple[Chain, Hyper],
    data: Data,
) -> tuple[tuple[Law, ...], Paths]:
    """The law of one chain given its path, and then its path given all the rest.

    Args:
        laws, paths: Of every chain. They come back with those of chain `number` replaced.
        prior: That chain, and its prior's numbers.
    """
    (law_key, path_key), (chain, hyper) = jax.random.split(key), prior
    law = chain.update(law_key, laws[number], paths[number], data.n, hyper)
    laws = (*laws[:number], law, *laws[number + 1 :])
    chains = Chains.of(paths, laws)
    return laws, chains.with_path(number, emission.move_path(path_key, chains, number, data)).paths


class RegimeRows(NamedTuple):
    """A chain's regimes as rows of unconstrained numbers, which are independent a priori."""

    values: Rows
    fresh: Rows  # a draw from their prior
    log_prior: Callable[[Array], Scalar]  # of one row, with its normalising constant
    log_densities: Callable[[Rows, Array], Float[Array, " dates"]]  # along a path
    # From a start and the dates' weights: a mode, and the precision's lower Cholesky factor there.
    refit: Callable[[Array, Array], tuple[Array, Array]]


def split_regimes(
    key: PRNGKeyArray, rows: RegimeRows, law: Law, path: Array, data: Data
) -> tuple[Partition, Scalar]:
    """Try to split a regime of a sticky HDP chain or merge two, after Jain and Neal (2007), and
    redraw the empty ones. It also says whether the attempt was accepted.

    The transition matrix is integrated out, so `move_chain` must follow before it is used.
    """

    def fits(values: Rows, path: Array) -> Array:
        return tempered(rows.log_densities(values, path), data.powers)

    def log_target(values: Rows, path: Array, occupied: Array) -> Scalar:
        priors = jnp.where(occupied, jax.vmap(rows.log_prior)(values), 0.0)
        return fits(values, path).sum() + priors.sum()

    def refit(start: Array, dates: Array) -> tuple[Array, Array]:
        return rows.refit(start, dates * data.powers)

    def overfit(start: Array, dates: Array) -> Scalar:
        """By Laplace's approximation, against a pooled regime that is a draw and not a mode."""
        mode, root = refit(start, dates)
        return (jnp.log(jnp.diag(root)) + (1 - math.log(2 * math.pi)) / 2).sum() - rows.log_prior(
            mode
        )

    fitter = RegimeFitter(refit, lambda row: fits(row[None], 0 * path), None, log_target, overfit)
    now = Partition(path, rows.values)
    (path, values), accepted = split_or_merge_regimes(key, now, law, data.n, fitter, _EFFORT)
    occupied = membership(path, data.observed, len(values)).any(axis=1)
    return Partition(path, jnp.where(occupied[:, None], values, rows.fresh)), accepted * 1.0
