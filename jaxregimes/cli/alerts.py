"""`update --alert` and `--alarm-every`: whether the new values call for action."""

import warnings
from typing import Any, NamedTuple

from jaxregimes.cli.outputs import records
from jaxregimes.errors import InputError, check_integer, check_number, printable
from jaxregimes.results.alarms import watching
from jaxregimes.results.display.pages import png
from jaxregimes.results.files import as_csv
from jaxregimes.results.fit import Fit

STATUS = 3
_EARLIER = 7  # a change seldom shows on its first date


class Watch(NamedTuple):
    raised: bool
    threshold: float
    within: int
    probability: dict[str, float]  # by group

    @property
    def document(self) -> dict[str, Any]:
        return {"alert": self._asdict()}

    @property
    def files(self) -> dict[str, str | bytes]:
        return {}

    def __str__(self) -> str:
        shares = ", ".join(f"{printable(name)} {p:.2f}" for name, p in self.probability.items())
        head = "ALERT" if self.raised else "No alert"
        return (
            f"{head} at {self.threshold:g}. Probability of a change in the last {self.within} "
            f"observation(s): {shares}."
        )


class Alarms:
    """Of the last `added` dates of an updated fit."""

    def __init__(self, fit: Fit, every: float, added: int) -> None:
        self._fit, self._every, self._added = fit, every, added
        self._table = fit._alarms(fit._record, len(fit.y) - added, every, None)
        self.raised = not self._table.empty

    @property
    def document(self) -> dict[str, Any]:
        return {"alarms": records(self._table)}

    @property
    def files(self) -> dict[str, str | bytes]:
        from jaxregimes.results.alarms.plot import plot_alarms

        given = (self._fit.y, len(self._fit.y) - self._added, self._table, self._fit._transform)
        return {"alarms.csv": as_csv(self._table), "alarms.png": png(lambda: plot_alarms(*given))}

    def __str__(self) -> str:
        return watching.in_words(self._table, self._every, self._fit.y.index, self._added)


def check_options(threshold: float | None, within: int | None, every: float | None) -> None:
    if every is not None:
        watching.check_every(every)
    if threshold is not None:
        check_number("--alert", threshold, 0, 1)
    if within is not None:
        check_integer("--within", within, 1)
        if threshold is None:
            raise InputError("--within says what is recent for --alert. Add, say, --alert 0.9.")


def watch(fit: Fit, threshold: float, within: int | None, added: int) -> Watch:
    if len(fit.regime_counts()) == 1:
        warnings.warn(
            "This model has one regime, so it can raise no alert. Fit --model segments.",
            stacklevel=1,
        )
    elif not fit.model.lasting_regimes:
        warnings.warn(
            "This model's states change all the time, so alerts say little. Fit --model segments.",
            stacklevel=1,
        )
    within = within or added + _EARLIER
    shares = {str(name): float(share) for name, share in fit.changed_within(within).items()}
    return Watch(max(shares.values()) >= threshold, threshold, within, shares)
