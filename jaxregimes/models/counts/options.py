"""Hidden Markov models of counts (Zucchini and MacDonald 2009), with regressors and an exposure."""

import dataclasses
from dataclasses import KW_ONLY, dataclass

from jaxregimes.errors import InputError, check_choice, check_flag
from jaxregimes.models.counts.binomial import Binomial
from jaxregimes.models.counts.family import CountLaw
from jaxregimes.models.counts.model import CountRegression
from jaxregimes.models.counts.poisson import NegativeBinomial, Poisson
from jaxregimes.models.counts.prior import CountPrior
from jaxregimes.models.parts.composed import Composed
from jaxregimes.models.parts.covariates import Covariates
from jaxregimes.models.parts.options import (
    check_columns,
    check_time_options,
    later_option,
    options_text,
    with_regressors,
)
from jaxregimes.models.parts.priors import choose_prior, settle
from jaxregimes.models.parts.recurrent import Recurrent, check_regimes, regime_limit
from jaxregimes.models.parts.seasons.terms import TimeTerms
from jaxregimes.protocol import Model, Schedule
from jaxregimes.waves import Season

FAMILIES: dict[str, type[CountLaw]] = {
    "poisson": Poisson,
    "negative-binomial": NegativeBinomial,
    "binomial": Binomial,
}
_MORE_REGIMES = "Allow more regimes."


@dataclass(frozen=True)
class SwitchingCounts(Composed):
    """Counts whose mean is an exposure, times a regime's rate, times exp(regressors' effects).

    Args:
        regimes: How many recur, or "infinite" to learn that, up to `max_regimes`.
        family: "poisson"; "negative-binomial", for counts that vary more; or "binomial", for
            successes out of known trials, whose log odds then take the place of the log rate.
        exposure: The column of `exog` that the counts are in proportion to, such as a population.
            By default, any that is called "exposure". For "binomial" it is the trials, which are
            otherwise the first column that `regressors` does not name, or else one on each date.
        regressors: Columns of `exog`; by default all the others.
        switching_exog: Whether each regime has its own coefficients for them, and its own slope.
        trend, season: As in `InfiniteARMA`, on the scale of the log rate. The season is constant.
        prior: "auto" or a `CountPrior`.

    Examples:
        >>> y = np.random.default_rng(0).poisson(np.repeat([2, 15], [60, 40]))
        >>> rg.fit(rg.SwitchingCounts(), y).breaks()["date"].tolist()
        [60]
    """

    regimes: int | str = 2
    family: str = "poisson"
    _: KW_ONLY
    exposure: str | tuple[str, ...] = ()
    regressors: tuple[str, ...] | None = None
    switching_exog: bool = False
    max_regimes: int = 10
    prior: str | CountPrior = "auto"
    trend: bool = later_option(False)
    season: Season = later_option(None)

    name = "counts"
    schedule = Schedule(warmup=150, draws=1000, thin=5)
    particles = 1024
    target_acceptance = CountRegression.target_acceptance
    regime_limit = property(regime_limit)
    __repr__ = options_text

    def __post_init__(self) -> None:
        check_regimes(self)
        check_choice("family", self.family, FAMILIES)
        check_time_options(self)
        check_flag("switching_exog", self.switching_exog)
        settle(self, exposure=check_columns("exposure", self.exposure))
        if len(self.exposure) > 1:
            raise InputError(f"The exposure is one column of numbers, not {list(self.exposure)}.")
        if self.regressors is not None:
            settle(self, regressors=check_columns("regressors", self.regressors))
        self.hyperparameters()

    def with_exog(self, names: tuple[str, ...]) -> Model:
        spare = [name for name in names if name not in (self.regressors or ())]
        named = ["exposure"] if "exposure" in names and self.regressors is None else []
        found = named or (spare[:1] if self.family == "binomial" else [])
        model = (
            dataclasses.replace(self, exposure=found[0]) if found and not self.exposure else self
        )
        return with_regressors(model, names, "exposure")

    def remedy(self, check: str) -> str | None:
        wilder = 'Use family="negative-binomial".' if self.family == "poisson" else _MORE_REGIMES
        return {
            "autocorrelation": 'Use regimes="infinite", or log(1 + the last count) as a regressor.',
            "seasonality": 'Use season="auto", or give that period.',
            "trend": _MORE_REGIMES if self.trend else 'Use trend=True, or regimes="infinite".',
        }.get(check, wilder)

    @property
    def assembly(self) -> CountRegression:
        prior = choose_prior(self.prior, CountPrior, {"auto": CountPrior()})
        return CountRegression(
            Recurrent.of(self.regimes, prior.chain, self.max_regimes),
            FAMILIES[self.family],
            Covariates(self.regressors or (), tuple(self.exposure)),
            TimeTerms(self.trend, self.season),
            self.switching_exog,
            prior,
        )
