"""Bayesian regime-switching and change-point time series on JAX."""

import importlib
from typing import TYPE_CHECKING, Any

from jaxregimes.errors import ConvergenceWarning, InputError, SamplingError
from jaxregimes.runtime import request_fast_loops

if TYPE_CHECKING:
    from jaxregimes.api import Simulation, fit, load, simulate
    from jaxregimes.data import datasets
    from jaxregimes.data.reading import read_series
    from jaxregimes.forecasting.forecast import Forecast
    from jaxregimes.models.infinite_arma import InfiniteARMA
    from jaxregimes.models.priors import ARMAPrior, StickyPrior
    from jaxregimes.results.fit import Fit

__version__ = "0.1.0"

__all__ = [
    "ARMAPrior",
    "ConvergenceWarning",
    "Fit",
    "Forecast",
    "InfiniteARMA",
    "InputError",
    "SamplingError",
    "Simulation",
    "StickyPrior",
    "datasets",
    "fit",
    "load",
    "read_series",
    "simulate",
]

# Loaded on first use, so that `jaxregimes --help` does not wait for JAX and pandas.
_HOMES = {
    "api": ("Simulation", "fit", "load", "simulate"),
    "data": ("datasets",),
    "data.reading": ("read_series",),
    "forecasting.forecast": ("Forecast",),
    "models.infinite_arma": ("InfiniteARMA",),
    "models.priors": ("ARMAPrior", "StickyPrior"),
    "results.fit": ("Fit",),
}

request_fast_loops()

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        for home, names in _HOMES.items():
            if name in names:
                return getattr(importlib.import_module(f"{__name__}.{home}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
