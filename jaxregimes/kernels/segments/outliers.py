"""Isolated outliers, found by a local rule before the recursion, which cannot sum over them."""

import numpy as np
from jaxtyping import Bool, Float
from numpy.lib.stride_tricks import sliding_window_view

_WINDOW = 25  # of steps, on each side, that give the local noise
_FAR = 3.5
_LUCK = 1.5  # a window this much quieter than usual may be so by chance
_MEDIAN_STEP = 0.6745 * 2**0.5  # between independent standard normals


def isolated(
    values: Float[np.ndarray, " dates"], usual: float, least: Float[np.ndarray, " dates"] | float
) -> Bool[np.ndarray, " dates"]:
    """Values far to one side of both the three before and the three after.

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

    def height_over(offsets: list[int], drift: np.ndarray) -> np.ndarray:
        others = np.clip(dates[:, None] + offsets, 0, n - 1)
        carried = values[others] + drift[:, None] * (dates[:, None] - others)
        return values - np.sort(carried, axis=1)[:, 1]

    before, after = height_over([-3, -2, -1], drifts[0]), height_over([1, 2, 3], drifts[1])
    before[0] = after[0]
    return (before * after > 0) & (np.minimum(np.abs(before), np.abs(after)) > _FAR * noise)


def _local_steps(values: Float[np.ndarray, " dates"], span: int) -> tuple[np.ndarray, np.ndarray]:
    """The median step on each side of each date, and the noise that its noisier side implies."""
    steps, dates = values[span:] - values[:-span], np.arange(len(values))
    width = min(_WINDOW, len(steps))
    windows = np.sort(sliding_window_view(steps, width), axis=1)
    drifts = windows[:, width // 2]
    spreads = np.sort(np.abs(windows - drifts[:, None]), axis=1)[:, width // 2] / _MEDIAN_STEP
    sides = np.clip([dates - width - span, dates + 1], 0, len(windows) - 1)
    return drifts[sides], spreads[sides].max(axis=0)
