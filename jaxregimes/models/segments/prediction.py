"""The law of each observation given those before it: with all breaks summed out, or in one draw."""

from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxregimes.kernels.segments.backends import Host, log_total, special
from jaxregimes.kernels.segments.recursion import BLOCK, Filter
from jaxregimes.kernels.segments.smoothing import sums_at
from jaxregimes.models.segments.families.binding import Family, bind, family_of, log_extras
from jaxregimes.models.segments.prior import SegmentHyper, length_law
from jaxregimes.models.segments.sample import known, on_dates
from jaxregimes.models.segments.state import Design, SegmentState
from jaxregimes.protocol import Data, OneStep, Prediction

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


def predict_in_draw(
    rng: np.random.Generator, design: Design, state: SegmentState, data: Data, hyper: SegmentHyper
) -> Prediction:
    """On each date the draw's segment goes on, or a new one opens. A date that is in no segment,
    being missing or an outlier, takes the law that the next one has."""
    family, dates = bind(design, data, hyper, state.season, Host()), np.arange(int(data.n))
    sample = family.sample
    places = sample.position(dates, np)
    own = on_dates(design, data, hyper, state.season, dates, np)
    slots, starts = (part[np.maximum(places - 1, 0)] for part in sample.segment_of(state, np))
    hazard = length_law(design, hyper.extra_lengths[state.point]).hazard(places - starts)
    hazard[places == 0] = 1.0
    laws = (
        family.law_in(state, slots, starts, places),
        family.opening_law(places, hyper.jumps[state.point]),
    )
    weights, logs = np.stack([1 - hazard, hazard]), np.stack([w.log_density(own.y) for w in laws])
    log_density = special.logsumexp(logs, axis=0, b=weights)
    mean = (weights * [law.moments()[0] for law in laws]).sum(axis=0)
    pit = (weights * [law.below(own.y) for law in laws]).sum(axis=0)
    going_on, opened = (law.draw(rng, len(dates)) for law in laws)
    replicate = np.where(rng.random(len(dates)) < hazard, opened, going_on).astype(float)

    half_tie = np.exp(log_density) / 2 if design.counts else 0.0
    below, above = np.maximum([pit - half_tie, 1 - pit - half_tie], np.finfo(float).eps)
    log_density *= np.isin(dates, sample.dates)
    log_density += log_extras(design, data, hyper, Host(), rng)[dates]
    if not design.counts:
        offset = hyper.location + hyper.scale * (own.basis @ state.season)
        mean, replicate = offset + hyper.scale * mean, offset + hyper.scale * replicate
    return Prediction(log_density, mean, below, above, replicate)
