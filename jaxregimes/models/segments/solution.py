"""The exact posterior of `Segments` on one series, given any season."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxregimes.kernels.segments import smoothing
from jaxregimes.kernels.segments.backends import Host
from jaxregimes.kernels.segments.recursion import Filter, Grid, run_filter
from jaxregimes.models.segments.families.binding import Family, bind, family_of, log_extras
from jaxregimes.models.segments.families.normal import NormalSegments
from jaxregimes.models.segments.prediction import predict_known
from jaxregimes.models.segments.prior import SegmentHyper, length_law
from jaxregimes.models.segments.sample import Sample
from jaxregimes.models.segments.season import season_law
from jaxregimes.models.segments.state import Design, SegmentState
from jaxregimes.protocol import Data, OneStep, Table, Values


@dataclass(frozen=True)
class SegmentSolution:
    """Offers what `protocol.Solution` asks for."""

    family: Family
    found: Filter
    data: Data
    season: Float[np.ndarray, " waves"]

    @cached_property
    def log_evidence(self) -> float:
        extras = log_extras(self.family.design, self.data, self.family.hyper, Host())
        segments = smoothing.last_segment(self.found)[2] if self.found.blocks else 0.0
        return segments + float(extras.sum())

    def lost_probability(self, states: SegmentState) -> float:
        """The larger of what the dropped starts had at the time, and what they turned out to have,
        which those that stand in for them measure."""
        if not (at_the_time := self.found.blocks[-1].lost):
            return 0.0
        sample, slots = self.family.sample, np.arange(states.starts.shape[1])
        used = slots < states.count[:, None]
        starts = sample.position(states.starts[used], np)
        ends = (np.roll(starts, -1) - 1) % sample.size  # the next draw's first start is zero
        in_hindsight = smoothing.stand_ins(self.found, starts, ends).sum() / len(used)
        return max(at_the_time, float(in_hindsight))

    def draw(self, rng: np.random.Generator, count: int, last_only: bool = False) -> SegmentState:
        family = self._with(rng)
        drawn = smoothing.draw_segments(rng, family, self.found, count, last_only)
        counts = np.bincount(drawn.draws)
        used = np.arange(counts.max()) < counts[:, None]
        starts = family.sample.dates[drawn.starts].astype(np.int32)
        kinds, coefficients, variances = family.draw(drawn.sums, drawn.points[drawn.draws])
        return SegmentState(
            counts.astype(np.int32),
            in_slots(starts, used),
            in_slots(kinds, used),
            in_slots(coefficients, used),
            in_slots(variances, used),
            drawn.points.astype(np.int32),
            np.tile(self.season, (count, 1)),
        )

    def shared_laws(
        self, rng: np.random.Generator, states: SegmentState
    ) -> tuple[np.ndarray, np.ndarray]:
        family = self._with(rng)
        assert isinstance(family, NormalSegments)
        laws = [season_law(family, SegmentState(*fields)) for fields in zip(*states, strict=True)]
        return np.array([mean for mean, _ in laws]), np.array([precision for _, precision in laws])

    def break_probability(self) -> Values:
        probability = np.zeros(int(self.data.n))
        probability[self.family.sample.dates[1:]] = smoothing.start_probability(self.found)[1:]
        return probability

    def changed_within(self, k: int) -> float:
        block, posterior, _ = smoothing.last_segment(self.found)
        starts = block.starts.dates
        recent = (starts > 0) & (self.family.sample.dates[starts] >= self.data.n - k)
        return min(float(posterior[recent].sum()), 1.0)

    def filtered_starts(self, labels: Int[np.ndarray, " dates"]) -> Table:
        dates, rows = self.family.sample.dates, []
        for place in range(len(dates)):
            block, joint = self.found.current(place)
            begun = block.starts.dates <= place
            weights = np.exp(joint[begun] - joint[begun].max()).sum(axis=1)
            own = labels[dates[block.starts.dates[begun]]]
            rows.append(np.bincount(own, weights / weights.sum(), labels.max() + 1))
        # A date that is missing or set aside teaches nothing.
        return np.array(rows)[np.searchsorted(dates[1:], np.arange(len(labels)), side="right")]

    def one_step(self, later: Data | None = None) -> OneStep:
        first = 0 if later is None else int(self.data.n)
        return predict_known(self.family, self.found, later or self.data, self.season, first)

    def _with(self, rng: np.random.Generator) -> Family:
        return family_of(self.family.design, self.family.hyper, self.family.sample, Host(rng))


def solve(
    design: Design,
    data: Data,
    hyper: SegmentHyper,
    season: Float[np.ndarray, " waves"],
    most: int,
    earlier: SegmentSolution | None = None,
) -> SegmentSolution:
    """`earlier` must have the same design and prior."""
    family = bind(design, data, hyper, season, Host())
    lengths = length_law(design, hyper.extra_lengths)
    grid = Grid(lengths, hyper.log_weights, family.layers, family.log_openings())
    if earlier is None:
        found = run_filter(family, grid, most)
    else:
        unchanged = _in_common(earlier.family.sample, family.sample)
        found = run_filter(family, grid, most, earlier.found, unchanged)
    return SegmentSolution(family, found, data, season)


def in_slots(values: np.ndarray, used: Bool[np.ndarray, "draws slots"]) -> np.ndarray:
    """From the segments of all draws, laid end to end."""
    table = np.zeros(used.shape + values.shape[1:], values.dtype)
    table[used] = values
    return table


def _in_common(old: Sample, new: Sample) -> int:
    """New values can show a recent one to have been an outlier, or not to have been."""
    size = min(old.size, new.size)
    before, after = (np.column_stack([s.y, s.times, s.exog])[:size] for s in (old, new))
    return int(np.append((before == after).all(axis=1), False).argmin())
