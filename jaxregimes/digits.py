"""Numbers printed with enough digits to show how they differ."""

import math
from collections.abc import Callable


def showing(difference: float, size: float, least: int) -> Callable[[float], str]:
    """Prints numbers of about this `size` with `least` digits, or with two of the `difference` if
    those would not show it."""
    difference, size = abs(difference), abs(size)
    needed = 0
    if 0 < difference < math.inf and 0 < size < math.inf:
        needed = math.floor(math.log10(size)) - math.floor(math.log10(difference)) + 1
    if needed <= least:
        return lambda value: f"{value:.{least}g}"
    digits = min(needed + 1, 17)
    if not 1 <= size < 1e15:
        return lambda value: f"{value:.{digits}g}"
    decimals = max(0, digits - 1 - math.floor(math.log10(size)))
    return lambda value: f"{value:,.{decimals}f}"


def percent(share: float) -> str:
    """In whole percent, but with one digit of a share that would round to none."""
    decimals = -math.floor(math.log10(100 * share)) if 0 < share < 0.01 else 0
    return f"{share:.{decimals}%}"


def with_interval(middle: float, low: float, high: float) -> list[str]:
    """With enough digits to tell them apart, and with thousands written out."""
    text, numbers = showing((high - low) / 2, middle, 3), (middle, low, high)
    return [f"{x:,.0f}" if "e+" in text(x) and abs(x) < 1e12 else text(x) for x in numbers]
