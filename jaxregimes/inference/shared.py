"""Importance sampling for the parameters that a solver must be given, such as a season.

The solver draws all the rest, r, exactly at a few values a of those parameters, the *anchors*.
Since p(r | a, y) = p(r, y) p(a | r, y) / p(a, y), a draw from an even mixture over the anchors has
the weight 1 / mean(p(a | r, y) / p(a, y)), and the mean weight is the evidence. Each new anchor
comes from the weighted draws so far (Cornuet and others 2012).
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxregimes.protocol import Data, Hyper, Solver, State
from jaxregimes.runtime.placement import take

_FEWEST_ANCHORS, _MOST_ANCHORS = 6, 40
_CLIMB = 3  # steps from the solver's first guess towards the mode, before the first anchor
_RUNS = 8  # that the draws are dealt into, for the error of the evidence


class Weighed(NamedTuple):
    """Draws of the rest, each with the normal law of the shared parameters given it."""

    states: State
    means: Float[np.ndarray, "draws shared"]
    roots: Float[np.ndarray, "draws shared shared"]  # Cholesky factors of the precisions
    log_weights: Float[np.ndarray, " draws"]
    lost: float  # to pruning, at the last anchor

    @property
    def weights(self) -> Float[np.ndarray, " draws"]:
        return np.exp(self.log_weights - np.logaddexp.reduce(self.log_weights))

    @property
    def effective(self) -> float:
        return float(1 / (self.weights**2).sum())

    @property
    def log_evidence_runs(self) -> Float[np.ndarray, " runs"]:
        runs = (self.log_weights[run::_RUNS] for run in range(_RUNS))
        return np.array([np.logaddexp.reduce(logs) - np.log(len(logs)) for logs in runs])

    def resampled(
        self, rng: np.random.Generator, solver: Solver, data: Data, hyper: Hyper, count: int
    ) -> State:
        """Whole states of equal weight. Copies of one draw get parameters of their own."""
        rows, shared = self.draw_shared(rng, count)
        return solver.given_shared(rng, take(self.states, rows), shared, data, hyper)

    def draw_shared(self, rng: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The draws that systematic resampling picks, shuffled, and a value given each."""
        levels = (rng.permutation(count) + rng.random()) / count
        rows = np.searchsorted(np.cumsum(self.weights)[:-1], levels)
        noise = rng.normal(size=(count, self.means.shape[1], 1))
        return rows, self.means[rows] + np.linalg.solve(self.roots[rows].mT, noise)[..., 0]


def weigh_shared(
    solver: Solver, rng: np.random.Generator, data: Data, hyper: Hyper, count: int
) -> Weighed:
    """Enough draws to stand for `count`: two fifths as many effective ones, or of a large count
    200 or a fifth. Each anchor costs a recursion."""
    anchor, spread = solver.shared_prior(hyper)
    enough = np.clip(200, count / 5, 2 * count / 5)
    for _ in range(_CLIMB):
        solution = solver.solve(data, hyper, anchor)
        anchor = solution.shared_laws(rng, solution.draw(rng, 4))[0].mean(axis=0)
    prior = (np.zeros((1, len(anchor))), np.eye(len(anchor))[None] / spread)
    anchors, log_joints, parts = [], [], []
    for number in range(1, _MOST_ANCHORS + 1):
        solution = solver.solve(data, hyper, anchor)
        states = solution.draw(rng, max(int(enough / 4), _RUNS))
        means, precisions = solution.shared_laws(rng, states)
        anchors.append(anchor)
        log_joints.append(solution.log_evidence + _log_normals(anchor[None], *prior).item())
        parts.append((states, means, np.linalg.cholesky(precisions)))
        every, means, roots = _join(parts)
        ratios = _log_normals(np.array(anchors), means, roots) - log_joints
        log_weights = np.log(number) - np.logaddexp.reduce(ratios, axis=1)
        weighed = Weighed(every, means, roots, log_weights, 0.0)
        if number >= _FEWEST_ANCHORS and weighed.effective >= enough:
            break
        anchor = weighed.draw_shared(rng, 1)[1][0]
    return weighed._replace(lost=solution.lost_probability(states))


def _log_normals(
    points: Float[np.ndarray, "points shared"], means: np.ndarray, roots: np.ndarray
) -> Float[np.ndarray, "laws points"]:
    squares = (((points[None] - means[:, None]) @ roots) ** 2).sum(axis=-1)
    log_heights = np.log(np.diagonal(roots, axis1=1, axis2=2) / np.sqrt(2 * np.pi)).sum(axis=1)
    return log_heights[:, None] - squares / 2


def _join(stacks: list[State]) -> State:
    """Padded with zeros to the largest."""

    def join(*leaves: np.ndarray) -> np.ndarray:
        shape = np.max([leaf.shape[1:] for leaf in leaves], axis=0).astype(int)
        whole = np.zeros((sum(map(len, leaves)), *shape), leaves[0].dtype)
        for rows, leaf in zip(np.split(whole, len(leaves)), leaves, strict=True):
            rows[tuple(map(slice, leaf.shape))] = leaf
        return whole

    return jax.tree.map(join, *stacks)
