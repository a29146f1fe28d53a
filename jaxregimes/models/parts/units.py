"""The location, scale and variance floor that a prior takes from the data."""

import numpy as np
from jaxtyping import Float

from jaxregimes.protocol import Table, Values

TIE = 1e-13  # of the series' standard deviation


def typical_shock(
    y: Float[np.ndarray, " dates"], lags: int, exog: np.ndarray | None = None
) -> float:
    """The size of an autoregression's residuals.

    The series' own standard deviation would dwarf the errors of a persistent series.
    """
    spread = float(y.std())
    z = (y - y.mean()) / spread
    rows = np.lib.stride_tricks.sliding_window_view(z, lags + 1)
    design = np.column_stack([np.ones(len(rows)), rows[:, :-1]])
    if exog is not None:
        design = np.column_stack([design, ((exog - exog.mean(axis=0)) / spreads(exog))[lags:]])
    residuals = rows[:, -1] - design @ np.linalg.lstsq(design, rows[:, -1])[0]
    return spread * max(winsorised_size(residuals), 1e-4)


def spreads(table: Float[np.ndarray, "dates columns"]) -> Float[np.ndarray, " columns"]:
    """Standard deviations, or one for a column that has yet to move, such as an event's dummy."""
    return np.where(np.ptp(table, axis=0) > 0, table.std(axis=0), 1.0)


def winsorised_size(errors: Float[np.ndarray, " dates"]) -> float:
    """The root mean square, with the largest twentieth pulled in."""
    clipped = np.minimum(np.abs(errors), np.quantile(np.abs(errors), 0.95))
    return float(np.sqrt(np.mean(clipped**2)))


def typical_step(steps: Values) -> float:
    """The root mean square, with the few large ones pulled in unless most are ties."""
    sizes = np.abs(steps)
    middle = np.median(sizes)
    limit = 4 * middle if middle > TIE else np.inf
    return float(np.sqrt(np.mean(np.minimum(sizes, limit) ** 2)))


def robust_fit(terms: Table, response: Values) -> Values:
    """Huber's regression."""
    roots = np.ones(len(response))
    for _ in range(4):
        fitted = np.linalg.lstsq(terms * roots[:, None], response * roots, rcond=1e-6)[0]
        errors = response - terms @ fitted
        limit = 1.5 * typical_step(errors) + 1e-12
        roots = np.sqrt(limit / np.maximum(np.abs(errors), limit))
    return fitted


def tie_floor(y: Float[np.ndarray, " dates"]) -> float:
    """The least gamma rate that keeps a regime of tied values within the data's resolution.

    A regime of c ties has a variance of about 2 rate / c. At this rate its density at the tie is
    one over the distance to the next value, the most that rounded data can support.
    """
    values, counts = np.unique(y, return_counts=True)
    tied = counts.argmax()
    if counts[tied] < 3:
        return 0.0
    resolution = np.abs(np.delete(values, tied) - values[tied]).min()
    return float(counts[tied] * resolution**2 / (4 * np.pi))


def resolve_units(
    location: float | None,
    scale: float | None,
    floor: float | None,
    y: Float[np.ndarray, " dates"] | None,
    lags: int,
    exog: Float[np.ndarray, "dates columns"] | None = None,
) -> tuple[float, float, float]:
    """A prior's location, scale and smallest rate, taken from the data where it leaves them."""
    if location is None:
        location = 0.0 if y is None else float(np.median(y) if exog is None else y.mean())
    if scale is None:
        scale = 1.0 if y is None else typical_shock(y, lags, exog)
    if floor is None:
        floor = 1e-6 if y is None else float(np.clip(tie_floor(y) / scale**2, 1e-6, 1.0))
    return location, scale, floor
