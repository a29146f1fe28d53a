"""`update --alert`: whether a recent change is probable enough to act on."""

import warnings
from typing import NamedTuple

from jaxregimes.errors import InputError, check_integer, check_number, printable
from jaxregimes.results.fit import Fit

STATUS = 3
_EARLIER = 7  # a change seldom shows on its first date


class Watch(NamedTuple):
    raised: bool
    threshold: float
    within: int
    probability: dict[str, float]  # by group

    def __str__(self) -> str:
        shares = ", ".join(f"{printable(name)} {p:.2f}" for name, p in self.probability.items())
        head = "ALERT" if self.raised else "No alert"
        return (
            f"{head} at {self.threshold:g}. Probability of a change in the last {self.within} "
            f"observation(s): {shares}."
        )


def check_options(threshold: float | None, within: int | None) -> None:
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
