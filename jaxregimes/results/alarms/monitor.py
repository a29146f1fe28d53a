"""Goes through a series date by date, raises an alarm at each change, and learns the new normal."""

from collections import deque
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxregimes.results.alarms.baseline import Baseline, Rows
from jaxregimes.results.alarms.evidence import LARGEST_SCORE, WINDOWS, Evidence, Pool

_PATIENCE = 32  # values to wait, at most, to see whether a change is large enough
_AFTERMATH = 10  # what begins within this many values of an alarm is part of the same change
_OUTDONE = 4  # unless it is this many times as large
_FAR = 3.5  # standard deviations
_SETTLING = 50  # values after a change, in which its noise may not yet be known
_SHORTEST_RECORD, _ALLOWED, _FEEDBACK = 1000, 2, 4.0  # dates, real changes, and a gain
_NORMAL_MAD = 0.6745


class Alarm(NamedTuple):
    date: int
    began: int
    of_level: bool  # or else of the standard deviation
    change: float
    level: float  # before it


# Given a change, whether it is of the level, and the level before, its share of the least that
# matters.
Importance = Callable[[float, bool, float], float]


class _Seen(NamedTuple):
    date: int
    before: Baseline
    scale: float
    residual: float


class _Suspicion(NamedTuple):
    began: int
    of_level: bool
    patience: int


class Monitor:
    """`rows.y` should be in units of about its noise. Nothing on a date depends on any later."""

    def __init__(
        self, rows: Rows, lags: int, threshold: float, every: float, importance: Importance
    ) -> None:
        self._rows, self._threshold, self._importance = rows, threshold, importance
        self._every, self._alarms = every, 0
        self._baseline, self._pool = Baseline.vague(rows, lags), Pool(3.0)
        self._evidence = Evidence(len(rows.y))
        self._seen: deque[_Seen] = deque(
            maxlen=int(WINDOWS[-1]) + _PATIENCE + 1
        )  # since any change
        self._suspicion: _Suspicion | None = None
        self._has_changed = False
        self._reported = 0.0  # the size of the last change, if it raised an alarm

    def run(self, uniforms: Float[np.ndarray, " dates"]) -> Iterator[Alarm]:
        for t, uniform in enumerate(uniforms.tolist()):
            before, scale = self._baseline, self._pool.scale
            self._baseline, residual = before.after(self._rows, t, scale)
            if np.isnan(residual):
                continue
            self._seen.append(_Seen(t, before, scale, residual))
            size, of_level = self._evidence.add(self._pool.score(residual, uniform))
            if self._suspicion is None and size > self._threshold and self._is_ripe(size, t):
                self._suspicion = _Suspicion(self._onset(of_level), of_level, _PATIENCE)
            if self._suspicion is not None and (alarm := self._judge(self._suspicion)):
                self._alarms += 1
                yield alarm

    def _is_ripe(self, size: float, t: int) -> bool:
        """A far value that has only just come may be a spike or a step, and the next will tell."""
        latest = [self._seen[-back] for back in range(1, WINDOWS[0] + 1)]
        far = [abs(one.residual) > _FAR * one.scale for one in latest]
        return size > self._raised(t) and (far[-1] or not far[0])

    def _raised(self, t: int) -> float:
        """The threshold, or more for a series that has had clearly more alarms than it should."""
        due = max(t, _SHORTEST_RECORD) / self._every
        excess = max((self._alarms - _ALLOWED - due**0.5) / due, 1.0)
        return (self._threshold**2 + _FEEDBACK * np.log(excess)) ** 0.5

    def _onset(self, of_level: bool) -> int:
        """The likeliest first date of the change."""
        seen = list(self._seen)[: -WINDOWS[-1] - 1 : -1]
        z, counts = np.array([one.residual / one.scale for one in seen]), np.arange(len(seen)) + 1
        limit = max(LARGEST_SCORE, float(np.median(np.abs(z[: WINDOWS[0]]))))
        z = z.clip(-limit, limit)
        ratios = (z**2).cumsum() / counts + 1e-12
        fits = z.cumsum() ** 2 / counts if of_level else counts * (ratios - 1 - np.log(ratios))
        return seen[WINDOWS[0] - 1 + int(fits[WINDOWS[0] - 1 :].argmax())].date

    def _judge(self, suspicion: _Suspicion) -> Alarm | None:
        """A change too small to matter is learnt like any other, but raises no alarm."""
        began, of_level, patience = suspicion
        since = [one for one in self._seen if one.date >= began]
        (_, before, scale, _), t, earlier = since[0], since[-1].date, len(self._seen) - len(since)
        expected = before.path(self._rows, began, t + 1)
        residuals = np.array([one.residual for one in since])
        change = shift = float(np.nanmedian(self._rows.y[began : t + 1] - expected))
        error = 1.25 * scale / len(since) ** 0.5 / max(before.reversion, 1 / len(since))
        if self._has_changed and len(self._seen) < _SETTLING and of_level:
            # The last change may have brought more noise, which can pass for another step.
            noise = _noise(np.diff([one.residual for one in self._seen])) / 2**0.5
            of_level = noise < 2 * self._seen[0].scale or abs(shift) * len(since) ** 0.5 > 5 * noise
            earlier *= of_level
        if not of_level:
            change = (spread := max(_noise(residuals), residuals.std() / 2)) - scale
            error = max(spread, scale) / len(since) ** 0.5
        level = float(np.median(expected))
        least, likeliest, most = (
            self._importance(np.sign(change) * size, of_level, level)
            for size in np.maximum(abs(change) + error * np.array([-1, 0, 2]), 0.0)
        )
        if least < 1 <= most and patience:
            self._suspicion = suspicion._replace(patience=patience - 1)
            return None
        is_soon = self._has_changed and earlier <= _AFTERMATH
        self._relearn(since, shift, afresh=is_soon, of_level=of_level)
        if not of_level:
            self._pool = Pool(max(spread, 1e-9), residuals.tolist())
        self._evidence.restart()
        self._seen.clear()
        self._suspicion, self._has_changed = None, True
        if is_soon and (not of_level or abs(change) < _OUTDONE * self._reported):
            return None
        self._reported = abs(change) * (likeliest >= 1)
        return Alarm(t, began, of_level, change, level) if likeliest >= 1 else None

    def _relearn(self, since: list[_Seen], change: float, afresh: bool, of_level: bool) -> None:
        """From before the change, so that it does not pass for a season or for persistence. It may
        be the start of a trend, so the slope is less sure too. If the last change was not learnt
        well, no value is taken for wild this time."""
        if not (of_level or afresh):
            return
        first, before, scale, _ = since[0]
        size, scale = abs(change) / scale, np.inf if afresh else scale
        baseline = before.shifted(
            change, self._rows.times[first], (1 + size / 4, size / len(since))
        )
        for t in range(first, since[-1].date + 1):
            baseline, _ = baseline.after(self._rows, t, scale)
        self._baseline = baseline


def _noise(residuals: np.ndarray) -> float:
    return float(np.median(np.abs(residuals))) / _NORMAL_MAD
