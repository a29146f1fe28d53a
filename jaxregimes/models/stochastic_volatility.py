"""Stochastic volatility with normal, Student-t or infinite-mixture errors, and the infinite HMM on
its own (Li, Maheu and Yang 2024)."""

from dataclasses import dataclass

from jaxregimes.errors import check_choice
from jaxregimes.models.latent_volatility import LatentVolatility
from jaxregimes.models.sv_dynamics import Dynamics
from jaxregimes.models.sv_mixture import Mixture
from jaxregimes.models.sv_prior import (
    VolatilityPrior,
)
from jaxregimes.protocol import Schedule


@dataclass(frozen=True)
class StochasticVolatility(LatentVolatility):
    """Returns whose log variance is a latent AR(1).

    Args:
        innovations: "normal"; "t"; "dpm", a Dirichlet process mixture of normals; or "ihmm", a
            mixture whose states follow an infinite hidden Markov chain.
        p: The order of the AR mean. In a mixture, each state has its own.
        sampler: For mixtures, "weak-limit" or "beam".
        max_regimes: For mixtures, the truncation or the beam's capacity. A fit that nears it warns.
        prior: "auto", "paper" or a `VolatilityPrior`.
    """

    innovations: str = "normal"
    p: int = 0
    sampler: str = "weak-limit"
    max_regimes: int = 20
    prior: str | VolatilityPrior = "auto"

    name = "sv"

    def __post_init__(self) -> None:
        check_choice("innovations", self.innovations, ("normal", "t", "dpm", "ihmm"))
        super().__post_init__()

    @property
    def _dynamics(self) -> Dynamics:
        return Dynamics(self._prior, self._mixture is not None, self.innovations == "t")

    @property
    def _mixture(self) -> Mixture | None:
        return (
            self._infinite(self.innovations == "ihmm")
            if self.innovations in ("dpm", "ihmm")
            else None
        )


@dataclass(frozen=True)
class InfiniteHMM(LatentVolatility):
    """Returns whose AR mean and variance follow an infinite hidden Markov chain, with no
    stickiness. The options are those of `StochasticVolatility`."""

    p: int = 0
    sampler: str = "weak-limit"
    max_regimes: int = 20
    prior: str | VolatilityPrior = "auto"

    name = "ihmm"
    schedule = Schedule(warmup=150, draws=500, thin=16)

    @property
    def _dynamics(self) -> None:
        return None

    @property
    def _mixture(self) -> Mixture:
        return self._infinite(markov=True)
