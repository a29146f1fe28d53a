"""Isolated outliers, found by a local rule before the recursion, which cannot sum over them."""

import numpy as np
from jaxtyping import Bool, Float
from numpy.lib.stride_tricks import sliding_window_view

_WINDOW = 25  # of steps, on each side, that give the local noise
_NEIGHBOURS = np.arange(1, 4)
_FAR = 3.5
_LUCK = 1.5  # a window this much quieter than usual may be so by chance
_MEDIAN_STEP = 0.6745 * 2**0.5  # between independent standard normals


def isolated(
    values: Float[np.ndarray, " dates"],
    usual: float,
    least: Float[np.ndarray, " dates"] | float,
    triples: bool,
) -> Bool[np.ndarray, " dates"]:
    """Values far to one side of both the three before and the three after, which finds single ones
    and pairs. With `triples`, also three in a row that are so together.

    Far is measured by the noisier side, so that the first dates of a wilder segment are kept. The
    noise is at least `least`, and is `usual` among ties. The last value is never marked: until the
    next one comes, it may be a break.
    """
    n, dates = len(values), np.arange(len(values))
    if n < 5:
        return np.zeros(n, bool)
    # Steps over two dates are the larger if the noise is persistent.
    (drifts, noise), (_, wider) = _local_steps(values, 1), _local_steps(values, 2)
    noise = np.maximum(noise, wider)
    noise = np.where(noise > 1e-9 * usual, np.clip(usual, noise, _LUCK * noise), usual)
    noise = np.maximum(noise, least)

    def height_over(others: np.ndarray, side: int) -> np.ndarray:
        others = np.clip(dates[:, None] + others, 0, n - 1)
        carried = values[others] + drifts[side][:, None] * (dates[:, None] - others)
        return values - np.sort(carried, axis=1)[:, 1]

    def far(earlier: int, later: int) -> np.ndarray:
        """Up or down, from the values beyond a burst that reaches so far each way."""
        before = height_over(-earlier - _NEIGHBOURS, 0)
        after = height_over(later + _NEIGHBOURS, 1)
        before[: earlier + 1] = after[: earlier + 1]
        least = np.minimum(np.abs(before), np.abs(after))
        return np.sign(after) * ((before * after > 0) & (least > _FAR * noise))

    alone = far(0, 0)
    marked = alone != 0
    if triples and marked.any():  # the middle one of three is marked already
        first, last = far(0, 2)[:-2], far(2, 0)[2:]
        middles = 1 + np.flatnonzero(np.abs(first + alone[1:-1] + last) == 3)
        middles = middles[middles < n - 3]  # one value after them is not yet a return
        marked[middles - 1] = marked[middles + 1] = True
    return marked


def _local_steps(values: Float[np.ndarray, " dates"], span: int) -> tuple[np.ndarray, np.ndarray]:
    """The median step on each side of each date, and the noise that its noisier side implies."""
    steps, dates = values[span:] - values[:-span], np.arange(len(values))
    width = min(_WINDOW, len(steps))
    windows = np.sort(sliding_window_view(steps, width), axis=1)
    drifts = windows[:, width // 2]
    spreads = np.sort(np.abs(windows - drifts[:, None]), axis=1)[:, width // 2] / _MEDIAN_STEP
    sides = np.clip([dates - width - span, dates + 1], 0, len(windows) - 1)
    return drifts[sides], spreads[sides].max(axis=0)
