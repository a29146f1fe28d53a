"""A transform that a fit remembers: applied to what a user passes, and undone in forecasts."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxregimes.data.exog import as_exog
from jaxregimes.data.frames import to_pandas
from jaxregimes.data.series import as_frame, as_series, dates_after
from jaxregimes.data.transforms import TRANSFORMS, transform
from jaxregimes.errors import InputError, check_choice

_WORDS = {"none": "", "diff": "difference", "log": "log", "log-diff": "log difference (%)"}


class Transform(NamedTuple):
    """A fit's settings have these two entries, unless it has no transform."""

    transform: str = "none"
    last_level: Any = None  # on the series' last date, if it is known; for several, a list

    @classmethod
    def of(cls, settings: dict[str, Any]) -> "Transform":
        return cls(settings.get("transform") or "none", settings.get("last_level"))

    @classmethod
    def ending(cls, name: str, levels: pd.Series, series: pd.Series) -> "Transform":
        """Of a `series` that was made from these levels."""
        last = levels.reindex(series.index[-1:]).iloc[0]
        if series.ndim == 2:
            return cls(name, [None if np.isnan(x) else float(x) for x in last[series.columns]])
        return cls(name, float(last))

    @property
    def in_words(self) -> str:
        return _WORDS[self.transform]

    def of_series(self, name: str) -> str:
        return f"the {self.in_words} of {name}" if self.in_words else name

    def column(self, place: int) -> "Transform":
        return self if self.last_level is None else self._replace(last_level=self.last_level[place])

    @property
    def can_be_undone(self) -> bool:
        return None not in np.ravel(self.last_level).tolist()

    @property
    def differences(self) -> bool:
        return self.transform.endswith("diff")

    def after(self, added: np.ndarray) -> "Transform":
        """Once these transformed values have followed. A gap among differences loses the level."""
        if self.last_level is None:
            return self
        if added.ndim == 2:
            each = [self.column(place).after(own).last_level for place, own in enumerate(added.T)]
            return self._replace(last_level=each)
        last = float(self.undo(added)[-1])
        return self._replace(last_level=last if np.isfinite(last) else None)

    def undo(self, values: np.ndarray) -> np.ndarray:
        """The levels on the dates after the series, which run along the last axis."""
        if self.differences:
            return self._moved(values.cumsum(axis=-1))
        with np.errstate(over="ignore"):
            return np.exp(values) if self.transform == "log" else values

    def history(self, series: pd.Series) -> pd.Series:
        """The series' own levels; of differences, back as far as their last gap."""
        values = series.to_numpy()
        later = np.append(values[:0:-1].cumsum()[::-1], 0.0)
        levels = self._moved(-later) if self.differences else self.undo(values)
        return pd.Series(levels, series.index, name=series.name)

    def _moved(self, totals: np.ndarray) -> np.ndarray:
        if self.last_level is None:
            raise InputError(
                f"This fit of a {self.transform} does not know the last level. Fit the levels "
                "again, or give a file of them to `jaxregimes update`."
            )
        if self.transform == "diff":
            return self.last_level + totals
        with np.errstate(over="ignore"):
            return self.last_level * np.exp(totals / 100)


class Transformed(NamedTuple):
    y: Any
    exog: Any
    levels: Any = None  # if there is a transform
    name: str = "none"
    given: Any = None  # with every row, and so any blank ones at the end
    takes_levels: bool = True  # whether the fit keeps the levels, and its updates take them

    @property
    def end(self) -> Any:
        """The date of the last level. The difference there may be missing, yet forecasts must
        start after it."""
        return None if self.levels is None else self.levels.last_valid_index()

    def settings(self, series: Any) -> dict[str, Any]:
        """For a fit of this `series`."""
        if self.levels is None:
            return {}
        return Transform.ending(self.name, self.levels, series)._asdict()

    def blanks(self, series: Any) -> pd.Index:
        return dates_after(self.given, series)


def check_transform(name: str | None) -> str:
    return "none" if name is None else check_choice("transform", name, TRANSFORMS)


def transformed(
    y: Any,
    name: str | None,
    exog: Any = None,
    timed: bool = False,
    columns: tuple[str, ...] = (),
    several: bool = False,
) -> Transformed:
    """Regressors stay as they are, but undated ones are first lined up with the levels' rows.
    `columns` are the names that they take if they have none."""
    if (name := check_transform(name)) == "none":
        return Transformed(y, exog)
    y = to_pandas(y)
    levels = as_frame(y) if several else as_series(y, timed=timed)
    series = transform(levels, name)
    if not series.notna().to_numpy().any():
        raise InputError(f"The {name} has no values: it needs two observations in a row.")
    exog = None if exog is None else as_exog(exog, y, columns)
    return Transformed(series, exog, levels, name)
