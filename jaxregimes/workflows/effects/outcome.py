"""`Effect`: what came after an event, beside what would have."""

from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple
from warnings import warn

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import special

from jaxregimes.data.cycles import season_in_words
from jaxregimes.data.dates import label
from jaxregimes.digits import with_interval
from jaxregimes.errors import printable
from jaxregimes.results.display.shading import known_periods
from jaxregimes.results.files import PathLike
from jaxregimes.results.fit import Fit
from jaxregimes.results.summaries import narrative
from jaxregimes.runtime.floats import usual_float_errors

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_INTERVAL = [0.05, 0.95]
_TRIMMED = [0.025, 0.975]
_NO_PERCENT = "There is no percentage, since the expected total could be zero."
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
    def total(self) -> Float[np.ndarray, " 3"]:
        return np.array([_mean(self.gaps).sum(), *np.quantile(self.gaps.sum(axis=1), _INTERVAL)])

    @property
    def average(self) -> Float[np.ndarray, " 3"]:
        return self.total / self.actual.count()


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
        main, percent = self._main, [np.nan] * 3
        if self._has_percent:  # it is monotone in the total, so their quantiles go together
            mean, *bounds = 100 * main.total / np.abs(main.actual.sum() - main.total)
            percent = [mean, *sorted(bounds)]
        rows = {"average": main.average, "cumulative": main.total, "percent": percent}
        return pd.DataFrame.from_dict(rows, orient="index", columns=_COLUMNS)

    def to_frame(self) -> pd.DataFrame:
        """For each date from the event on: the `actual` value, and the mean and 90% interval of
        the `expected` one, of the `effect`, and of its `cumulative` total."""
        actual, expected = self._main.actual, self._main.expected
        draws = {"expected": expected, "effect": actual.to_numpy() - expected}
        columns = {"actual": actual.to_numpy()}
        for name, own in (draws | {"cumulative": self._main.gaps.cumsum(axis=1)}).items():
            low, high = np.quantile(own, _INTERVAL, axis=0)
            mean = _mean(self._main.gaps).cumsum() if name == "cumulative" else _mean(own)
            columns |= {name: mean, f"{name}_5%": low, f"{name}_95%": high}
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
        for name, figures in summary.dropna().iterrows():
            lines.append("  {:<11} {:>10}  (90%: {} to {})".format(name, *with_interval(*figures)))
        if not self._has_percent:
            lines.append(f"  {_NO_PERCENT}")
        return lines

    @property
    def _assumptions(self) -> list[str]:
        fit, controls = self.fit, ", ".join(map(printable, self._controls))
        fitted = fit._transform.of_series("the series")
        lines = [
            "Nothing else new affected the series from that date on.",
            f"Without the event, {fitted} would have behaved as in the {len(fit.y)} dates before.",
        ]
        if controls:
            lines.append(
                f"The event did not affect the controls ({controls}), or their link to it."
            )
        described = f"The model {type(fit.model).__name__} describes those dates."
        return [*lines, " ".join([described, *season_in_words(fit.model, fit.y)])]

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
        return bool(np.sign(np.quantile(expected, _TRIMMED)).prod() > 0)

    def _recent_break(self) -> object:
        fit = self.fit
        within = max(_RECENT, min(len(self._main.actual), len(fit.y) // 4))
        if not fit.model.lasting_regimes or (shares := fit.changed_within(within)).max() < 0.5:
            return None
        return fit.break_probability()[shares.idxmax()].iloc[-within:].idxmax()

    def _warn(self) -> "Effect":
        for message in (*self.warnings, *([] if self._has_percent else [_NO_PERCENT])):
            warn(message, stacklevel=4)
        return self

    def _label(self, date: object) -> str:
        return label(date, self._series.index)


def _mean(draws: Float[np.ndarray, "futures dates"]) -> Float[np.ndarray, " dates"]:
    """The farthest futures are pulled in, since after a log or a break a few can be vast."""
    return draws.clip(*np.quantile(draws, _TRIMMED, axis=0)).mean(axis=0)
