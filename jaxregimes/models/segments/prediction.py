"""The law of each observation given those before it, with all breaks summed out."""

from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxregimes.kernels.segments.backends import Host, log_total
from jaxregimes.kernels.segments.recursion import BLOCK, Filter
from jaxregimes.kernels.segments.smoothing import sums_at
from jaxregimes.models.segments.families import Family, family_of
from jaxregimes.models.segments.sample import known, on_dates
from jaxregimes.protocol import Data, OneStep

_FAINT = 1e-12  # starts below this probability are left out of all but the density


def predict_known(
    family: Family, found: Filter, data: Data, season: np.ndarray, first: int
) -> OneStep:
    """Of the known values from date `first` on. One that is in no segment, being an outlier or
    later than the filter, is predicted as though it came next."""
    design, hyper, kept = family.design, family.hyper, family.sample.dates
    dates = first + np.flatnonzero(known(data, np)[first:])
    places, inside = np.searchsorted(kept, dates), np.isin(dates, kept)
    table = np.empty((4, len(dates)))
    rows = np.flatnonzero(inside)
    for chunk in np.split(rows, 1 + np.flatnonzero(np.diff((places[rows] - 1) // BLOCK))):
        if len(chunk):
            table[:, chunk] = _predict(family, found, places[chunk])
    for row in np.flatnonzero(~inside):
        sample = on_dates(
            design, data, hyper, season, np.append(kept[: places[row]], dates[row]), np
        )
        table[:, [row]] = _predict(family_of(design, hyper, sample, Host()), found, places[[row]])
    errors, sd, log_density, pit = table
    mean = np.asarray(data.y)[dates] - hyper.scale * errors
    return OneStep(dates, mean, hyper.scale * sd, log_density - np.log(hyper.scale), pit)


def _predict(
    family: Family, found: Filter, places: Int[np.ndarray, " rows"]
) -> Float[np.ndarray, "4 rows"]:
    """Errors, standard deviations, log densities and PITs, at places that follow one block."""
    grid, y, count = found.grid, family.sample.y[places], len(places)
    # Mixture components: the row that each belongs to, its log weight, and its law.
    rows = np.repeat(np.arange(count), len(grid.layers))
    opening = grid.log_prior + (found.closed[places - 1] if places[0] else 0.0)
    law = family.opening_law(places[rows], np.tile(family.hyper.jumps, count))
    parts: list[tuple[Any, Any, Any]] = [(rows, opening.ravel(), law)]
    if places[0]:
        block = found.blocks[(places[0] - 1) // BLOCK]
        starts = block.starts.dates
        lasting = grid.lengths.log_at_least((places[:, None] + 1 - starts)[..., None])
        before = np.moveaxis(found.opened[starts] + lasting + grid.log_prior, -1, 0)
        rows, slots = np.nonzero(starts < places[:, None])
        sums = sums_at(family, block, places[rows] - 1, slots)
        for layer, log_evidence in enumerate(block.log_evidence):
            going = log_total(before[grid.layers == layer]) + log_evidence[(places - 1) % BLOCK]
            kinds, law = family.next_law(sums, places[rows], starts[slots], layer)
            parts.append((rows, going[rows, slots] + np.log(kinds), law))
    rows, logs, *fields = (
        np.concatenate([array.ravel() for array in column])
        for column in zip(*(np.broadcast_arrays(r, w, *law) for r, w, law in parts), strict=True)
    )
    law = type(law)(*fields)

    def log_sums(logs: np.ndarray) -> np.ndarray:
        top = np.full(count, -np.inf)
        np.maximum.at(top, rows, logs)
        return top + np.log(np.bincount(rows, np.exp(logs - top[rows])))

    logs = logs - log_sums(logs)[rows]
    log_density = log_sums(logs + law.log_density(y[rows]))
    seen = logs > np.log(_FAINT)
    rows, weights, law = rows[seen], np.exp(logs[seen]), type(law)(*(f[seen] for f in fields))
    means, variances = law.moments()
    mean = np.bincount(rows, weights * means)
    variance = np.bincount(rows, weights * (variances + (means - mean[rows]) ** 2))
    pit = np.bincount(rows, weights * law.below(y[rows]))
    return np.array([y - mean, np.sqrt(variance), log_density, pit])
