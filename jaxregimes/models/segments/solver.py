"""What `Segments` offers the exact engine: NumPy on many draws at once, with nothing to compile."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from jaxregimes.errors import InputError
from jaxregimes.kernels.segments.backends import Host
from jaxregimes.kernels.segments.recursion import BLOCK
from jaxregimes.models.parts.covariates import check_exposures
from jaxregimes.models.segments import description, futures
from jaxregimes.models.segments.families import bind
from jaxregimes.models.segments.prediction import predict_in_draw
from jaxregimes.models.segments.prior import SCALES, SegmentHyper, make_hyper
from jaxregimes.models.segments.sample import known
from jaxregimes.models.segments.solution import SegmentSolution, solve
from jaxregimes.models.segments.state import Design, SegmentState
from jaxregimes.protocol import Data, Description, Future, Prediction, Table, Values
from jaxregimes.runtime.placement import stack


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
            _check_counts(y, exog)
        return make_hyper(self.design, y, exog, times)

    def annotate(self, data: Data, hyper: SegmentHyper) -> Data:
        if self.design.counts:
            _check_counts(np.asarray(data.y)[known(data, np)], data.exog)
        if not self.screens:
            return data
        family = bind(self.design, data._replace(outliers=None), hyper, hyper.rough_season, Host())
        outliers = np.zeros(data.capacity, bool)
        outliers[family.sample.dates] = family.outliers()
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


def _check_counts(y: np.ndarray, exposure: object) -> None:
    if (wrong := (y < 0) | (y != np.round(y))).any():
        raise InputError(
            f'family="poisson" takes counts, but the series holds {y[wrong][0]:g}. Give the counts '
            'themselves, with any exposure as exog, or use family="normal".'
        )
    if exposure is not None:
        check_exposures(np.asarray(exposure))
