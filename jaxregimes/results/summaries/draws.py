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

    @classmethod
    def collect(cls, group: Group, n: int, lags: int) -> "GroupDraws":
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
        return np.stack([np.bincount(path, minlength=self.active.shape[1]) for path in self.paths])

    def subset(self, chosen: Bool[np.ndarray, " draws"]) -> "GroupDraws":
        return GroupDraws(*jax.tree.map(lambda part: part[chosen], self._fields))

    @property
    def _fields(self) -> tuple[Any, ...]:
        parameters, about_moves = OrderedDict(self.parameters), OrderedDict(self.about_moves)
        return self.paths, self.active, parameters, self.transition, self.rows, about_moves

    def at(self, name: str, dates: slice | list[int]) -> Float[np.ndarray, "draws dates"]:
        """A parameter's value on these dates."""
        rows = self.paths if self.rows is None else self.rows
        return np.take_along_axis(self.parameters[name], rows[:, dates].astype(np.intp), 1)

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
        members = ((chosen == state).astype(np.float32) for state in range(self.active.shape[1]))
        return sum((member.T @ member).astype(float) for member in members) / len(chosen)  # type: ignore[return-value]

    def scalars(self, group: str) -> dict[str, np.ndarray]:
        """Label-free numbers per draw. A chain of one state has just its parameters."""
        if self.active.shape[1] == 1:
            return {name: values[:, 0] for name, values in self.parameters.items()}
        scalars = {f"{group}_regimes": self.counts, f"{group}_breaks": self.changes.sum(axis=1)}
        for name, values in self.parameters.items():
            scalars[f"average_{name}"] = (values * self.occupancy).sum(axis=1) / self.paths.shape[1]
            scalars[f"last_{name}"] = self.at(name, [-1])[:, 0]
        for name, values in self.about_moves.items():
            scalars[f"{group}_{name}"] = (values * self.occupancy).sum(axis=1) / self.paths.shape[1]
        return scalars
