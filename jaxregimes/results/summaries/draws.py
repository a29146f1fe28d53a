"""The posterior draws of each regime chain, and the summaries that ignore their labels."""

from collections import OrderedDict
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxregimes.protocol import Group

_CELLS = 2_000_000  # per-date summaries work on this many draws x dates at a time


def whole_series(values: Any, n: int, lags: int) -> np.ndarray:
    """Per-date draws without their padding. Observations that the model conditions on take the
    values of the first one it explains."""
    kept = np.asarray(values)[:, :n]
    return np.pad(kept, ((0, 0), (lags, 0)), mode="edge") if lags else kept


def date_chunks(draws: int, dates: int) -> Iterator[slice]:
    width = max(1, _CELLS // draws)
    return (slice(first, min(first + width, dates)) for first in range(0, dates, width))


def path_quantiles(
    draws: Float[np.ndarray, "draws dates"], levels: list[float]
) -> Float[np.ndarray, "dates levels"]:
    return np.concatenate(
        [np.quantile(draws[:, d], levels, axis=0).T for d in date_chunks(*draws.shape)]
    )


@dataclass(frozen=True)
class GroupDraws:
    """One `Group` in every draw, over the whole series."""

    paths: Int[np.ndarray, "draws dates"]
    active: Bool[np.ndarray, "draws states"]
    parameters: dict[str, Float[np.ndarray, "draws states"]]
    transition: Float[np.ndarray, "draws states states"] | None = None
    rows: Int[np.ndarray, "draws dates"] | None = None
    about_moves: dict[str, Float[np.ndarray, "draws states"]] = field(default_factory=dict)
    middles: Float[np.ndarray, "draws states"] | None = None  # if the states are segments
    times: Float[np.ndarray, " dates"] | None = None

    @classmethod
    def collect(cls, group: Group, n: int, lags: int, times: Any = None) -> "GroupDraws":
        paths, rows = (
            None if p is None else whole_series(p, n, lags) for p in (group.path, group.rows)
        )
        fields: tuple[Any, ...] = (
            paths,
            group.active,
            dict(group.parameters),
            group.transition,
            rows,
            dict(group.about_moves or {}),
            group.middles,
            times,
        )
        return cls(*fields)

    @property
    def counts(self) -> Int[np.ndarray, " draws"]:
        return self.active.sum(axis=1)

    @cached_property
    def changes(self) -> Bool[np.ndarray, "draws dates"]:
        """Whether each date is the first of a new regime."""
        return np.pad(self.paths[:, 1:] != self.paths[:, :-1], ((0, 0), (1, 0)))

    @cached_property
    def occupancy(self) -> Int[np.ndarray, "draws states"]:
        """How many dates each state holds."""
        if self.middles is not None:  # each is one run, and all the draws' runs lie end to end
            opens = self.changes.copy()
            opens[:, 0] = True
            lengths = np.zeros(self.active.shape, int)
            lengths[self.active] = np.diff(np.flatnonzero(opens), append=opens.size)
            return lengths
        return np.stack([np.bincount(path, minlength=self.active.shape[1]) for path in self.paths])

    def subset(
        self, chosen: Bool[np.ndarray, " draws"] | Int[np.ndarray, " chosen"]
    ) -> "GroupDraws":
        return GroupDraws(*jax.tree.map(lambda part: part[chosen], self._fields), self.times)  # type: ignore[call-arg]

    @property
    def _fields(self) -> tuple[Any, ...]:
        parameters, about_moves = OrderedDict(self.parameters), OrderedDict(self.about_moves)
        moves = self.transition
        return self.paths, self.active, parameters, moves, self.rows, about_moves, self.middles

    def at(self, name: str, dates: slice | list[int]) -> Float[np.ndarray, "draws dates"]:
        """A parameter's value on these dates."""
        rows = self.paths if self.rows is None else self.rows
        states = rows[:, dates].astype(np.intp)
        values = np.take_along_axis(self.parameters[name], states, 1)
        if name == "level" and self.middles is not None and "slope" in self.parameters:
            assert self.times is not None
            elapsed = self.times[dates] - np.take_along_axis(self.middles, states, 1)
            values += self.at("slope", dates) * elapsed
        return values

    def chunks(self) -> Iterator[slice]:
        return date_chunks(*self.paths.shape)

    def quantiles(self, name: str, levels: list[float]) -> Float[np.ndarray, "dates levels"]:
        if self.active.shape[1] == 1:
            return np.tile(np.quantile(self.parameters[name], levels), (self.paths.shape[1], 1))
        parts = [np.quantile(self.at(name, dates), levels, axis=0).T for dates in self.chunks()]
        return np.concatenate(parts)

    def break_probability(self, window: int) -> Float[np.ndarray, " dates"]:
        """Of at least one change within `window` observations either side of each date."""
        from scipy.ndimage import maximum_filter1d

        width = 2 * min(window, self.paths.shape[1]) + 1
        return maximum_filter1d(self.changes, width, axis=1, mode="constant").mean(axis=0)

    def same_regime(self, dates: Int[np.ndarray, " chosen"]) -> Float[np.ndarray, "chosen chosen"]:
        chosen = self.paths[:, dates]
        if self.middles is not None:  # there may be hundreds of states
            return sum(path[:, None] == path for path in chosen) / len(chosen)  # type: ignore[return-value]
        members = ((chosen == state).astype(np.float32) for state in range(self.active.shape[1]))
        return sum((member.T @ member).astype(float) for member in members) / len(chosen)  # type: ignore[return-value]

    def scalars(self, group: str) -> dict[str, np.ndarray]:
        """Label-free numbers per draw. A chain of one state has just its parameters."""
        if self.active.shape[1] == 1:
            return {name: values[:, 0] for name, values in self.parameters.items()}
        breaks = self.changes.sum(axis=1) if self.middles is None else self.counts - 1
        scalars = {f"{group}_regimes": self.counts, f"{group}_breaks": breaks}
        for name, values in self.parameters.items():
            scalars[f"average_{name}"] = (values * self.occupancy).sum(axis=1) / self.paths.shape[1]
            scalars[f"last_{name}"] = self.at(name, [-1])[:, 0]
        for name, values in self.about_moves.items():
            scalars[f"{group}_{name}"] = (values * self.occupancy).sum(axis=1) / self.paths.shape[1]
        return scalars
