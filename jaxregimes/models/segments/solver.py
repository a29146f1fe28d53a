"""What `Segments` offers the exact engine: NumPy on many draws at once, with nothing to compile."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxregimes.errors import InputError
from jaxregimes.kernels.segments.backends import Host
from jaxregimes.kernels.segments.recursion import BLOCK
from jaxregimes.models.parts.covariates import check_exposures
from jaxregimes.models.segments import description, futures
from jaxregimes.models.segments.families.binding import bind, family_of
from jaxregimes.models.segments.prediction import predict_in_draw
from jaxregimes.models.segments.prior import SCALES, SegmentHyper, make_hyper
from jaxregimes.models.segments.sample import known
from jaxregimes.models.segments.solution import SegmentSolution, in_slots, solve
from jaxregimes.models.segments.state import Design, SegmentState
from jaxregimes.protocol import Data, Description, Future, Prediction, Table, Values
from jaxregimes.runtime.placement import stack

_CELLS = 20_000  # draws x dates at a time, which stay in the processor's cache


@dataclass(frozen=True)
class SegmentSolver:
    """Offers what `protocol.Solver` asks for."""

    design: Design
    screens: bool
    max_starts: int

    group = description.GROUP

    def hyperparameters(
        self, y: Values | None, exog: Table | None, times: Values | None
    ) -> SegmentHyper:
        if self.design.counts and y is not None:
            _check_counts(self.design, y, exog)
        return make_hyper(self.design, y, exog, times)

    def annotate(self, data: Data, hyper: SegmentHyper) -> Data:
        if self.design.counts:
            seen = np.flatnonzero(known(data, np))
            _check_counts(self.design, np.asarray(data.y)[seen], data.exog, seen)
        if not self.screens:
            return data
        family = bind(self.design, data._replace(outliers=None), hyper, hyper.rough_season, Host())
        outliers = np.zeros(data.capacity, bool)
        outliers[family.sample.dates] = family.outliers() | (
            np.abs(family.sample.y) > hyper.largest
        )
        return data._replace(outliers=outliers)  # type: ignore[arg-type]

    def shared_prior(self, hyper: SegmentHyper) -> tuple[Float[np.ndarray, " shared"], float]:
        return hyper.rough_season, float(hyper.season_spread)

    def shared_in(self, states: SegmentState) -> Float[np.ndarray, "*draws shared"]:
        return states.season

    def solve(
        self,
        data: Data,
        hyper: SegmentHyper,
        shared: Float[np.ndarray, " shared"],
        earlier: SegmentSolution | None = None,
    ) -> SegmentSolution:
        return solve(self.design, data, hyper, shared, self.max_starts, earlier)

    def given_shared(
        self,
        rng: np.random.Generator,
        states: SegmentState,
        shared: Float[np.ndarray, "draws shared"],
        data: Data,
        hyper: SegmentHyper,
    ) -> SegmentState:
        host = Host(rng)
        family = bind(self.design, data, hyper, np.zeros(shared.shape[1]), host)
        used = np.arange(states.starts.shape[1]) < states.count[:, None]
        sample, sums = family.sample, []
        for rows in np.array_split(np.arange(len(shared)), 1 + len(shared) * sample.size // _CELLS):
            if count := len(rows):  # these draws' series go end to end, as one
                offsets = sample.size * np.arange(count)[:, None]
                firsts = (sample.position(states.starts[rows], np) + offsets)[used[rows]]
                dates = np.arange(count * sample.size)
                slots = np.repeat(np.arange(len(firsts)), np.diff(firsts, append=len(dates)))
                joined = sample._replace(
                    y=(sample.y - shared[rows] @ sample.basis.T).ravel(),
                    times=np.tile(sample.times, count),
                    exog=np.tile(sample.exog, (count, 1)),
                )
                terms = family_of(self.design, hyper, joined, host).terms(dates, firsts[slots])
                sums.append(np.add.reduceat(terms, firsts, axis=1))
        drawn = family.draw(np.hstack(sums), np.repeat(states.point, states.count))
        kinds, coefficients, variances = (in_slots(values, used) for values in drawn)
        return states._replace(
            kinds=kinds, coefficients=coefficients, variances=variances, season=shared
        )

    def describe(self, states: SegmentState, data: Data, hyper: SegmentHyper) -> Description:
        # One slot alone would be taken for a parameter that cannot change.
        slots = np.minimum(np.arange(max(states.count.max(), 2)), states.starts.shape[1] - 1)
        names = ("starts", "kinds", "coefficients", "variances")
        states = states._replace(**{name: getattr(states, name)[:, slots] for name in names})
        return description.describe(self.design, states, data, hyper, Host())

    def forecast(
        self,
        rng: np.random.Generator,
        states: SegmentState,
        sources: np.ndarray,
        data: Data,
        hyper: SegmentHyper,
        horizon: int,
        as_before: bool = False,
    ) -> Future:
        last = (sources[:, None], states.count[sources, None] - 1)
        latest = SegmentState(
            np.ones(len(sources), int),
            states.starts[last],
            states.kinds[last],
            states.coefficients[last],
            states.variances[last],
            states.point[sources],
            states.season[sources],
        )
        if as_before:  # each future gets a point of the grid to itself
            lengths = int(data.n) / np.maximum(states.count[sources] - 1, 1e-12)
            extras = np.maximum(lengths - self.design.min_length, 1.0)
            hyper = hyper._replace(extra_lengths=extras, jumps=hyper.jumps[latest.point])
            latest = latest._replace(point=np.arange(len(sources)))
        return futures.simulate(self.design, latest, data, hyper, horizon, Host(rng))

    def one_step(
        self, rng: np.random.Generator, states: SegmentState, data: Data, hyper: SegmentHyper
    ) -> Prediction:
        draws = (SegmentState(*fields) for fields in zip(*states, strict=True))
        return stack([predict_in_draw(rng, self.design, state, data, hyper) for state in draws])

    def fill_gaps(
        self, rng: np.random.Generator, states: SegmentState, data: Data, hyper: SegmentHyper
    ) -> Float[np.ndarray, "draws gaps"]:
        return description.fill_gaps(self.design, states, data, hyper, Host(rng))

    def bytes_needed(self, dates: int, draws: int) -> int:
        starts = min(self.max_starts, dates // 2) + BLOCK
        layers = SCALES if self.design.counts else 1
        tables = 8 * starts * (layers + (self.design.terms + 2) / BLOCK) + 1200
        working = 40 * BLOCK * starts * self.design.terms
        return int(dates * (tables + draws * (18 if self.design.periods else 6)) + working)


def _check_counts(design: Design, y: Values, exog: Any, dates: Any = slice(None)) -> None:
    """`y` is on these of the dates that `exog` has."""
    family, role = ("binomial", "the trials") if design.binomial else ("poisson", "any exposure")
    if (wrong := (y < 0) | (y != np.round(y))).any():
        raise InputError(
            f'family="{family}" takes counts, but the series holds {y[wrong][0]:g}. Give the '
            f'counts themselves, with {role} as exog, or use family="normal".'
        )
    if not design.binomial:
        if exog is not None:
            check_exposures(np.asarray(exog))
        return
    trials = np.ones(len(y)) if exog is None else np.asarray(exog)[dates, 0]
    if exog is not None and (wrong := (exog < 0) | (exog != np.round(exog))).any():
        raise InputError(
            f'With family="binomial", exog is the number of trials, but it holds '
            f"{exog[wrong][0]:g}. Give whole numbers, of zero or more."
        )
    if (wrong := y > trials).any():
        raise InputError(
            f"The series has {y[wrong][0]:g} successes out of {trials[wrong][0]:g}. With "
            'family="binomial", give the number of trials as exog; without it each value is 0 or 1.'
        )
