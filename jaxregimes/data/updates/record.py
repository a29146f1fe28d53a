"""The data that a fit has been given, and the same after an update.

However a series is cut into a fit and updates, the last record is that of one fit on all of it.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxregimes.data.dates import is_daily, label
from jaxregimes.data.exog import extend_exog, label_exog
from jaxregimes.data.levels import Transform
from jaxregimes.data.spacing import warn_if_skipped
from jaxregimes.data.transforms import transform
from jaxregimes.data.updates import extension
from jaxregimes.data.updates.overlap import evident_position
from jaxregimes.errors import InputError


class Record(NamedTuple):
    series: Any  # as it is fitted; a frame, if there are several
    exog: pd.DataFrame | None
    levels: Any  # what `series` was made from, if updates are to take levels too; or None
    blanks: pd.Index  # the dates after the series that were given without a value
    memory: Transform
    timed: bool  # whether the model reads the dates, which may then be uneven

    def extended(self, new: Any, exog: Any = None, holidays: str | None = None) -> "Record":
        """By data of the kind that the fit was given. `holidays` is the rule for blank days, if
        the series came from a file."""
        old = self.series if self.levels is None else self.levels
        new = extension.new_rows(old, new)
        if not (given := len(new)):
            return self
        if extension.is_unlabelled(old, new):
            first = extension.position_among(old, new)
            if first == len(old) and not self._awaits(given, exog):
                first += len(self.blanks)
            new = extension.labelled(old, self.blanks, new, first)
        new = extension.on_calendar_of(old, new)
        extension.check_unrevised(old, new)
        whole = self._joined(old, new, self.levels is not None and self.memory.differences)
        exog = self._labelled_exog(exog, new.index, given)
        if self.levels is not None:
            return self._taking(whole, self.memory.transform, "span", exog)
        longer = self._taking(whole, "none", holidays, exog)
        added = longer.series.to_numpy()[len(self.series) :]
        return longer._replace(memory=self.memory.after(added) if len(added) else self.memory)

    def extended_by_levels(self, new: Any, exog: Any, name: str, holidays: str) -> "Record":
        """By a file's values before the transform `name`. Unless the fit has kept its levels, they
        may have been rebased, so long as their transform is as it was."""
        if self.levels is not None:
            return self.extended(new, exog)
        memory = self.memory._replace(transform=name)
        old, new = self._rebuilt_levels(memory), extension.new_rows(self.series, new)
        if not (given := len(new)):
            return self
        if extension.is_unlabelled(old, new):
            new = extension.labelled(old, self.blanks, new, self._position(old, new, memory))
        new = extension.on_calendar_of(old, new)
        start, end = new.index.searchsorted(old.index[0]), old.index[-1]
        overlap = new.iloc[max(start - memory.differences, 0) :].loc[:end]
        own = overlap[:0]
        if len(overlap) > memory.differences:
            own = transform(overlap, name, holidays=holidays)
        extension.check_unrevised(self.series, own)
        if memory.differences:
            old = self._anchored(old, overlap, own, holidays)
        whole = self._joined(old, new, memory.differences)
        longer = self._taking(whole, name, holidays, self._labelled_exog(exog, new.index, given))
        return longer if self.memory.transform == name else longer._replace(memory=self.memory)

    def _awaits(self, count: int, exog: Any) -> bool:
        """Whether the blank dates only hold future regressors, and are the new values' own."""
        ahead = 0 if self.exog is None else len(self.exog) - len(self.series)
        return exog is None and count <= ahead < len(self.blanks) + count

    def _joined(self, old: Any, new: Any, differenced: bool) -> Any:
        whole = extension.joined(old, self.blanks, new, self.timed)
        if differenced or not self.timed:
            warn_if_skipped(old.index.append(self.blanks), new.index)
        return whole

    def _taking(self, whole: Any, name: str, holidays: str | None, exog: Any) -> "Record":
        """With the later dates of `whole`, transformed. With no rule for holidays, as they are."""
        last, end = self.series.index[-1], whole.last_valid_index()
        later = whole if holidays is None else transform(whole, name, holidays=holidays)
        later = later[(later.index > last) & (later.index <= end)]
        series = pd.concat([self.series, later]) if len(later) else self.series
        series = series.rename_axis(self.series.index.name)
        series = series if series.ndim == 2 else series.rename(self.series.name)
        return self._replace(
            series=series,
            exog=extend_exog(self.exog, exog, self.series.index, series.index),
            levels=None if self.levels is None else whole.loc[:end],
            blanks=whole.index[whole.index > max(last, end)],
            memory=self.memory if name == "none" else Transform.ending(name, whole, series),
        )

    def _labelled_exog(self, exog: Any, rows: pd.Index, given: int) -> Any:
        """Undated regressors go with all of the `given` rows, or with those that are new."""
        if self.exog is None or exog is None:
            return exog
        last = self.blanks[-1] if len(self.blanks) else self.series.index[-1]
        runs = {int((rows > last).sum()): rows[rows > last], given: rows}
        return label_exog(exog, runs, tuple(self.exog))

    def _rebuilt_levels(self, memory: Transform) -> Any:
        """Of differences, they are known only back to the last gap."""

        def one(series: pd.Series, own: Transform) -> pd.Series:
            lost = own.differences and own.last_level is None
            return series * np.nan if lost else own.history(series)

        if self.series.ndim == 1:
            return one(self.series, memory)
        columns = enumerate(self.series.items())
        return pd.DataFrame({name: one(own, memory.column(i)) for i, (name, own) in columns})

    def _position(self, old: Any, new: Any, memory: Transform) -> int:
        if memory.differences and len(new) > 1:  # these are known further back than the levels
            changes = transform(new, memory.transform)
            found = extension.position_among(self.series, changes, evident_position)
            if found is not None:
                return found - 1
        first = extension.position_among(old, new)
        return first + len(self.blanks) * (first == len(old))

    def _anchored(self, old: Any, overlap: Any, changes: Any, holidays: str) -> Any:
        """The old levels, ending on the one that the first new difference starts from."""
        last = old.index[-1:]
        if changes.reindex(last).isna().to_numpy().any():  # then nothing else shows a revision
            extension.check_unrevised(old, overlap.where(old.reindex(overlap.index).notna()))
        anchored = overlap.reindex(old.index).combine_first(old)
        # Only across a holiday does a difference start from an earlier level than the last.
        spans = is_daily(old.index) and holidays == "span"
        lacking = anchored.isna().all() if spans else anchored.iloc[-1:].isna().all()
        if np.any(lacking) and (old.ndim == 1 or spans or self.memory.last_level is None):
            raise InputError(
                "The fit does not know its last level, so the first new difference cannot be "
                f"taken. Give a file that starts before {label(last[0], old.index)}."
            )
        return anchored.bfill()  # the others only stand for their dates
