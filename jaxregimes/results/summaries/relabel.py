"""Gives regimes the same label in every draw that has the same number of them.

Carpantier and Dufays (2014, section 5) cluster the dates by their posterior mean parameters, and
read each regime's parameters off one typical date. We take their clusters as a first reference,
then match each draw's states to it one to one, so that short regimes with no sure date work too.
"""

import warnings
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from jaxregimes.errors import InputError, check_integer
from jaxregimes.results.summaries.draws import GroupDraws

_REFINEMENTS = 3


@dataclass(frozen=True)
class Regimes:
    """The draws with one number of regimes. Regimes are in order of first appearance."""

    draws: GroupDraws
    chosen: Int[np.ndarray, " draws"]  # their places among all the draws
    states: Int[np.ndarray, "draws regimes"]  # which of a draw's states each regime is
    probability: Float[np.ndarray, "dates regimes"]

    def parameters(self) -> dict[str, Float[np.ndarray, "draws regimes"]]:
        """The model's parameters, and how each regime's time is spent."""
        group, states = self.draws, self.draws.active.shape[1]
        spells = np.stack(
            [
                np.bincount(path[starts], minlength=states) + (np.arange(states) == path[0])
                for path, starts in zip(group.paths, group.changes, strict=True)
            ]
        )
        named = {**group.parameters, **group.about_moves} | {
            "duration": group.occupancy / np.maximum(spells, 1),
            "share": group.occupancy / group.paths.shape[1],
        }
        if group.transition is not None:
            named["stay_probability"] = np.diagonal(group.transition, axis1=1, axis2=2)
        return {name: np.take_along_axis(values, self.states, 1) for name, values in named.items()}


def choose_count(name: str, group: GroupDraws, count: int | None) -> int:
    """The number of regimes asked for, which some draw must have; by default the likeliest."""
    seen = np.bincount(group.counts)
    chosen = (
        int(seen.argmax()) if count is None else check_integer("The number of regimes", count, 1)
    )
    if chosen >= len(seen) or not seen[chosen]:
        options = np.flatnonzero(seen).tolist()
        raise InputError(f"No draw has {chosen} {name} regimes. Choose from {options}.")
    return chosen


def relabel(group: GroupDraws, count: int) -> Regimes:
    draws = group.subset(group.counts == count)
    if group.middles is not None:  # segments are in order already
        states, dates = np.tile(np.arange(count), (len(draws.paths), 1)), draws.paths.shape[1]
        probability = np.zeros((dates, count))
        for path in draws.paths:
            probability[np.arange(dates), path] += 1 / len(states)
        return Regimes(draws, np.flatnonzero(group.counts == count), states, probability)
    probability = np.eye(count)[_cluster_dates(draws, count)]
    for _ in range(_REFINEMENTS):
        states = _match(draws, probability)
        probability = np.column_stack([(draws.paths == s[:, None]).mean(axis=0) for s in states.T])
    likeliest = probability.argmax(axis=1)
    first_seen = [
        np.argmax(likeliest == regime) if regime in likeliest else len(likeliest) + peak
        for regime, peak in enumerate(probability.argmax(axis=0))
    ]
    order = np.argsort(first_seen)
    return Regimes(
        draws, np.flatnonzero(group.counts == count), states[:, order], probability[:, order]
    )


def impulse_responses(
    parameters: dict[str, Float[np.ndarray, "draws regimes"]], horizon: int
) -> Float[np.ndarray, "steps draws regimes"]:
    """The effect of a unit error, for as long as the regime lasts."""
    responses = [np.ones_like(parameters["intercept"])]
    for step in range(1, horizon + 1):
        lags = [lag for lag in range(1, step + 1) if f"ar{lag}" in parameters]
        echo = sum(parameters[f"ar{lag}"] * responses[-lag] for lag in lags)
        responses.append(echo + parameters.get(f"ma{step}", 0 * responses[0]))
    return np.stack(responses)


def _cluster_dates(draws: GroupDraws, count: int) -> Int[np.ndarray, " dates"]:
    from scipy.cluster.vq import kmeans2

    features = []
    for name in draws.parameters:
        if name != "long_run_mean":  # its mean is erratic near a unit root
            path = np.concatenate([draws.at(name, dates).mean(axis=0) for dates in draws.chunks()])
            features.append(
                (path - path.mean()) / (draws.parameters[name][draws.active].std() or 1)
            )
    points = np.column_stack(features)
    centres = points[:1]
    while len(centres) < count:  # farthest-point starts, so that no random numbers are needed
        distances = ((points[:, None] - centres[None]) ** 2).sum(axis=2).min(axis=1)
        centres = np.vstack([centres, points[distances.argmax()]])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # an empty cluster is filled by the refinements
        return kmeans2(points, centres, minit="matrix")[1]


def _match(draws: GroupDraws, probability: Float[np.ndarray, "dates regimes"]) -> np.ndarray:
    """For each draw, the assignment of states to regimes that agrees on the most dates."""
    from scipy.optimize import linear_sum_assignment

    states = np.empty((len(draws.paths), probability.shape[1]), np.intp)
    for row, (path, active) in enumerate(zip(draws.paths, draws.active, strict=True)):
        candidates = np.flatnonzero(active)
        overlap = probability.T @ (path[:, None] == candidates[None, :])
        states[row] = candidates[linear_sum_assignment(overlap, maximize=True)[1]]
    return states
