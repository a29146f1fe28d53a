"""`Segments`: its options, and the protocol."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxregimes.errors import InputError, check_choice, check_flag, check_integer, check_number
from jaxregimes.kernels.segments.backends import Traced
from jaxregimes.models.parts.covariates import Covariates, term_names
from jaxregimes.models.parts.options import check_columns, later_option, options_text
from jaxregimes.models.parts.priors import settle
from jaxregimes.models.segments import description, futures, sweep
from jaxregimes.models.segments.prior import SegmentHyper
from jaxregimes.models.segments.solver import SegmentSolver
from jaxregimes.models.segments.state import Design, SegmentState
from jaxregimes.protocol import (
    Data,
    Description,
    Future,
    Hyper,
    Model,
    Rates,
    Scalar,
    Schedule,
    Table,
    Values,
    program_inputs,
)
from jaxregimes.waves import Season, check_resolved, check_season, is_auto, periods_of

MOST_COLUMNS = 12  # of lags, and of regressors: the work grows as the cube of the columns
_OVERDISPERSED = 2.5
# Its parameters, scalars and sites, which a regressor's coefficient cannot be called.
_OWN_NAMES = (
    r"level|slope|season|variance|precision|point|breaks|has_(slope|ar\d+)|ar\d+|y|intercept"
    r"|long_run_mean|expected_length|jump_scale|season_size|segment_(regimes|breaks)"
)


@dataclass(frozen=True, kw_only=True)
class Segments(Model):
    """Breaks in level, slope, variance or a rate of counts, found exactly and without MCMC.

    Each segment is a regression with its own variance, and owes nothing to the others.

    Args:
        trend: Whether segments have a slope. With "auto", each one may or may not.
        p: The number of AR terms. With "auto", each segment may or may not have one.
        season: A period, several, or "auto", of a pattern that all segments share. A period is a
            number of steps, or a span such as "1D" or "1Y". By default there is none, unless a
            strong one would hide the breaks of a series that wanders. False rules that out.
        family: "normal"; "poisson" for counts, whose exposure is the one column of any `exog`; or
            "binomial", whose trials are that column, or else one on each date.
        min_length: The fewest observations in a segment, other than the last.
        length_shape: Of the negative binomial law of the lengths. One is the geometric law, and
            more makes breaks more evenly spaced.
        outliers: Whether isolated outliers are set aside, and listed, instead of making breaks.
        regressors: The columns of `exog` to use; by default all.
        max_starts: How many possible starts of the current segment the recursion carries. Nothing
            is pruned if this is at least the series' length.
        season_step: The length of the step that periods count, in the slopes' unit of time and by
            the local clock. By default the dates' spacing. Spans and "auto" set it if they must.

    Examples:
        >>> fit = rg.fit(rg.Segments(), rg.datasets.load("nile"))
        >>> fit.breaks()["date"].dt.year.tolist()
        [1899]
    """

    trend: bool | str = "auto"
    p: int | str = "auto"
    season: Season = None
    family: str = "normal"
    min_length: int = 4
    length_shape: int = 1
    outliers: bool = True
    regressors: tuple[str, ...] | None = None
    max_starts: int = 128
    season_step: float | None = later_option(None)

    name = "segments"
    method = "exact"

    def __post_init__(self) -> None:
        check_choice("family", self.family, ("normal", "poisson", "binomial"))
        check_flag("outliers", self.outliers)
        if not isinstance(self.trend, bool) and not is_auto(self.trend):
            raise InputError(f'trend must be True, False or "auto", not {self.trend!r}.')
        if not is_auto(self.p):
            settle(self, p=check_integer('p, unless it is "auto",', self.p, 0, MOST_COLUMNS))
        settle(
            self,
            min_length=check_integer("min_length", self.min_length, 1, 10**6),
            length_shape=check_integer("length_shape", self.length_shape, 1, 20),
            max_starts=check_integer("max_starts", self.max_starts, 16),
            season=False if self.season is False else check_season(self.season),
        )
        if self.season_step is not None:
            settle(self, season_step=check_number("season_step", self.season_step, 0))
        if self.regressors is not None:
            settle(self, regressors=check_columns("regressors", self.regressors))
        if self.family != "normal":
            self._check_count_options()
        elif len(self.exog_names) > MOST_COLUMNS:
            raise InputError(
                f"Segments takes at most {MOST_COLUMNS} regressors. Choose some with regressors=."
            )

    def __repr__(self) -> str:
        return options_text(self, shown_if_set=())

    @property
    def design(self) -> Design:
        counts = self.family != "normal"
        return Design(
            counts=counts,
            binomial=self.family == "binomial",
            trend=False if counts else self.trend,
            lags=int(not counts) if self.p == "auto" else int(self.p),
            optional_lag=self.p == "auto",
            regressors=term_names(self.exog_names, _OWN_NAMES),
            periods=periods_of(self.season),
            season_step=self.season_step,
            min_length=self.min_length,
            length_shape=self.length_shape,
        )

    @property
    def _adopts_season(self) -> bool:
        """Whether it takes a season that its optional AR term would otherwise stand in for."""
        return self.season is None and self.p == "auto" and self.family == "normal"

    @property
    def solver(self) -> SegmentSolver:
        return SegmentSolver(self.design, self.outliers, self.max_starts)

    @property
    def schedule(self) -> Schedule:  # type: ignore[override]
        """Only the general engines warm up. Finished batches are found by these numbers."""
        return Schedule(warmup=15, draws=125 if self.season else 250, thin=1)

    @property
    def lags(self) -> int:
        return 0

    @property
    def min_observations(self) -> int:
        return max(5, 2 + self.design.columns) + len(self.design.waves)

    @property
    def exposure_names(self) -> tuple[str, ...]:
        return () if self.family == "normal" else self.exog_names

    @property
    def exog_names(self) -> tuple[str, ...]:
        return self.regressors or ()

    @property
    def main_paths(self) -> tuple[str, ...]:
        return ("rate", "slope", "ar1", *self.design.regressors, "variance", "season")

    @property
    def fitted_path(self) -> str | None:
        if self.family != "normal":
            return None if self.regressors else "rate"
        return "level"

    def with_exog(self, names: tuple[str, ...]) -> Model:
        if self.regressors is not None or not names:
            return self
        return dataclasses.replace(self, regressors=names)

    def caution(self, y: Values) -> str | None:
        if self.family != "poisson" or self.regressors or y.min() < 0:
            return None
        # Steps between the roots of Poisson counts have a median size of 0.48.
        excess = (np.median(np.abs(np.diff(np.sqrt(y + 3 / 8)))) / 0.48) ** 2
        if excess < _OVERDISPERSED or len(y) < 30:
            return None
        return (
            f"The counts vary about {excess:.0f} times as much as Poisson counts do, which will "
            'show as false breaks. Give an exposure as exog, or use family="normal".'
        )

    def hyperparameters(self, y: Values | None = None, exog: Table | None = None) -> SegmentHyper:
        return self.solver.hyperparameters(y, exog, None)

    def program(
        self,
        y: Float[Array, " dates"] | None = None,
        n: int = 100,
        hyper: Hyper = None,
        exog: Float[Array, "dates columns"] | None = None,
        times: Float[Array, " dates"] | None = None,
    ) -> None:
        """Of the values that are known and not outliers, at these `times`."""
        from jaxregimes.models.segments.program import program

        check_resolved(self.season)
        if hyper is None and times is not None:
            given = (None if part is None else np.asarray(part, float) for part in (y, exog, times))
            hyper = self.solver.hyperparameters(*given)
        n, hyper = program_inputs(self, y, n, hyper, exog)
        rows = Covariates(self.exog_names).program_rows(exog, n)
        if rows is None:
            rows = jnp.ones((n, int(self.design.counts)))
        program(self.design, y, hyper, rows, jnp.arange(float(n)) if times is None else times)

    def sites(self, state: SegmentState, n: int, hyper: SegmentHyper) -> dict[str, Array]:
        from jaxregimes.models.segments.program import sites

        return sites(self.design, state, n, hyper)

    def draw_prior(self, key: PRNGKeyArray, data: Data, hyper: SegmentHyper) -> SegmentState:
        return sweep.draw_prior(self.design, key, data, hyper)

    def log_likelihood(
        self, state: SegmentState, data: Data, hyper: SegmentHyper
    ) -> Float[Array, " capacity"]:
        return sweep.log_likelihood(self.design, state, data, hyper)

    def sweep(
        self,
        key: PRNGKeyArray,
        state: SegmentState,
        data: Data,
        hyper: SegmentHyper,
        step_sizes: Rates,
    ) -> tuple[SegmentState, Rates]:
        return sweep.sweep(self.design, key, state, data, hyper), {}

    def advance(
        self, key: PRNGKeyArray, state: SegmentState, data: Data, hyper: SegmentHyper
    ) -> tuple[SegmentState, Scalar]:
        return sweep.advance(self.design, key, state, data, hyper)

    def describe(self, state: SegmentState, data: Data, hyper: SegmentHyper) -> Description:
        return _only(description.describe(self.design, _alone(state), data, hyper, Traced()))

    def forecast(
        self, key: PRNGKeyArray, state: SegmentState, data: Data, hyper: SegmentHyper, horizon: int
    ) -> Future:
        return _only(
            futures.simulate(self.design, _alone(state), data, hyper, horizon, Traced(key))
        )

    def _check_count_options(self) -> None:
        role = "the exposure" if self.family == "poisson" else "the number of trials"
        if self.trend is True or self.p not in ("auto", 0) or self.season:
            pattern = "A known pattern can go in the exposure; or use" * (self.family == "poisson")
            raise InputError(
                f'With family="{self.family}" a segment has one constant rate, so leave trend, p '
                f'and season out. {pattern or "Or use"} family="normal".'
            )
        if len(self.exog_names) > 1:
            raise InputError(
                f'With family="{self.family}", exog is {role}, and must have one column, not '
                f"{list(self.exog_names)}. Choose it with regressors=."
            )


def _alone(state: SegmentState) -> SegmentState:
    return jax.tree.map(lambda leaf: leaf[None], state)


def _only(stacked: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[0], stacked)
