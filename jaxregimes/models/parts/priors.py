"""Prior objects with named fields: their checks, and the priors of regime chains."""

import dataclasses
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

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

    Examples:
        >>> prior = rg.ARMAPrior(variance_chain=rg.StickyPrior(stay=100))
        >>> model = rg.InfiniteARMA(prior=prior)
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
    """The probability of staying in a regime is Beta(`stay`, `leave`), in a chain of set size.

    Examples:
        >>> prior = rg.ARMAPrior(mean_chain=rg.TransitionPrior(stay=19, leave=1))
        >>> model = rg.MarkovSwitchingARMA(prior=prior)
    """

    stay: float
    leave: float = 1.0

    def __post_init__(self) -> None:
        check_fields(self)


STICKY_PRESETS = {"cp": StickyPrior(stay=1000), "ms": StickyPrior(stay=10)}
USUAL_TRANSITIONS = TransitionPrior(stay=9, leave=1)
