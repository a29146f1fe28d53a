"""`Effect`: what came after an event, beside what would have."""

from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import special

from jaxregimes.data.cycles import season_in_words
from jaxregimes.data.dates import label
from jaxregimes.digits import showing
from jaxregimes.errors import printable
from jaxregimes.results.files import PathLike
from jaxregimes.results.fit import Fit
from jaxregimes.results.summaries import narrative
from jaxregimes.runtime.floats import usual_float_errors

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_INTERVAL = [0.05, 0.95]
_COLUMNS = ["mean", "5%", "95%"]
_RECENT = 10  # dates before the event in which a break is recent, or as many as follow it
_BY_CHANCE = 0.06  # how seldom sound intervals would let so many placebos find an effect


class Comparison(NamedTuple):
    fit: Fit  # of the dates before
    actual: pd.Series
    expected: Float[np.ndarray, "futures dates"]

    @property
    def gaps(self) -> Float[np.ndarray, "futures dates"]:
        """Zero where the value is missing."""
        return np.nan_to_num(self.actual.to_numpy() - self.expected)

    @property
    def average(self) -> list[float]:
        return _figures(self.gaps.sum(axis=1) / self.actual.count())


@usual_float_errors
class Effect:
    """What `effect` returns. `print` it for the finding, what it assumes, and the checks.

    `fit` is that of the dates before the event.

    Examples:
        >>> y = 100 + np.random.default_rng(0).normal(size=200) + 5 * (np.arange(200) >= 170)
        >>> rg.effect(y, at=170).placebos()["found"].tolist()
        [False, False, False, False]
    """

    def __init__(
        self,
        series: pd.Series,
        main: Comparison,
        placebos: list[Comparison],
        controls: tuple[str, ...],
    ) -> None:
        self.fit = main.fit
        self._series, self._main, self._placebos, self._controls = series, main, placebos, controls

    def summary(self) -> pd.DataFrame:
        """The mean and 90% interval of the effect: its `average` on a date, its `cumulative` total,
        and that as a `percent` of the total that was expected, if that is clear of zero."""
        total = self._main.gaps.sum(axis=1)
        expected = self._main.actual.sum() - total
        percent = _figures(100 * total / np.abs(expected)) if self._has_percent else [np.nan] * 3
        rows = {"average": self._main.average, "cumulative": _figures(total), "percent": percent}
        return pd.DataFrame.from_dict(rows, orient="index", columns=_COLUMNS)

    def to_frame(self) -> pd.DataFrame:
        """For each date from the event on: the `actual` value, and the mean and 90% interval of
        the `expected` one, of the `effect`, and of its `cumulative` total."""
        actual, expected = self._main.actual, self._main.expected
        draws = {"expected": expected, "effect": actual.to_numpy() - expected}
        columns = {"actual": actual.to_numpy()}
        for name, own in (draws | {"cumulative": self._main.gaps.cumsum(axis=1)}).items():
            low, high = np.quantile(own, _INTERVAL, axis=0)
            columns |= {name: own.mean(axis=0), f"{name}_5%": low, f"{name}_95%": high}
        return pd.DataFrame(columns, actual.index)

    def placebos(self) -> pd.DataFrame:
        """The average effect of earlier dates on which nothing was done, and whether its interval
        leaves out zero. About one in ten should have `found` one."""
        dates = self._series.index[:0].append([one.actual.index[:1] for one in self._placebos])
        table = pd.DataFrame([one.average for one in self._placebos], dates, _COLUMNS, float)
        return table.assign(found=(table["5%"] > 0) | (table["95%"] < 0)).rename_axis("date")

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        """Reasons to doubt the estimate."""
        messages, found = [], self.placebos()["found"]
        if (date := self._recent_break()) is not None:
            messages.append(
                f"The series broke near {self._label(date)}, shortly before the event, so the "
                "forecast rests on few dates. If that was the event's own doing, move `at` there."
            )
        if found.any() and special.bdtrc(found.sum() - 1, len(found), 0.1) < _BY_CHANCE:
            messages.append(
                f"{found.sum()} of {len(found)} placebo dates also show an effect, so the interval "
                "is too narrow. Add control series, or a season."
            )
        return tuple(messages)

    def plot(self, *, shade: object = None) -> "Figure":
        """The series beside what was expected, the effect on each date with the placebos, and the
        cumulative effect. `shade` is as in `Fit.plot`."""
        from jaxregimes.results.display.shading import known_periods
        from jaxregimes.workflows.effects.display import plot_effect

        return plot_effect(self, known_periods(shade, self._series.index))

    def report(self, path: PathLike, overwrite: bool = False, *, shade: object = None) -> Path:
        """Write one self-contained page, and give its path. Unless `path` ends in .html it is a
        folder, which also gets the picture and CSVs of the tables."""
        from jaxregimes.workflows.effects.display import write_report

        return write_report(self, Path(path), overwrite, shade)

    def __repr__(self) -> str:
        assumed = ["It assumes that:", *(f"  {line}" for line in self._assumptions)]
        parts = [[self._heading], self._finding, assumed, self._checks]
        return "\n\n".join("\n".join(lines) for lines in parts)

    @property
    def _heading(self) -> str:
        actual = self._main.actual
        first, last = (self._label(actual.index[i]) for i in (0, -1))
        missing = f", and {gaps} missing" if (gaps := actual.isna().sum()) else ""
        return (
            f"Effect on {narrative.series_name(self._series)} of an event at {first}: "
            f"{actual.count()} observations to {last}{missing}"
        )

    @property
    def _finding(self) -> list[str]:
        summary = self.summary()
        low, high = summary.loc["average", ["5%", "95%"]]
        lines = ["There is no clear effect: the 90% interval holds zero."]
        if low > 0 or high < 0:
            lines = [f"The series was {'higher' if low > 0 else 'lower'} than it would have been."]
        for name, (mean, low, high) in summary.dropna().iterrows():
            text = showing((high - low) / 2, mean, 3)
            lines.append(f"  {name:<11} {text(mean):>10}  (90%: {text(low)} to {text(high)})")
        if not self._has_percent:
            lines.append("  There is no percentage, since the expected total could be zero.")
        return lines

    @property
    def _assumptions(self) -> list[str]:
        fit, controls = self.fit, ", ".join(map(printable, self._controls))
        fitted = fit._transform.of_series("the series")
        lines = [
            "Nothing else new affected the series from that date on.",
            f"Without the event, {fitted} would have gone on as it had in the {len(fit.y)} dates "
            f"before, as {type(fit.model).__name__} describes them.",
        ]
        if controls:
            lines.append(
                f"The event did not affect the controls ({controls}), or their link to it."
            )
        return lines + season_in_words(fit.model, fit.y)

    @property
    def _checks(self) -> list[str]:
        found = self.placebos()["found"]
        lines = ["No placebo date was tried."]
        if len(found):
            length = len(self._placebos[0].actual)
            lines = [
                f"Of {len(found)} placebo dates, each followed for {length} dates, "
                f"{found.sum() or 'none'} showed an effect. About one in ten would by chance."
            ]
        messages = (*self.warnings, *self.fit.diagnostics.messages)
        return [*lines, *(f"Warning: {message}" for message in messages)]

    @property
    def _has_percent(self) -> bool:
        expected = self._main.actual.sum() - self._main.gaps.sum(axis=1)
        return bool(np.sign(np.quantile(expected, [0.005, 0.995])).prod() > 0)

    def _recent_break(self) -> object:
        fit = self.fit
        within = max(_RECENT, min(len(self._main.actual), len(fit.y) // 4))
        if not fit.model.lasting_regimes or (shares := fit.changed_within(within)).max() < 0.5:
            return None
        return fit.break_probability()[shares.idxmax()].iloc[-within:].idxmax()

    def _label(self, date: object) -> str:
        return label(date, self._series.index)


def _figures(draws: np.ndarray) -> list[float]:
    return [float(draws.mean()), *np.quantile(draws, _INTERVAL).tolist()]
