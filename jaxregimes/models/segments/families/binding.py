"""A kind of segment bound to its observations, and what those outside any segment score."""

import numpy as np

from jaxregimes.kernels.segments.backends import Backend, Numbers
from jaxregimes.models.segments.families.binomial import BinomialSegments
from jaxregimes.models.segments.families.counts import CountSegments
from jaxregimes.models.segments.families.normal import NormalSegments
from jaxregimes.models.segments.prior import SegmentHyper
from jaxregimes.models.segments.sample import Sample, gather, known, on_dates
from jaxregimes.models.segments.state import Design
from jaxregimes.protocol import Data

Family = NormalSegments | CountSegments
_OUTLIER_PRIOR = (0.5, 100.0)  # the beta law of the share of outliers


def family_of(design: Design, hyper: SegmentHyper, sample: Sample, backend: Backend) -> Family:
    counts = BinomialSegments if design.binomial else CountSegments
    return (counts if design.counts else NormalSegments)(design, hyper, sample, backend)


def bind(
    design: Design, data: Data, hyper: SegmentHyper, season: Numbers, backend: Backend
) -> Family:
    return family_of(design, hyper, gather(design, data, hyper, season, backend), backend)


def log_extras(
    design: Design,
    data: Data,
    hyper: SegmentHyper,
    backend: Backend,
    rng: np.random.Generator | None = None,
) -> Numbers:
    """What each date's log density has beside its segment's: the change of units, the chance of
    being an outlier or not given the earlier ones, and an outlier's own wide law. With `rng`,
    that chance is a draw from its posterior instead."""
    xp, seen = backend.xp, known(data, backend.xp)
    if data.outliers is None:
        return -xp.log(hyper.scale) * seen
    every = on_dates(design, data, hyper, hyper.rough_season, xp.arange(data.capacity), xp)
    seen = seen & (xp.abs(every.y) <= hyper.largest)  # a fill value is no observation
    logs = -xp.log(hyper.scale) * seen
    wild, (prior_wild, prior_tame) = seen & data.outliers, _OUTLIER_PRIOR
    if rng is None:
        earlier = xp.cumsum(seen) - seen
        share = (prior_wild + xp.cumsum(wild) - wild) / (prior_wild + prior_tame + earlier)
    else:
        share = rng.beta(prior_wild + wild.sum(), prior_tame + (seen & ~wild).sum())
    density = family_of(design, hyper, every, backend).outlier_law().log_density(every.y, xp)
    return logs + xp.where(wild, xp.log(share) + density, seen * xp.log1p(-share))
