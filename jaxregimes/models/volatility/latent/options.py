"""Stochastic volatility with normal, Student-t or infinite-mixture errors, and the infinite HMM on
its own (Li, Maheu and Yang 2024)."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from jaxregimes.errors import InputError, check_choice, check_flag, check_integer
from jaxregimes.models.core.chains import MAX_REGIMES
from jaxregimes.models.parts.composed import Composed
from jaxregimes.models.parts.options import later_option, options_text, with_regressors
from jaxregimes.models.parts.priors import choose_prior, settle
from jaxregimes.models.volatility.latent.dynamics import Dynamics
from jaxregimes.models.volatility.latent.infinite_chain import InfiniteChain
from jaxregimes.models.volatility.latent.leverage.model import LeveragedVolatility
from jaxregimes.models.volatility.latent.mixture import Mixture
from jaxregimes.models.volatility.latent.model import LatentVolatility
from jaxregimes.models.volatility.latent.prior import (
    MIXTURE_PRESETS,
    VOLATILITY_PRESETS,
    VolatilityPrior,
)
from jaxregimes.models.volatility.returns import (
    check_returns_options,
    covariates_of,
    mean_of,
)
from jaxregimes.protocol import Model, Schedule


@dataclass(frozen=True)
class StochasticVolatility(Composed):
    """Returns whose log variance is a latent AR(1).

    Args:
        innovations: "normal"; "t"; "dpm", a Dirichlet process mixture of normals; or "ihmm", a
            mixture whose states follow an infinite hidden Markov chain.
        p: The order of the AR mean. In a mixture, each state has its own.
        sampler: For mixtures, "weak-limit" or "beam".
        max_regimes: For mixtures, the truncation or the beam's capacity. A fit that nears it warns.
        prior: "auto", "paper" or a `VolatilityPrior`.
        leverage: Correlates each error with the next day's shock to the log variance. For normal
            and Student-t errors.
        regressors: Columns of `exog` in the mean; by default all that the variance does not use.
        variance_regressors: Columns of `exog` that the log variance is linear in.

    Examples:
        >>> y = rg.datasets.load("oil_returns")[-500:]
        >>> forecast = rg.fit(rg.StochasticVolatility("t"), y).forecast(1)
        >>> forecast.value_at_risk(0.05).round().tolist()
        [-4.0]
    """

    innovations: str = "normal"
    p: int = 0
    sampler: str = "weak-limit"
    max_regimes: int = 20
    prior: str | VolatilityPrior = "auto"
    leverage: bool = later_option(False)
    regressors: tuple[str, ...] | None = later_option(None)
    variance_regressors: tuple[str, ...] = later_option(())

    name = "sv"
    schedule = Schedule(warmup=150, draws=500, thin=8)
    particles = 1024
    lasting_regimes = False
    __repr__ = options_text

    def with_exog(self, names: tuple[str, ...]) -> Model:
        return with_regressors(self, names, "variance_regressors")

    def __post_init__(self) -> None:
        check_choice("innovations", self.innovations, ("normal", "t", "dpm", "ihmm"))
        check_flag("leverage", self.leverage)
        if self.leverage and self._mixed:
            raise InputError('leverage goes with innovations="normal" or "t", not with a mixture.')
        if self.leverage:
            settle(self, schedule=Schedule(warmup=100, draws=500, thin=3))
        _check_options(self)

    def remedy(self, check: str) -> str | None:
        if check != "volatility_clustering" and (check != "tails" or self.innovations == "normal"):
            return None
        if self.leverage:
            return 'Use GARCH("t", asymmetric=True, regimes=2).'
        richer = "GARCH(asymmetric=True)" if self.innovations == "ihmm" else 'innovations="ihmm"'
        return f"Use {richer}."

    @property
    def _mixed(self) -> bool:
        return self.innovations in ("dpm", "ihmm")

    @property
    def target_acceptance(self) -> Mapping[str, float]:  # type: ignore[override]
        return (LeveragedVolatility if self.leverage else LatentVolatility).target_acceptance

    @property
    def regime_limit(self) -> tuple[str, int] | None:
        return ("max_regimes", self.max_regimes) if self._mixed else None

    @property
    def assembly(self) -> Model:
        mixed, covariates = self._mixed, covariates_of(self)
        presets = MIXTURE_PRESETS if mixed else VOLATILITY_PRESETS
        prior = choose_prior(self.prior, VolatilityPrior, presets)
        dynamics = Dynamics(prior, mixed, student=self.innovations == "t")
        if self.leverage:
            return LeveragedVolatility(self.p, dynamics, covariates=covariates)
        mixture = _mixture(self, markov=self.innovations == "ihmm") if mixed else None
        return LatentVolatility(self.p, prior, dynamics, mixture, covariates=covariates)


@dataclass(frozen=True)
class InfiniteHMM(Composed):
    """Returns whose AR mean and variance follow an infinite hidden Markov chain, with no
    stickiness. The options are those of `StochasticVolatility`.

    Examples:
        >>> y = np.random.default_rng(0).normal(0, np.tile(np.repeat([1, 5], 50), 2))
        >>> volatility = rg.fit(rg.InfiniteHMM(), y).paths([0.5])["volatility"]
        >>> bool(volatility[75] > 3 * volatility[25])
        True
    """

    p: int = 0
    sampler: str = "weak-limit"
    max_regimes: int = 20
    prior: str | VolatilityPrior = "auto"
    regressors: tuple[str, ...] | None = later_option(None)
    variance_regressors: tuple[str, ...] = later_option(())

    name = "ihmm"
    schedule = Schedule(warmup=150, draws=500, thin=16)
    particles = 1024
    lasting_regimes = False
    target_acceptance = LatentVolatility.target_acceptance
    __repr__ = options_text

    def with_exog(self, names: tuple[str, ...]) -> Model:
        return with_regressors(self, names, "variance_regressors")

    def __post_init__(self) -> None:
        _check_options(self)

    @property
    def regime_limit(self) -> tuple[str, int]:
        return "max_regimes", self.max_regimes

    @property
    def assembly(self) -> LatentVolatility:
        prior = choose_prior(self.prior, VolatilityPrior, MIXTURE_PRESETS)
        mixture = _mixture(self, markov=True)
        return LatentVolatility(self.p, prior, None, mixture, covariates=covariates_of(self))


def _check_options(model: Any) -> None:
    check_returns_options(model)
    settle(model, max_regimes=check_integer("max_regimes", model.max_regimes, 2, MAX_REGIMES))
    check_choice("sampler", model.sampler, ("weak-limit", "beam"))
    choose_prior(model.prior, VolatilityPrior, VOLATILITY_PRESETS)


def _mixture(model: Any, markov: bool) -> Mixture:
    chain = InfiniteChain(model.max_regimes, markov, beam=model.sampler == "beam")
    return Mixture(chain, mean_of(model.p, covariates_of(model)))
