"""Hidden Markov models of counts (Zucchini and MacDonald 2009), with regressors and an exposure."""

import dataclasses
from dataclasses import KW_ONLY, dataclass

from jaxregimes.errors import InputError, check_choice, check_flag
from jaxregimes.models.counts.model import CountRegression
from jaxregimes.models.counts.prior import CountPrior
from jaxregimes.models.parts.composed import Composed
from jaxregimes.models.parts.covariates import Covariates
from jaxregimes.models.parts.options import check_columns, with_regressors
from jaxregimes.models.parts.priors import choose_prior, settle
from jaxregimes.models.parts.recurrent import Recurrent, check_regimes, regime_limit
from jaxregimes.protocol import Model, Schedule


@dataclass(frozen=True)
class SwitchingCounts(Composed):
    """Counts whose mean is an exposure, times a regime's rate, times exp(regressors' effects).

    Args:
        regimes: How many recur, or "infinite" to learn that, up to `max_regimes`.
        family: "poisson", or "negative-binomial" for counts that vary more.
        exposure: The column of `exog` that the counts are in proportion to, such as a population.
            By default, any that is called "exposure".
        regressors: Columns of `exog`; by default all the others.
        switching_exog: Whether each regime has its own coefficients for them.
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

    name = "counts"
    schedule = Schedule(warmup=150, draws=1000, thin=5)
    particles = 1024
    target_acceptance = CountRegression.target_acceptance
    regime_limit = property(regime_limit)

    def __post_init__(self) -> None:
        check_regimes(self)
        check_choice("family", self.family, ("poisson", "negative-binomial"))
        check_flag("switching_exog", self.switching_exog)
        settle(self, exposure=check_columns("exposure", self.exposure))
        if len(self.exposure) > 1:
            raise InputError(f"The exposure is one column of numbers, not {list(self.exposure)}.")
        if self.regressors is not None:
            settle(self, regressors=check_columns("regressors", self.regressors))
        self.hyperparameters()

    def with_exog(self, names: tuple[str, ...]) -> Model:
        named = "exposure" in names and not self.exposure and self.regressors is None
        model = dataclasses.replace(self, exposure="exposure") if named else self
        return with_regressors(model, names, "exposure")

    @property
    def assembly(self) -> CountRegression:
        prior = choose_prior(self.prior, CountPrior, {"auto": CountPrior()})
        return CountRegression(
            Recurrent.of(self.regimes, prior.chain, self.max_regimes),
            Covariates(self.regressors or (), tuple(self.exposure)),
            self.switching_exog,
            self.family != "poisson",
            prior,
        )
