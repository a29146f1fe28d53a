"""The observations that segments are made of: those that are known and not outliers, in a row."""

from typing import Any, NamedTuple

import numpy as np

from jaxregimes.kernels.segments.backends import Backend, Numbers
from jaxregimes.models.segments.prior import SegmentHyper
from jaxregimes.models.segments.state import Design, SegmentState
from jaxregimes.protocol import Data


class Sample(NamedTuple):
    """In the prior's units. Under JAX the arrays keep the data's capacity, with no power from
    `size` on."""

    dates: Numbers
    y: Numbers  # less the season
    times: Numbers
    exog: Numbers  # for counts, one column of exposures
    basis: Numbers  # of the season
    size: Numbers
    powers: Numbers = None  # on each likelihood; one

    def position(self, dates: Numbers, xp: Any) -> Numbers:
        """Of the first observation from each date on."""
        return xp.minimum(xp.searchsorted(self.dates, dates), self.size - 1)

    def segment_of(self, state: SegmentState, xp: Any) -> tuple[Numbers, Numbers]:
        """Each observation's slot in one draw, and the position at which that segment starts."""
        used = xp.arange(len(state.starts)) < state.count
        firsts = xp.where(used, self.position(state.starts, xp), len(self.y))
        slots = xp.searchsorted(firsts, xp.arange(len(self.y)), side="right") - 1
        return slots, firsts[slots]


def known(data: Data, xp: Any) -> Numbers:
    observed = xp.arange(data.capacity) < data.n
    return observed if data.gaps is None else observed & (data.gaps.slots < 0)


def gather(
    design: Design, data: Data, hyper: SegmentHyper, season: Numbers, backend: Backend
) -> Sample:
    xp, kept = backend.xp, known(data, backend.xp)
    if data.outliers is not None:
        kept = kept & ~data.outliers
    if xp is np:
        return on_dates(design, data, hyper, season, np.flatnonzero(kept), xp)
    (dates,) = xp.nonzero(kept, size=data.capacity, fill_value=data.capacity - 1)
    powers = xp.where(xp.arange(data.capacity) < kept.sum(), data.powers[dates], 0.0)
    return on_dates(design, data, hyper, season, dates, xp)._replace(size=kept.sum(), powers=powers)


def on_dates(
    design: Design, data: Data, hyper: SegmentHyper, season: Numbers, dates: Numbers, xp: Any
) -> Sample:
    """These may be missing or in the future, and then their values mean nothing."""
    times = 1.0 * dates if data.times is None else xp.asarray(data.times)[dates]
    y = xp.asarray(data.y)[xp.minimum(dates, data.capacity - 1)]
    basis = design.season_basis(times / hyper.tick, xp)
    if data.exog is None:
        exog = xp.ones((len(dates), int(design.counts)))
    else:
        exog = xp.asarray(data.exog)[dates]
    if not design.counts:
        y = (y - hyper.location) / hyper.scale - basis @ season
        exog = (exog - hyper.exog_centres[None]) / hyper.exog_spreads[None]
    return Sample(dates, y, times / hyper.step, exog, basis, len(dates))
