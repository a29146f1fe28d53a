"""The package's errors and warnings, and the checks of options that raise them."""

import difflib
import math
import numbers
import re
from collections.abc import Iterable


class InputError(ValueError):
    """The data or an option cannot be used. The message names the cause and the remedy."""


class SamplingError(RuntimeError):
    """A sampler produced something that is not a valid draw."""


class ConvergenceWarning(UserWarning):
    """The run should not be trusted as it stands; `fit.diagnostics.messages` says why."""


def printable(text: object) -> str:
    """A user's text with control characters, which a terminal would obey, spelt out."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(text))


def parameter_name(column: object) -> str:
    """A column's name as results carry it. netCDF would read a slash as a path."""
    return printable(column).strip().replace("/", "_") or "unnamed"


def source_column(name: str) -> str:
    """The column that a regressor comes from: `season` for `season[summer vs winter]`."""
    return re.sub(r"\[[^\[\]]+ vs [^\[\]]+\]$", "", name)


def check_integer(name: str, value: object, low: int, high: int | None = None) -> int:
    whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    number = int(value) if whole else None  # type: ignore[call-overload]
    if number is None or number < low or (high is not None and number > high):
        allowed = f"of at least {low}" if high is None else f"from {low} to {high:,}"
        raise InputError(f"{name} must be a whole number {allowed}, not {value!r}.")
    return number


def check_number(
    name: str, value: object, low: float = -math.inf, high: float = math.inf, closed: bool = False
) -> float:
    """A finite number strictly between the bounds, or on them too if `closed`."""
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    number = float(value) if real else math.nan  # type: ignore[arg-type]
    if not math.isfinite(number) or not (low <= number <= high if closed else low < number < high):
        words = ("at least", "at most") if closed else ("above", "below")
        bounds = [
            f" {w} {b:g}" for w, b in zip(words, (low, high), strict=True) if math.isfinite(b)
        ]
        raise InputError(f"{name} must be a finite number{' and'.join(bounds)}, not {value!r}.")
    return number


def check_choice(name: str, value: object, choices: Iterable[str]) -> str:
    choices = list(choices)
    if isinstance(value, str) and value in choices:
        return value
    close = difflib.get_close_matches(str(value).lower(), choices, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.{hint}")


def check_flag(name: str, value: object) -> None:
    if not isinstance(value, bool):
        raise InputError(f"{name} must be True or False, not {value!r}.")
