"""Bayesian regime-switching and change-point time series on JAX."""

import importlib
from typing import TYPE_CHECKING, Any

from jaxregimes.errors import ConvergenceWarning, InputError, SamplingError
from jaxregimes.runtime.process import set_xla_flags

if TYPE_CHECKING:
    from jaxregimes import distributions
    from jaxregimes.data import datasets
    from jaxregimes.data.files.reading import read_series, read_table
    from jaxregimes.forecasting import scores
    from jaxregimes.forecasting.forecast import Forecast
    from jaxregimes.forecasting.joint import JointForecast
    from jaxregimes.models.arma.finite import ARMA, ChangePointARMA, MarkovSwitchingARMA
    from jaxregimes.models.arma.infinite import InfiniteARMA
    from jaxregimes.models.arma.prior import ARMAPrior
    from jaxregimes.models.arma.random_walk import RandomWalk, RandomWalkPrior
    from jaxregimes.models.counts.options import SwitchingCounts
    from jaxregimes.models.counts.prior import CountPrior
    from jaxregimes.models.hmm.model import ReversibleJumpHMM
    from jaxregimes.models.hmm.state import HMMPrior
    from jaxregimes.models.parts.priors import StickyPrior, TransitionPrior
    from jaxregimes.models.programs import pieces
    from jaxregimes.models.segments.model import Segments
    from jaxregimes.models.sparse.options import SparseChangePointARMA
    from jaxregimes.models.sparse.prior import SparsePrior
    from jaxregimes.models.vector.factor.options import SwitchingFactor
    from jaxregimes.models.vector.factor.state import FactorPrior
    from jaxregimes.models.vector.var.options import SwitchingVAR
    from jaxregimes.models.vector.var.prior import VARPrior
    from jaxregimes.models.volatility.garch.options import GARCH
    from jaxregimes.models.volatility.garch.single import GARCHPrior
    from jaxregimes.models.volatility.latent.options import InfiniteHMM, StochasticVolatility
    from jaxregimes.models.volatility.latent.prior import VolatilityPrior
    from jaxregimes.models.volatility.multifractal import Multifractal, MultifractalPrior
    from jaxregimes.results.comparison import compare
    from jaxregimes.results.fit import Fit
    from jaxregimes.workflows import blocks
    from jaxregimes.workflows.backtest.many import Backtests, backtest_many
    from jaxregimes.workflows.backtest.outcome import Backtest
    from jaxregimes.workflows.backtest.running import backtest
    from jaxregimes.workflows.batch.fits import Fits, fit_many
    from jaxregimes.workflows.effects.estimation import effect
    from jaxregimes.workflows.effects.outcome import Effect
    from jaxregimes.workflows.fitting import fit, load, penalty_sensitivity
    from jaxregimes.workflows.samplers import RegimeKernel, sampler, tempered
    from jaxregimes.workflows.simulation import Simulation, simulate
    from jaxregimes.workflows.suggestion import suggest

__version__ = "0.3.0"

__all__ = [
    "ARMA",
    "GARCH",
    "ARMAPrior",
    "Backtest",
    "Backtests",
    "ChangePointARMA",
    "ConvergenceWarning",
    "CountPrior",
    "Effect",
    "FactorPrior",
    "Fit",
    "Fits",
    "Forecast",
    "GARCHPrior",
    "HMMPrior",
    "InfiniteARMA",
    "InfiniteHMM",
    "InputError",
    "JointForecast",
    "MarkovSwitchingARMA",
    "Multifractal",
    "MultifractalPrior",
    "RandomWalk",
    "RandomWalkPrior",
    "RegimeKernel",
    "ReversibleJumpHMM",
    "SamplingError",
    "Segments",
    "Simulation",
    "SparseChangePointARMA",
    "SparsePrior",
    "StickyPrior",
    "StochasticVolatility",
    "SwitchingCounts",
    "SwitchingFactor",
    "SwitchingVAR",
    "TransitionPrior",
    "VARPrior",
    "VolatilityPrior",
    "backtest",
    "backtest_many",
    "blocks",
    "compare",
    "datasets",
    "distributions",
    "effect",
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
    "suggest",
    "tempered",
]

# Loaded on first use, so that `jaxregimes --help` does not wait for JAX and pandas.
_HOMES = {
    "data": ("datasets",),
    "data.files.reading": ("read_series", "read_table"),
    "forecasting": ("scores",),
    "forecasting.forecast": ("Forecast",),
    "forecasting.joint": ("JointForecast",),
    "models.arma.finite": ("ARMA", "ChangePointARMA", "MarkovSwitchingARMA"),
    "models.arma.infinite": ("InfiniteARMA",),
    "models.arma.prior": ("ARMAPrior",),
    "models.arma.random_walk": ("RandomWalk", "RandomWalkPrior"),
    "models.counts.options": ("SwitchingCounts",),
    "models.counts.prior": ("CountPrior",),
    "models.hmm.model": ("ReversibleJumpHMM",),
    "models.hmm.state": ("HMMPrior",),
    "models.parts.priors": ("StickyPrior", "TransitionPrior"),
    "models.programs": ("pieces",),
    "models.segments.model": ("Segments",),
    "models.sparse.options": ("SparseChangePointARMA",),
    "models.sparse.prior": ("SparsePrior",),
    "models.vector.factor.options": ("SwitchingFactor",),
    "models.vector.factor.state": ("FactorPrior",),
    "models.vector.var.options": ("SwitchingVAR",),
    "models.vector.var.prior": ("VARPrior",),
    "models.volatility.garch.options": ("GARCH",),
    "models.volatility.garch.single": ("GARCHPrior",),
    "models.volatility.latent.prior": ("VolatilityPrior",),
    "models.volatility.multifractal": ("Multifractal", "MultifractalPrior"),
    "models.volatility.latent.options": ("InfiniteHMM", "StochasticVolatility"),
    "results.comparison": ("compare",),
    "results.fit": ("Fit",),
    "workflows.backtest.many": ("Backtests", "backtest_many"),
    "workflows.backtest.outcome": ("Backtest",),
    "workflows.backtest.running": ("backtest",),
    "workflows.batch.fits": ("Fits", "fit_many"),
    "workflows.effects.estimation": ("effect",),
    "workflows.effects.outcome": ("Effect",),
    "workflows.fitting": ("fit", "load", "penalty_sensitivity"),
    "workflows.samplers": ("RegimeKernel", "sampler", "tempered"),
    "workflows.simulation": ("Simulation", "simulate"),
    "workflows.suggestion": ("suggest",),
}
_MODULES = {"blocks": "workflows.blocks", "distributions": "distributions"}

set_xla_flags()

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name in _MODULES:
            return importlib.import_module(f"{__name__}.{_MODULES[name]}")
        for home, names in _HOMES.items():
            if name in names:
                return getattr(importlib.import_module(f"{__name__}.{home}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
