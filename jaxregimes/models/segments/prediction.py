"""The law of each observation given those before it: with all breaks summed out, or in one draw."""

from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxregimes.kernels.segments.backends import Host, Numbers, log_total, special
from jaxregimes.kernels.segments.recursion import BLOCK, Filter
from jaxregimes.kernels.segments.smoothing import sums_at
from jaxregimes.models.segments.counts import CountSegments
from jaxregimes.models.segments.families import Family, bind, family_of, log_extras
from jaxregimes.models.segments.normal import NormalSegments
from jaxregimes.models.segments.prior import SegmentHyper, length_law
from jaxregimes.models.segments.sample import known, on_dates
from jaxregimes.models.segments.state import Design, SegmentState
from jaxregimes.protocol import Data, OneStep, Values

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


def replicate(
    rng: np.random.Generator, design: Design, state: SegmentState, data: Data, hyper: SegmentHyper
) -> tuple[Values, Values]:
    """Each date's log density, and another value from its law: the draw's segment before it goes
    on, or a new one opens. A date that is in no segment is replicated as the next one is."""
    family, dates = bind(design, data, hyper, state.season, Host()), np.arange(int(data.n))
    sample, places = family.sample, np.arange(family.sample.size)
    slots, starts = (part[np.maximum(places - 1, 0)] for part in sample.segment_of(state, np))
    hazard = length_law(design, hyper.extra_lengths[state.point]).hazard(places - starts)
    hazard[0] = 1.0
    opening = family.opening_law(places, hyper.jumps[state.point])
    going_on, values = _going_on(rng, family, state, slots, starts)
    with np.errstate(divide="ignore"):
        own = np.logaddexp(
            np.log1p(-hazard) + going_on, np.log(hazard) + opening.log_density(sample.y)
        )
    logs = log_extras(design, data, hyper, Host())[dates]
    logs[sample.dates] += own

    values = np.where(rng.random(len(places)) < hazard, opening.draw(rng, len(places)), values)
    values = values[sample.position(dates, np)]
    if design.counts:
        return logs, values
    season = on_dates(design, data, hyper, state.season, dates, np).basis @ state.season
    return logs, hyper.location + hyper.scale * (values + season)


def _going_on(
    rng: np.random.Generator, family: Family, state: SegmentState, slots: Numbers, starts: Numbers
) -> tuple[Values, Values]:
    y = family.sample.y
    if isinstance(family, CountSegments):
        means = state.coefficients[slots, 0] * family.exposure
        return y * np.log(means) - means - special.gammaln(y + 1), 1.0 * rng.poisson(means)
    assert isinstance(family, NormalSegments)
    errors, variances = family.errors(starts, state.coefficients[slots]), state.variances[slots]
    logs = -(errors**2 / variances + np.log(2 * np.pi * variances)) / 2
    return logs, y - errors + np.sqrt(variances) * rng.standard_normal(len(y))
