"""A walk by a model's exact recursion, which needs no particles."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxregimes.data.clock import times_for
from jaxregimes.inference.exact import shared_centre
from jaxregimes.protocol import RECENT, Data, Hyper, Solution, Solver, prior_for, with_times
from jaxregimes.runtime.placement import take
from jaxregimes.workflows.backtest.numbering import Reference
from jaxregimes.workflows.backtest.walk import FUTURES, GROUPS, Outlook, Walk

_GROWTH = 1.1  # of the sample, between estimates of any shared parameters


class Progress(NamedTuple):
    """It only saves time, so a checkpoint keeps none of it."""

    estimated_at: int
    shared: Float[np.ndarray, " shared"]
    solution: Solution | None


@dataclass(frozen=True)
class ExactWalk(Walk):
    """Its groups differ only in their simulated futures."""

    times: tuple[float, ...] = ()  # not an array, so that a checkpoint's name depends on it

    def hyper(self, origin: int) -> Hyper:
        fitted = self.fitted_at(origin)
        dates = slice(self.first_date(fitted), fitted)
        exog = None if self.exog is None else self.exog[dates]
        return prior_for(self.model, self.y[dates], exog, np.array(self.times[dates]))

    def begin(self, origin: int, hyper: Hyper) -> tuple[list[Any], Reference]:
        return [None] * GROUPS, {}

    def run(
        self, last: tuple[int, Any], origins: Sequence[int], hyper: Hyper, reference: Reference
    ) -> tuple[Any, list[Outlook]]:
        (group, progress), fitted = last, self.fitted_at(origins[0])
        outlooks = []
        for origin in origins:
            if progress is None or progress.estimated_at != self._estimated_at(origin):
                progress = self._estimate(self._estimated_at(origin), hyper)
            data = self._timed(origin, fitted, hyper)
            solution = self._solver.solve(data, hyper, progress.shared, progress.solution)
            progress = progress._replace(solution=solution)

            rng = np.random.default_rng((*self._entropy(fitted, group), origin))
            states, each = solution.draw(rng, FUTURES, last_only=True), np.arange(FUTURES)
            futures = self._solver.forecast(rng, states, each, data, hyper, max(self.horizons))
            changed = np.array([solution.changed_within(1), solution.changed_within(RECENT)])
            following = solution.one_step(self._timed(origin + 1, fitted, hyper))
            outlooks.append(
                Outlook(
                    take(futures, (slice(None), np.array(self.horizons) - 1)),
                    np.full(FUTURES, 1 / FUTURES),
                    {self._solver.group: changed},
                    following.log_density.sum(),  # of no value, if it is missing
                    {},
                )
            )
        return progress, outlooks

    def snapshot(self, group: Any) -> list[np.ndarray]:
        return []

    def restore(self, leaves: list[np.ndarray], group: int, origin: int, hyper: Hyper) -> Any:
        return self._estimate(self._estimated_at(origin), hyper)

    @property
    def _solver(self) -> Solver:
        assert self.model.solver is not None
        return self.model.solver

    def _estimated_at(self, origin: int) -> int:
        latest = fitted = self.fitted_at(origin)
        first = self.first_date(fitted)
        while (following := first + int(_GROWTH * (latest - first)) + 1) <= origin:
            latest = following
        return latest

    def _estimate(self, origin: int, hyper: Hyper) -> Progress:
        data, rng = self._timed(origin, self.fitted_at(origin), hyper), (self.seed, origin, 8)
        return Progress(
            origin, shared_centre(self._solver, np.random.default_rng(rng), data, hyper), None
        )

    def _timed(self, origin: int, fitted: int, hyper: Hyper) -> Data:
        times = np.array(self.times[self.first_date(fitted) : origin + max(self.horizons)])
        return with_times(self.model, self.data(origin, fitted), hyper, times, max(self.horizons))


def exact_if_possible(walk: Walk, index: pd.Index) -> Walk:
    if walk.model.solver is None:
        return walk
    return ExactWalk(**vars(walk), times=tuple(times_for(walk.model, index).tolist()))
