"""ARMA models with a set number of regimes. They share the infinite model's prior on each regime's
parameters, so that comparisons of evidence are about the switching alone."""

from dataclasses import KW_ONLY, dataclass

from jaxregimes.errors import InputError, check_choice, check_integer
from jaxregimes.models.arma.assembly import assemble, bind_exog, check_options
from jaxregimes.models.arma.mean_form.model import MeanSwitchingAR
from jaxregimes.models.arma.prior import ARMAPrior
from jaxregimes.models.arma.switching import SwitchingARMA
from jaxregimes.models.core.chains import MAX_REGIMES, ChangePointChain, FiniteChain, SingleRegime
from jaxregimes.models.parts.composed import Composed
from jaxregimes.models.parts.layout import Switching
from jaxregimes.models.parts.options import (
    check_columns,
    later_option,
    options_text,
    with_regressors,
)
from jaxregimes.models.parts.priors import USUAL_TRANSITIONS, TransitionPrior, settle
from jaxregimes.protocol import Model, Schedule
from jaxregimes.waves import Season


@dataclass(frozen=True)
class ARMA(Composed):
    """A stationary, invertible ARMA(p, q) with constant parameters.

    `innovations`, `regressors`, `trend` and `season` are as in `InfiniteARMA`.

    Examples:
        >>> y = rg.datasets.load("us_gdp_growth")
        >>> rg.fit(rg.ARMA(1, 0), y).summary()["mean"][["ar1", "variance"]].round(1).to_dict()
        {'ar1': 0.3, 'variance': 0.7}
    """

    p: int = 1
    q: int = 1
    prior: str | ARMAPrior = "auto"
    _: KW_ONLY
    innovations: str = "normal"
    regressors: tuple[str, ...] | None = None
    trend: bool = False
    season: Season = None

    name = "arma"
    transition_covariates = ()
    switching = "joint"
    switching_exog = True
    schedule = Schedule(warmup=250, draws=1000, thin=10)
    coupling = 0
    target_acceptance = SwitchingARMA.target_acceptance
    __repr__ = options_text

    def __post_init__(self) -> None:
        check_options(self)

    def with_exog(self, names: tuple[str, ...]) -> Model:
        return bind_exog(self, names)

    @property
    def assembly(self) -> Model:
        return assemble(self, SingleRegime(1), lambda _: None)


@dataclass(frozen=True)
class MarkovSwitchingARMA(Composed):
    """An ARMA(p, q) that moves back and forth between `regimes` sets of parameters.

    Args:
        switching, innovations, regressors, switching_exog, trend, season: As in `InfiniteARMA`.
        transition_covariates: Columns of `exog` that the odds of each move into a date depend on.
            They are regressors too only if `regressors` names them.
        form: "mean" is Hamilton's (1989) model: an autoregression about a mean that switches, so
            that the level moves at once. Its AR terms and variance switch only if `switching`
            names them, and its regressors, trend and season never do.
        prior: "auto", "paper", or an `ARMAPrior` whose chains are `TransitionPrior`s.

    Examples:
        >>> fit = rg.fit(rg.MarkovSwitchingARMA(), rg.datasets.load("us_gdp_growth"))
        >>> fit.regimes().xs("variance", level="parameter")["mean"].round(1).tolist()
        [1.1, 0.2]
    """

    regimes: int = 2
    p: int = 1
    q: int = 0
    switching: Switching = "joint"
    prior: str | ARMAPrior = "auto"
    _: KW_ONLY
    innovations: str = "normal"
    regressors: tuple[str, ...] | None = None
    switching_exog: bool = True
    transition_covariates: tuple[str, ...] = ()
    trend: bool = False
    season: Season = None
    form: str = later_option("intercept")

    name = "ms-arma"
    schedule = Schedule(warmup=250, draws=1000, thin=10)
    coupling = 0
    target_acceptance = SwitchingARMA.target_acceptance
    __repr__ = options_text

    def __post_init__(self) -> None:
        settle(self, regimes=check_integer("regimes", self.regimes, 1, MAX_REGIMES))
        covariates = check_columns("transition_covariates", self.transition_covariates)
        settle(self, transition_covariates=covariates)
        if covariates and not 2 <= self.regimes <= 10:
            raise InputError("transition_covariates needs from 2 to 10 regimes.")
        check_choice("form", self.form, ("intercept", "mean"))
        check_options(self)

    def with_exog(self, names: tuple[str, ...]) -> Model:
        return with_regressors(self, names) if self.form == "mean" else bind_exog(self, names)

    @property
    def assembly(self) -> Model:
        if self.form == "mean":
            return MeanSwitchingAR.of(self)
        chain = FiniteChain(self.regimes) if self.regimes > 1 else SingleRegime(1)
        return assemble(self, chain, lambda _: USUAL_TRANSITIONS)


@dataclass(frozen=True)
class ChangePointARMA(Composed):
    """An ARMA(p, q) in which all parameters change at up to `breaks` dates (Chib 1998).

    A break that the sample does not call for is left for the future, so `regime_counts` says how
    many have happened, and forecasts allow for the rest. The keyword options are as in
    `InfiniteARMA`; each group of `switching` has its own breaks.

    Examples:
        >>> fit = rg.fit(rg.ChangePointARMA(1, p=0, q=0), rg.datasets.load("nile"))
        >>> fit.breaks()["date"].dt.year.tolist()
        [1899]
    """

    breaks: int = 1
    p: int = 1
    q: int = 1
    prior: str | ARMAPrior = "auto"
    _: KW_ONLY
    innovations: str = "normal"
    regressors: tuple[str, ...] | None = None
    switching: Switching = "joint"
    switching_exog: bool = True
    trend: bool = False
    season: Season = None

    name = "cp-arma"
    transition_covariates = ()
    schedule = Schedule(warmup=250, draws=1000, thin=10)
    coupling = 0
    target_acceptance = SwitchingARMA.target_acceptance
    __repr__ = options_text

    def __post_init__(self) -> None:
        settle(self, breaks=check_integer("breaks", self.breaks, 0, MAX_REGIMES - 1))
        check_options(self)

    def with_exog(self, names: tuple[str, ...]) -> Model:
        return bind_exog(self, names)

    @property
    def min_observations(self) -> int:
        return super().min_observations + 2 * self.breaks

    @property
    def assembly(self) -> Model:
        def usual_prior(length: int) -> TransitionPrior:
            stay = 100 if self.prior == "paper" else length / (self.breaks + 1)
            return TransitionPrior(stay, leave=1)

        chain = ChangePointChain(self.breaks + 1) if self.breaks else SingleRegime(1)
        return assemble(self, chain, usual_prior)
