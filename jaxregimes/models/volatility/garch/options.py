"""The options of GARCH."""

from dataclasses import dataclass

from jaxregimes.errors import InputError, check_choice, check_flag, check_integer
from jaxregimes.models.parts.composed import Composed
from jaxregimes.models.parts.options import later_option, options_text, with_regressors
from jaxregimes.models.parts.priors import choose_prior, settle
from jaxregimes.models.volatility.filtered import FilteredVolatility
from jaxregimes.models.volatility.garch.single import GARCH_PRESETS, GARCHPrior, GARCHRecursion
from jaxregimes.models.volatility.garch.switching import SwitchingRecursion
from jaxregimes.models.volatility.recursion import Recursion
from jaxregimes.models.volatility.returns import check_returns_options, covariates_of
from jaxregimes.protocol import Model, Schedule

_MOST_REGIMES = 4


@dataclass(frozen=True)
class GARCH(Composed):
    """variance[t] = constant + (arch + asymmetry if negative) error[t-1]^2 + garch variance[t-1].

    Args:
        innovations: "normal", or "t", scaled to unit variance.
        asymmetric: Adds the GJR term.
        time_varying: Multiplies the variance by a smooth function of time. With `asymmetric`, this
            is the paper's TV-GJR-GARCH.
        p: The order of the AR mean.
        prior: "auto", "paper" or a `GARCHPrior`.
        regimes: Up to 4 such variances run side by side, and a Markov chain picks one each day
            (Haas, Mittnik and Paolella 2004).
        regressors, variance_regressors: As in `StochasticVolatility`.

    Examples:
        >>> y = rg.datasets.load("oil_returns")[-500:]
        >>> rg.fit(rg.GARCH("t"), y).forecast(1).value_at_risk(0.05).round().tolist()
        [-4.0]
    """

    innovations: str = "normal"
    asymmetric: bool = False
    time_varying: bool = False
    p: int = 0
    prior: str | GARCHPrior = "auto"
    regimes: int = later_option(1)
    regressors: tuple[str, ...] | None = later_option(None)
    variance_regressors: tuple[str, ...] = later_option(())

    name = "garch"
    schedule = Schedule(warmup=100, draws=500, thin=2)
    particles = 1024
    lasting_regimes = False
    target_acceptance = FilteredVolatility.target_acceptance
    __repr__ = options_text

    def with_exog(self, names: tuple[str, ...]) -> Model:
        return with_regressors(self, names, "variance_regressors")

    def __post_init__(self) -> None:
        check_returns_options(self)
        settle(self, regimes=check_integer("regimes", self.regimes, 1, _MOST_REGIMES))
        check_choice("innovations", self.innovations, ("normal", "t"))
        check_flag("asymmetric", self.asymmetric)
        check_flag("time_varying", self.time_varying)
        if self.time_varying and self.regimes > 1:
            raise InputError("Regimes take the place of time_varying. Leave one of them out.")
        choose_prior(self.prior, GARCHPrior, GARCH_PRESETS)

    @property
    def assembly(self) -> FilteredVolatility:
        prior = choose_prior(self.prior, GARCHPrior, GARCH_PRESETS)
        student = self.innovations == "t"
        single = GARCHRecursion(self.p, prior, student, self.asymmetric, self.time_varying)
        recursion: Recursion = (
            SwitchingRecursion(single, self.regimes) if self.regimes > 1 else single
        )
        return FilteredVolatility(self.p, recursion, covariates=covariates_of(self))
