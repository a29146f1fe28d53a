"""ARMA models with a set number of regimes. They share the infinite model's prior on each regime's
parameters, so that comparisons of evidence are about the switching alone."""

from dataclasses import dataclass

from jaxregimes.errors import check_integer
from jaxregimes.models.chains import (
    ChangePointChain,
    FiniteChain,
    SingleRegime,
    TransitionHyper,
)
from jaxregimes.models.priors import ARMAPrior, TransitionPrior, gather, settle
from jaxregimes.models.switching_arma import MAX_REGIMES, SwitchingARMA
from jaxregimes.protocol import Schedule


@dataclass(frozen=True)
class ARMA(SwitchingARMA):
    """A stationary, invertible ARMA(p, q) with constant parameters."""

    p: int = 1
    q: int = 1
    prior: str | ARMAPrior = "auto"

    name = "arma"
    switching = "joint"
    schedule = Schedule(warmup=250, draws=1000, thin=10)

    @property
    def _chain(self) -> SingleRegime:
        return SingleRegime(1)

    def _chain_hyper(self, group: str, length: int) -> tuple[()]:
        return ()


@dataclass(frozen=True)
class MarkovSwitchingARMA(SwitchingARMA):
    """An ARMA(p, q) that moves back and forth between `regimes` sets of parameters.

    Args:
        switching: "joint" for one chain, or "separate" for a mean chain and a variance chain.
        prior: "auto", "paper", or an `ARMAPrior` whose chains are `TransitionPrior`s.
    """

    regimes: int = 2
    p: int = 1
    q: int = 0
    switching: str = "joint"
    prior: str | ARMAPrior = "auto"

    name = "ms-arma"
    schedule = Schedule(warmup=250, draws=1000, thin=10)

    def __post_init__(self) -> None:
        settle(self, regimes=check_integer("regimes", self.regimes, 1, MAX_REGIMES))
        super().__post_init__()

    @property
    def _chain(self) -> FiniteChain | SingleRegime:
        return (FiniteChain if self.regimes > 1 else SingleRegime)(self.regimes)

    def _chain_hyper(self, group: str, length: int) -> TransitionHyper:
        return gather(TransitionHyper, self._chain_prior(group, TransitionPrior(stay=9, leave=1)))


@dataclass(frozen=True)
class ChangePointARMA(SwitchingARMA):
    """An ARMA(p, q) in which all parameters change at up to `breaks` dates (Chib 1998).

    A break that the sample does not call for is left for the future, so `regime_counts` says how
    many have happened, and forecasts allow for the rest.
    """

    breaks: int = 1
    p: int = 1
    q: int = 1
    prior: str | ARMAPrior = "auto"

    name = "cp-arma"
    switching = "joint"
    schedule = Schedule(warmup=250, draws=1000, thin=10)

    def __post_init__(self) -> None:
        settle(self, breaks=check_integer("breaks", self.breaks, 0, MAX_REGIMES - 1))
        super().__post_init__()

    @property
    def min_observations(self) -> int:
        return super().min_observations + 2 * self.breaks

    @property
    def _chain(self) -> ChangePointChain | SingleRegime:
        return (ChangePointChain if self.breaks else SingleRegime)(self.breaks + 1)

    def _chain_hyper(self, group: str, length: int) -> TransitionHyper:
        stay = 100 if self.prior == "paper" else length / (self.breaks + 1)
        return gather(TransitionHyper, self._chain_prior(group, TransitionPrior(stay, leave=1)))
