"""Bayesian regime-switching and change-point time series on JAX."""

import importlib
from typing import TYPE_CHECKING, Any

from jaxregimes.errors import ConvergenceWarning, InputError, SamplingError
from jaxregimes.runtime import request_fast_loops

if TYPE_CHECKING:
    from jaxregimes import distributions
    from jaxregimes.api import Simulation, fit, load, penalty_sensitivity, simulate
    from jaxregimes.backtesting import backtest
    from jaxregimes.batch.backtests import Backtests, backtest_many
    from jaxregimes.batch.fits import Fits, fit_many
    from jaxregimes.data import datasets
    from jaxregimes.data.files.reading import read_series, read_table
    from jaxregimes.forecasting import scores
    from jaxregimes.forecasting.backtest import Backtest
    from jaxregimes.forecasting.forecast import Forecast
    from jaxregimes.models.finite_arma import ARMA, ChangePointARMA, MarkovSwitchingARMA
    from jaxregimes.models.garch import GARCH, GARCHPrior
    from jaxregimes.models.infinite_arma import InfiniteARMA
    from jaxregimes.models.multifractal import Multifractal, MultifractalPrior
    from jaxregimes.models.priors import ARMAPrior, StickyPrior, TransitionPrior
    from jaxregimes.models.random_walk import RandomWalk, RandomWalkPrior
    from jaxregimes.models.reversible_jump_hmm import HMMPrior, ReversibleJumpHMM
    from jaxregimes.models.sparse_arma import SparseChangePointARMA
    from jaxregimes.models.sparse_prior import SparsePrior
    from jaxregimes.models.stochastic_volatility import InfiniteHMM, StochasticVolatility
    from jaxregimes.models.sv_prior import VolatilityPrior
    from jaxregimes.programs import pieces
    from jaxregimes.results.comparison import compare
    from jaxregimes.results.fit import Fit
    from jaxregimes.samplers import RegimeKernel, sampler

__version__ = "0.1.0"

__all__ = [
    "ARMA",
    "GARCH",
    "ARMAPrior",
    "Backtest",
    "Backtests",
    "ChangePointARMA",
    "ConvergenceWarning",
    "Fit",
    "Fits",
    "Forecast",
    "GARCHPrior",
    "HMMPrior",
    "InfiniteARMA",
    "InfiniteHMM",
    "InputError",
    "MarkovSwitchingARMA",
    "Multifractal",
    "MultifractalPrior",
    "RandomWalk",
    "RandomWalkPrior",
    "RegimeKernel",
    "ReversibleJumpHMM",
    "SamplingError",
    "Simulation",
    "SparseChangePointARMA",
    "SparsePrior",
    "StickyPrior",
    "StochasticVolatility",
    "TransitionPrior",
    "VolatilityPrior",
    "backtest",
    "backtest_many",
    "compare",
    "datasets",
    "distributions",
    "fit",
    "fit_many",
    "load",
    "penalty_sensitivity",
    "pieces",
    "read_series",
    "read_table",
    "sampler",
    "scores",
    "simulate",
]

# Loaded on first use, so that `jaxregimes --help` does not wait for JAX and pandas.
_HOMES = {
    "api": ("Simulation", "fit", "load", "penalty_sensitivity", "simulate"),
    "backtesting": ("backtest",),
    "batch.backtests": ("Backtests", "backtest_many"),
    "batch.fits": ("Fits", "fit_many"),
    "data": ("datasets",),
    "data.files.reading": ("read_series", "read_table"),
    "forecasting": ("scores",),
    "forecasting.backtest": ("Backtest",),
    "forecasting.forecast": ("Forecast",),
    "models.finite_arma": ("ARMA", "ChangePointARMA", "MarkovSwitchingARMA"),
    "models.garch": ("GARCH", "GARCHPrior"),
    "models.infinite_arma": ("InfiniteARMA",),
    "models.multifractal": ("Multifractal", "MultifractalPrior"),
    "models.priors": ("ARMAPrior", "StickyPrior", "TransitionPrior"),
    "models.random_walk": ("RandomWalk", "RandomWalkPrior"),
    "models.reversible_jump_hmm": ("HMMPrior", "ReversibleJumpHMM"),
    "models.sparse_arma": ("SparseChangePointARMA",),
    "models.sparse_prior": ("SparsePrior",),
    "models.stochastic_volatility": ("InfiniteHMM", "StochasticVolatility"),
    "models.sv_prior": ("VolatilityPrior",),
    "programs": ("pieces",),
    "results.comparison": ("compare",),
    "results.fit": ("Fit",),
    "samplers": ("RegimeKernel", "sampler"),
}

request_fast_loops()

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name == "distributions":
            return importlib.import_module(f"{__name__}.{name}")
        for home, names in _HOMES.items():
            if name in names:
                return getattr(importlib.import_module(f"{__name__}.{home}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
