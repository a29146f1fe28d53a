"""The sticky infinite hidden Markov ARMA (Bauwens, Carpantier and Dufays 2015)."""

from dataclasses import KW_ONLY, dataclass

from jaxregimes.errors import InputError, check_choice, check_integer
from jaxregimes.models.arma.assembly import assemble, bind_exog, check_options
from jaxregimes.models.arma.prior import ARMAPrior
from jaxregimes.models.arma.splits import RegimeSplits
from jaxregimes.models.arma.switching import SwitchingARMA
from jaxregimes.models.core.chains import MAX_REGIMES, StickyHDPChain
from jaxregimes.models.parts.composed import Composed
from jaxregimes.models.parts.layout import Switching
from jaxregimes.models.parts.options import options_text
from jaxregimes.models.parts.priors import STICKY_PRESETS, settle
from jaxregimes.protocol import Model, Schedule
from jaxregimes.waves import Season


@dataclass(frozen=True)
class InfiniteARMA(Composed):
    """An ARMA(p, q) whose parameters switch between a number of regimes learnt from the data.

    Args:
        p, q: The AR and MA orders; either or both may be zero.
        persistence: "cp" expects rare, lasting breaks and "ms" frequent switches.
        switching: "separate" gives the mean equation and the variance a regime chain each;
            "joint" makes them change together; "each" gives every parameter its own. A mapping
            such as {"level": ["intercept"]} names the groups, and what it leaves out is constant.
        max_regimes: The truncation of each chain. A fit that comes near it warns.
        prior: "auto" (free of units), "paper", "paper-2014" or an `ARMAPrior`.
        innovations: "normal", or "t", scaled so that `variance` is still their variance.
        regressors: The columns of `exog` to use; by default all.
        switching_exog: Whether their coefficients switch with the intercept, or are constant.
        coupling: For this many dates from each change in the mean, the variance has other
            probabilities of changing (Carpantier and Dufays 2014). They suggest a year's worth.
        trend: Adds a straight line, whose slope switches with the intercept.
        season: Adds a pattern of this period in observations, or of several. "auto" takes them
            from the calendar, or else the data. It is constant unless `switching` names "season".

    Examples:
        >>> fit = rg.fit(rg.InfiniteARMA(), rg.datasets.load("us_gdp_growth"))
        >>> fit.regime_counts().idxmax().to_dict()
        {'mean': 1, 'variance': 2}
    """

    p: int = 1
    q: int = 1
    persistence: str = "cp"
    switching: Switching = "separate"
    max_regimes: int = 10
    prior: str | ARMAPrior = "auto"
    _: KW_ONLY
    innovations: str = "normal"
    regressors: tuple[str, ...] | None = None
    switching_exog: bool = True
    coupling: int = 0
    trend: bool = False
    season: Season = None

    name = "infinite-arma"
    schedule = Schedule(warmup=100, draws=500, thin=4)
    transition_covariates = ()
    target_acceptance = SwitchingARMA.target_acceptance
    __repr__ = options_text

    def __post_init__(self) -> None:
        check_choice("persistence", self.persistence, STICKY_PRESETS)
        settle(self, max_regimes=check_integer("max_regimes", self.max_regimes, 2, MAX_REGIMES))
        settle(self, coupling=check_integer("coupling", self.coupling, 0, 1000))
        if self.coupling and self.switching != "separate":
            raise InputError('coupling ties the variance to the mean: use switching="separate".')
        check_options(self)

    def with_exog(self, names: tuple[str, ...]) -> Model:
        return bind_exog(self, names)

    @property
    def regime_limit(self) -> tuple[str, int]:
        return "max_regimes", self.max_regimes

    @property
    def assembly(self) -> Model:
        chain, usual = StickyHDPChain(self.max_regimes), STICKY_PRESETS[self.persistence]
        return assemble(self, chain, lambda _: usual, RegimeSplits())
