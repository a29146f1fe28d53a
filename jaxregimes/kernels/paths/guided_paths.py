"""A proposal for a whole regime path: a mixture of hidden Markov models, one per guide.

Labels mean nothing, so paths are compared in *canonical* form, with their states numbered in the
order of some key. A proposed path that is not in that form has to be rejected.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxregimes.kernels.numerics.forms import Affine
from jaxregimes.kernels.numerics.loops import unsigned
from jaxregimes.kernels.numerics.recursions import add_up
from jaxregimes.kernels.numerics.small import Tree, membership, pick
from jaxregimes.kernels.paths.chain_path import count_transitions
from jaxregimes.kernels.paths.forward_backward import filter_states, sample_path

_UNUSED_MOVE = 0.01  # a count added to every transition, so that none is ruled out
_NEVER = -1e30


class PathLaw(NamedTuple):
    """A path's log probability is its entries' sum less the total. Guides stack on a last axis."""

    log_initial: Float[Array, "states ..."]
    log_transition: Float[Array, "states states *guides"]
    log_likelihoods: Float[Array, "dates states *guides"]
    log_total: Float[Array, " *guides"]


def path_law(
    path: Int[Array, " dates"],
    log_likelihoods: Float[Array, "dates states"],
    n: Int[Array, ""],
    recurring: bool,
) -> PathLaw:
    """Over paths like this canonical one, which use its states and move as often. Unless states
    are `recurring`, each leads only to the next."""
    labels = jnp.arange(log_likelihoods.shape[1])
    used = labels <= jnp.where(jnp.arange(len(path)) < n, path, 0).max()
    rows = count_transitions(path, n, len(labels))[0] + _UNUSED_MOVE
    initial = (labels == path[0]) + _UNUSED_MOVE * recurring
    if not recurring:
        rows = jnp.triu(jnp.tril(rows, 1))
    law = jnp.log(initial), jnp.log(rows / rows.sum(axis=1, keepdims=True))
    table = jnp.where(used[None, :], jnp.maximum(log_likelihoods, _NEVER), _NEVER)
    table = jnp.maximum(table - table.max(axis=1, keepdims=True), _NEVER)
    return PathLaw(*law, table, filter_states(*law, table, n).log_predictive.sum())


def draw_path(
    key: PRNGKeyArray, laws: PathLaw, log_shares: Float[Array, " guides"], n: Int[Array, ""]
) -> Int[Array, " dates"]:
    """From the mixture of a stack of laws."""
    key, guide_key = jax.random.split(key)
    law = one_guide(laws, pick(jax.random.uniform(guide_key), jnp.exp(log_shares)))
    return sample_path(key, law.log_initial, law.log_transition, law.log_likelihoods, n)


def log_path_probabilities(
    laws: PathLaw, path: Int[Array, " dates"], n: Int[Array, ""]
) -> Float[Array, " guides"]:
    """Under each of a stack of laws, in O(n guides)."""
    states = unsigned(path)

    def term(t: Array, _: None) -> tuple[None, Array]:
        move = laws.log_transition[states[jnp.maximum(t, 1) - 1], states[t]]
        return None, laws.log_likelihoods[t, states[t]] + jnp.where(t > 0, move, 0.0)

    total = add_up(term, None, n, len(path), jnp.zeros_like(laws.log_total), Affine())
    return total + laws.log_initial[states[0]] - laws.log_total


def canonical_labels(
    path: Int[Array, " dates"],
    observed: Bool[Array, " dates"],
    states: int,
    sizes: Float[Array, " dates"] | None = None,
) -> Int[Array, " states"]:
    """Each state's place in order of first appearance, or of its dates' mean size. The empty
    states come last."""
    held = membership(path, observed, states)
    keys = jnp.where(held, jnp.arange(len(path))[None, :], len(path)).min(axis=1).astype(float)
    if sizes is not None:
        keys = jnp.where(held, sizes[None, :], 0.0).sum(axis=1) / jnp.maximum(held.sum(axis=1), 1)
    return places(jnp.where(held.any(axis=1), keys, jnp.inf))


def places(keys: Float[Array, " states"]) -> Int[Array, " states"]:
    """Ranks from zero, with ties in their present order. A sort would stop XLA fusing the sweep."""
    order = jnp.arange(len(keys))
    tied = (keys[None, :] == keys[:, None]) & (order[None, :] < order[:, None])
    return ((keys[None, :] < keys[:, None]) | tied).sum(axis=1, dtype=jnp.int32)


def moved_to(labels: Int[Array, " states"], rows: Float[Array, "states ..."]) -> Array:
    """The rows, each in the place that its label gives."""
    return rows[unsigned(jnp.argmax(labels[None, :] == jnp.arange(len(labels))[:, None], axis=1))]


def one_guide(guides: Tree, number: Int[Array, ""]) -> Tree:
    return jax.tree.map(lambda leaf: leaf[..., unsigned(number)], guides)
