"""Whether runs are in one mode, judged by how their draws divide the dates into regimes."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxregimes.inference.posterior import Posterior, describe_draws
from jaxregimes.protocol import Data, Hyper, Sampled, State
from jaxregimes.runtime.lazy import lazy

graphs = lazy("scipy.sparse.csgraph")

_NEAR = 0.15  # a distance that one regime too many in four, or dates a little off, stay within

Paths = Int[np.ndarray, "*runs draws groups dates"]


class Partitions(NamedTuple):
    paths: Paths  # of the groups that drive more than the variance
    counts: Int[np.ndarray, "*runs draws groups"]  # of regimes, in every group


def partitions(model: Sampled, states: State, data: Data, hyper: Hyper) -> Partitions:
    """Of states with axes (run, draw)."""
    shape, posterior = jax.tree.leaves(states)[0].shape[:2], Posterior(states, hyper, {}, {}, {})
    groups = describe_draws(model, posterior, data._replace(guides=None)).groups.values()
    driving = [group for group in groups if list(group.parameters) != ["variance"]]
    paths = np.stack([group.path[:, : int(data.n)] for group in driving], axis=1)
    counts = np.stack([group.active.sum(axis=1) for group in groups], axis=1)
    return Partitions(paths.reshape(*shape, *paths.shape[1:]), counts.reshape(*shape, -1))


def distances(one: Int[np.ndarray, "groups dates"], others: Paths) -> Float[np.ndarray, " draws"]:
    """From 0 to 1: the average, over the regimes of both draws, of the Jaccard distance from a
    regime's dates to those of its best match. The group that differs most counts."""
    states, (draws, groups, _) = int(max(one.max(), others.max())) + 1, others.shape
    tables = np.arange(draws * groups).reshape(draws, groups, 1)
    cells = ((tables * states + one) * states + others).ravel()
    common = np.bincount(cells, minlength=tables.size * states**2).reshape(
        draws, groups, states, -1
    )
    ours, theirs = common.sum(axis=3, keepdims=True), common.sum(axis=2, keepdims=True)
    overlaps = common / np.maximum(ours + theirs - common, 1)
    matched = overlaps.max(axis=3).sum(axis=2) + overlaps.max(axis=2).sum(axis=2)
    return (1 - matched / ((ours > 0).sum(axis=(2, 3)) + (theirs > 0).sum(axis=(2, 3)))).max(axis=1)


def meets(run: Paths, others: Paths) -> Bool[np.ndarray, " other_draws"]:
    """Which other draws come as near to one of a run's as its own usually are to each other."""
    own = [distances(one, run[place + 1 :]) for place, one in enumerate(run[:-1])]
    reach = max(_NEAR, float(np.median(np.concatenate(own))))
    return np.min([distances(one, others) for one in run], axis=0) <= reach


def modes(runs: Paths) -> Int[np.ndarray, " runs"]:
    """A number for each run's mode. Runs that meet, if only through others, have the same."""
    pooled = runs.reshape(-1, *runs.shape[2:])
    met = np.array([meets(run, pooled).reshape(runs.shape[:2]).any(axis=1) for run in runs])
    return graphs.connected_components(met & met.T, directed=False)[1]
