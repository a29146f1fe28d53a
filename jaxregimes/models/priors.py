"""Prior objects with named fields, the published presets, and the data's location and scale."""

import dataclasses
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from jaxtyping import Float

from jaxregimes.errors import InputError, check_choice, check_number

T = TypeVar("T")


def settle(instance: Any, **values: Any) -> None:
    """Store checked values on a frozen dataclass, so that equal options hash and save alike."""
    for name, value in values.items():
        object.__setattr__(instance, name, value)


def check_fields(prior: Any, signed: tuple[str, ...] = (), or_zero: tuple[str, ...] = ()) -> None:
    """Every numeric field must be positive, unless it is listed as signed or as allowing zero."""
    for field in dataclasses.fields(prior):
        value = getattr(prior, field.name)
        if "float" in str(field.type) and not (value is None and "None" in str(field.type)):
            low = -np.inf if field.name in signed else 0.0
            number = check_number(field.name, value, low, closed=field.name in or_zero)
            settle(prior, **{field.name: number})


def choose_prior(prior: object, kind: type[T], presets: dict[str, T]) -> T:
    if isinstance(prior, kind):
        return prior
    if not isinstance(prior, str):
        raise InputError(f"prior must be a {kind.__name__} or one of {list(presets)}: {prior!r}.")
    return presets[check_choice("prior", prior, presets)]


def gather(kind: type[T], prior: object, **overrides: Any) -> T:
    """Fill a kernel's tuple of hyperparameters from the prior's fields of the same names."""
    names = kind._fields  # type: ignore[attr-defined]
    return kind(*(np.float64(overrides[n] if n in overrides else getattr(prior, n)) for n in names))


@dataclass(frozen=True)
class StickyPrior:
    """The prior of one sticky HDP chain. Gammas are (shape, scale).

    Diversity (eta) spreads weight over regimes, concentration (alpha + kappa) ties the transition
    matrix to its expectation, and the stickiness rho is Beta(`stay`, `leave`).
    """

    stay: float = 1000.0
    leave: float = 1.0
    diversity_shape: float = 1.0
    diversity_scale: float = 10.0
    concentration_shape: float = 1.0
    concentration_scale: float = 10.0

    def __post_init__(self) -> None:
        check_fields(self)


@dataclass(frozen=True)
class TransitionPrior:
    """The probability of staying in a regime is Beta(`stay`, `leave`), in a chain of set size."""

    stay: float
    leave: float = 1.0

    def __post_init__(self) -> None:
        check_fields(self)


@dataclass(frozen=True)
class ARMAPrior:
    """The prior of the ARMA models, on the series (y - `location`) / `scale`.

    The defaults are `prior="auto"`; fields left as None follow the data or the model's options.
    docs/arma-options.md gives the equations.
    """

    location: float | None = None
    scale: float | None = None
    mean_variance: float = 0.1
    spread: float = 25.0
    extra_degrees: float = 2.0
    shape_minimum: float = 1.0
    shape_mean: float = 1.0
    rate_minimum: float | None = None
    rate_shape: float = 1.0
    rate_scale: float = 2.0
    mean_chain: StickyPrior | TransitionPrior | None = None
    variance_chain: StickyPrior | TransitionPrior | None = None
    degrees_mean: float = 10.0
    slope_scale: float = 2.0

    def __post_init__(self) -> None:
        check_fields(self, signed=("location",), or_zero=("shape_minimum",))


_PAPER = ARMAPrior(
    location=0.0,
    scale=1.0,
    shape_minimum=0.0,
    shape_mean=2.0,
    rate_minimum=1e-8,
    rate_shape=10.0,
    rate_scale=0.2,
)
ARMA_PRESETS = {
    "auto": ARMAPrior(),
    "paper": _PAPER,  # Bauwens, Carpantier and Dufays (2015), Table 3
    "paper-2014": dataclasses.replace(  # Carpantier and Dufays (2014), Table 3
        _PAPER,
        shape_mean=0.5,
        rate_shape=8.0,
        rate_scale=4.0,
        mean_chain=StickyPrior(10, 1, 5, 1, 125, 0.2),
        variance_chain=StickyPrior(10_000, 6, 5, 1, 1000, 1),
    ),
}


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
