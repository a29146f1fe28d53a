"""The sticky infinite hidden Markov ARMA (Bauwens, Carpantier and Dufays 2015)."""

from dataclasses import dataclass

from jaxregimes.distributions.sticky_hdp import StickyHDPHyper
from jaxregimes.errors import check_choice, check_integer
from jaxregimes.models.chains import StickyHDPChain
from jaxregimes.models.priors import ARMAPrior, StickyPrior, gather, settle
from jaxregimes.models.switching_arma import MAX_REGIMES, SwitchingARMA
from jaxregimes.protocol import Schedule

_PERSISTENCE = {"cp": StickyPrior(stay=1000), "ms": StickyPrior(stay=10)}


@dataclass(frozen=True)
class InfiniteARMA(SwitchingARMA):
    """An ARMA(p, q) whose parameters switch between a number of regimes learnt from the data.

    Args:
        p, q: The AR and MA orders; either or both may be zero.
        persistence: "cp" expects rare, lasting breaks and "ms" frequent switches.
        switching: "separate" gives the mean equation and the variance a regime chain each;
            "joint" makes them change together.
        max_regimes: The truncation of each chain. A fit that comes near it warns.
        prior: "auto" (free of units), "paper", "paper-2014" or an `ARMAPrior`.
    """

    p: int = 1
    q: int = 1
    persistence: str = "cp"
    switching: str = "separate"
    max_regimes: int = 10
    prior: str | ARMAPrior = "auto"

    name = "infinite-arma"
    schedule = Schedule(warmup=250, draws=1000, thin=10)

    def __post_init__(self) -> None:
        check_choice("persistence", self.persistence, _PERSISTENCE)
        settle(self, max_regimes=check_integer("max_regimes", self.max_regimes, 2, MAX_REGIMES))
        super().__post_init__()

    @property
    def regime_limit(self) -> tuple[str, int]:
        return "max_regimes", self.max_regimes

    @property
    def _chain(self) -> StickyHDPChain:
        return StickyHDPChain(self.max_regimes)

    def _chain_hyper(self, group: str, length: int) -> StickyHDPHyper:
        return gather(StickyHDPHyper, self._chain_prior(group, _PERSISTENCE[self.persistence]))
