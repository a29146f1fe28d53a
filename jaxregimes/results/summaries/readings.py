"""What users read off a fit, draw by draw, so that a run is judged on that too."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxregimes.errors import SamplingError
from jaxregimes.inference.evidence import pool_evidence
from jaxregimes.inference.mixing import mixing
from jaxregimes.inference.posterior import Posterior
from jaxregimes.inference.run_length import Shortfall
from jaxregimes.protocol import Data, Sampled
from jaxregimes.results.summaries.described import Described, describe
from jaxregimes.results.summaries.diagnostics import (
    JUDGES,
    MAX_EVIDENCE_SE,
    MAX_R_HAT,
    MAX_STRUCTURE_R_HAT,
    meets_target,
)

_DATES = 6  # on which each path is watched
_WINDOWS = 10  # in which each group's changes are
_SURE = 0.05  # a probability this near 0 or 1 reads the same whatever its error
_DISAGREEMENT = 0.1  # in R-hat at the first length; slow chains have less in proportion to it
_SETTLED = 1.05  # the split R-hat of a chain that has made up its mind
_TEMPERABLE = 8.0  # a log-likelihood's sd, beyond which a ladder's rungs are too few to swap


class Reading(NamedTuple):
    topic: str  # as in "the chains agree on ..."
    name: str
    draws: Float[np.ndarray, "chain draw"]
    source: str = ""  # the scalar or path that it is read from


def readings(
    described: Described, shape: tuple[int, int], label: Callable[[int], str] = str
) -> list[Reading]:
    """Every scalar, each path on a spread of dates, and whether each group changes in each of some
    windows. The last date's parameters, from which forecasts start, are among them."""
    groups = {name: group for name, group in described.groups.items() if group.active.shape[1] > 1}
    found = [
        Reading(_topic(name, groups), name, draws, name)
        for name, draws in described.scalars.items()
    ]
    length = next(iter(described.groups.values())).paths.shape[1]
    dates = np.unique(np.linspace(0, length - 1, _DATES).astype(int)).tolist()
    paths = {name: group.at(name, dates) for group in groups.values() for name in group.parameters}
    for name, values in (
        paths | {name: path[:, dates] for name, path in described.paths.items()}
    ).items():
        found += [
            Reading(f"the path of {name}", f"{name} at {label(date)}", column.reshape(shape), name)
            for date, column in zip(dates, values.T, strict=True)
        ]
    edges = np.unique(np.linspace(0, length, _WINDOWS + 1).astype(int))
    for name, group in groups.items():
        changed = np.logical_or.reduceat(group.changes, edges[:-1], axis=1)
        for first, stop, column in zip(edges[:-1], edges[1:], changed.T, strict=True):
            if _SURE < column.mean() < 1 - _SURE:
                what = f"a change in the {name} between {label(first)} and {label(stop - 1)}"
                found.append(
                    Reading(f"the breaks in the {name}", what, column.reshape(shape) * 1.0)
                )
    return found


def judge(watched: list[Reading], method: str) -> pd.DataFrame:
    rows = [JUDGES[method](reading.draws) for reading in watched]
    return pd.DataFrame(rows, [reading.name for reading in watched], ["ess_bulk", "r_hat"])


def essential(model: Sampled, watched: list[Reading]) -> Bool[np.ndarray, " readings"]:
    """Those on which the main verdict rests."""
    names = model.essentials
    return np.array([not names or reading.source in names for reading in watched])


def shortfall(model: Sampled, posterior: Posterior, data: Data) -> Shortfall | None:
    """How a run misses its target, if it does."""
    try:
        described = describe(model, posterior, data)
    except SamplingError:  # raised again when its fit is built, without costing a batch the others
        return None
    method, watched = posterior.settings["method"], readings(described, posterior.shape)
    sizes, r_hats = judge(watched, method).to_numpy().T
    runs = posterior.log_evidence if method == "smc" else None
    vague = runs is not None and pool_evidence(runs)[1] > MAX_EVIDENCE_SE
    main = essential(model, watched)
    met = meets_target(sizes[main].min(), r_hats[main].max(), method)
    unmet = "unmet_scouts" in posterior.settings
    if met and not vague and not unmet and (r_hats[~main] <= MAX_STRUCTURE_R_HAT).all():
        return None
    limit = max(MAX_R_HAT, 1 + _DISAGREEMENT / posterior.settings.get("lengthened", 1))
    alone = [mixing(chain[None])[1] for chain in watched[r_hats.argmax()].draws]
    fits = described.scalars.get("log_likelihood")
    spread = np.inf if fits is None else np.median(fits.std(axis=1))
    settled = bool(np.median(alone) < _SETTLED and spread < _TEMPERABLE)
    return Shortfall(
        disagree=unmet or r_hats.max() > limit,
        stuck=r_hats.max() > 1 + _DISAGREEMENT and settled,
    )


def _topic(scalar: str, groups: dict) -> str:
    """Empty for those that only serve the sampler's judge."""
    for name, group in groups.items():
        if scalar in (f"{name}_regimes", f"{name}_breaks"):
            return f"the {scalar.removeprefix(f'{name}_')} in the {name}"
        for parameter in group.parameters:
            if scalar in (f"average_{parameter}", f"last_{parameter}"):
                return f"the path of {parameter}"
    return ""
