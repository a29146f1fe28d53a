"""The Markov-switching vector autoregression (Krolzig 1997; Fox et al. 2011)."""

from dataclasses import KW_ONLY, dataclass

from jaxregimes.errors import InputError, check_flag
from jaxregimes.models.parts.composed import Composed
from jaxregimes.models.parts.covariates import Covariates
from jaxregimes.models.parts.error_laws import error_law
from jaxregimes.models.parts.layout import NO_CHAIN, Switching, hashable_switching
from jaxregimes.models.parts.options import (
    check_arma_options,
    later_option,
    options_text,
    with_regressors,
)
from jaxregimes.models.parts.priors import choose_prior, settle
from jaxregimes.models.parts.recurrent import Recurrent, check_regimes, regime_limit
from jaxregimes.models.parts.seasons.model import with_time_terms
from jaxregimes.models.parts.seasons.terms import TimeTerms
from jaxregimes.models.vector.panel import check_columns, labels, with_columns
from jaxregimes.models.vector.var.model import VectorAutoregression
from jaxregimes.models.vector.var.prior import VARPrior
from jaxregimes.models.vector.var.state import Owners
from jaxregimes.protocol import Model, Schedule
from jaxregimes.waves import Season

_MOST_COMBINATIONS = 1000


@dataclass(frozen=True)
class SwitchingVAR(Composed):
    """Several series, each regressed on `p` lags of all. It takes a frame.

    Args:
        regimes: How many recur on each chain, or "infinite" to learn that, up to `max_regimes`.
            With 1 it is a plain Bayesian VAR.
        switching: "joint", for one chain; "separate", for one of the mean and one of the
            covariance; "each"; or named groups of "intercept", "ar", "exog" and "variance", as in
            {"state": ["intercept", "variance"]}. What is left out is constant.
        columns: The series to use, in order; by default all.
        prior: "auto" or a `VARPrior`.
        innovations: "normal", or "t" for jointly Student-t errors of the same covariance.
        regressors: The columns of `exog` that enter every equation; by default all.
        switching_exog: Whether their coefficients switch too, unless `switching` names groups.
        trend, season: As in `InfiniteARMA`. Each series has its own, and they are constant.

    Examples:
        >>> fit = rg.fit(rg.SwitchingVAR(), rg.datasets.load("us_indicators"))
        >>> fit.forecast(2).mean.columns.tolist()
        ['gdp', 'consumption', 'investment', 'employment']
    """

    regimes: int | str = 2
    p: int = 1
    _: KW_ONLY
    switching: Switching = "joint"
    columns: tuple[str, ...] | None = None
    max_regimes: int = 10
    prior: str | VARPrior = "auto"
    innovations: str = later_option("normal")
    regressors: tuple[str, ...] | None = later_option(None)
    switching_exog: bool = later_option(False)
    trend: bool = later_option(False)
    season: Season = later_option(None)

    name = "ms-var"
    several = True
    takes_scenarios = True
    schedule = Schedule(warmup=150, draws=1000, thin=3)
    particles = 1024
    regime_limit = property(regime_limit)
    with_columns = with_columns
    __repr__ = options_text

    def __post_init__(self) -> None:
        check_regimes(self)
        check_columns(self)
        check_arma_options(self)
        check_flag("switching_exog", self.switching_exog)
        settle(self, switching=hashable_switching(self.switching))
        if self._recurrent.states ** len(self._owners.groups) > _MOST_COMBINATIONS:
            raise InputError(
                f"The chains' regimes have over {_MOST_COMBINATIONS:,} combinations. Use fewer of "
                "either."
            )

    def with_exog(self, names: tuple[str, ...]) -> Model:
        bound, owners = with_regressors(self, names, None), self._owners
        others = (NO_CHAIN, owners.intercepts, owners.lags, owners.covariance)
        if not bound.regressors and owners.slopes not in others:
            raise InputError(
                f"The group {owners.groups[owners.slopes]!r} needs regressors: give exog."
            )
        return bound

    def remedy(self, check: str) -> str | None:
        spells = 'Use more regimes, or switching="separate".'
        if self.innovations == "normal":
            return spells if check == "volatility_clustering" else None
        remedies = dict.fromkeys(("tails", "volatility_clustering"), spells)
        return (remedies | {"outliers": "If it is a mistake, make it NaN."}).get(check)

    @property
    def assembly(self) -> Model:
        columns, regressors = self.columns or ("y1", "y2"), self.regressors or ()
        errors = error_law(self.innovations, self._prior.degrees_mean)
        inner = VectorAutoregression(
            self._recurrent,
            self._owners,
            self.p,
            columns,
            Covariates(regressors),
            errors,
            self._prior,
        )
        terms = TimeTerms(self.trend, self.season)
        return with_time_terms(inner, terms, regressors, tuple(labels(columns)))

    @property
    def _prior(self) -> VARPrior:
        return choose_prior(self.prior, VARPrior, {"auto": VARPrior()})

    @property
    def _recurrent(self) -> Recurrent:
        return Recurrent.of(self.regimes, self._prior.chain, self.max_regimes)

    @property
    def _owners(self) -> Owners:
        return Owners.of(
            "joint" if self.regimes == 1 else self.switching, self.p, self.switching_exog
        )
