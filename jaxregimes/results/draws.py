"""The posterior draws of each regime chain, and the summaries that ignore their labels."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.ndimage import maximum_filter1d

from jaxregimes.protocol import Group

_CELLS = 2_000_000  # per-date summaries work on this many draws x dates at a time


@dataclass(frozen=True)
class GroupDraws:
    """One chain in every draw. Paths cover the whole series: observations that the model
    conditions on share the regime of the first one it explains."""

    paths: Int[np.ndarray, "draws dates"]
    active: Bool[np.ndarray, "draws states"]
    transition: Float[np.ndarray, "draws states states"]
    parameters: dict[str, Float[np.ndarray, "draws states"]]

    @classmethod
    def collect(cls, group: Group, n: int, lags: int) -> "GroupDraws":
        paths = np.pad(np.asarray(group.path)[:, :n], ((0, 0), (lags, 0)), mode="edge")
        parameters = {name: np.asarray(values) for name, values in group.parameters.items()}
        return cls(paths, np.asarray(group.active), np.asarray(group.transition), parameters)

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

    def subset(self, rows: Bool[np.ndarray, " draws"]) -> "GroupDraws":
        parameters = {name: values[rows] for name, values in self.parameters.items()}
        return GroupDraws(self.paths[rows], self.active[rows], self.transition[rows], parameters)

    def at(self, name: str, dates: slice | list[int]) -> Float[np.ndarray, "draws dates"]:
        """A parameter's value on these dates."""
        return np.take_along_axis(self.parameters[name], self.paths[:, dates].astype(np.intp), 1)

    def chunks(self) -> Iterator[slice]:
        draws, dates = self.paths.shape
        width = max(1, _CELLS // draws)
        return (slice(first, min(first + width, dates)) for first in range(0, dates, width))

    def quantiles(self, name: str, levels: list[float]) -> Float[np.ndarray, "dates levels"]:
        parts = [np.quantile(self.at(name, dates), levels, axis=0).T for dates in self.chunks()]
        return np.concatenate(parts)

    def break_probability(self, window: int) -> Float[np.ndarray, " dates"]:
        """Of at least one change within `window` observations either side of each date."""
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
        return scalars
