"""ARMA models with a set number of regimes. They share the infinite model's prior on each regime's
parameters, so that comparisons of evidence are about the switching alone."""

from collections import OrderedDict
from dataclasses import KW_ONLY, dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from jaxregimes.distributions.markov_chain import Vary, other_states, tilt
from jaxregimes.errors import InputError, check_integer
from jaxregimes.kernels import covariate_transitions
from jaxregimes.models.arma_options import check_columns
from jaxregimes.models.chains import (
    ChangePointChain,
    FiniteChain,
    SingleRegime,
    TransitionHyper,
)
from jaxregimes.models.layout import Switching
from jaxregimes.models.priors import ARMAPrior, TransitionPrior, gather, settle
from jaxregimes.models.switching_arma import MAX_REGIMES, ARMAHyper, ARMAState, SwitchingARMA
from jaxregimes.protocol import Data, Schedule


@dataclass(frozen=True)
class ARMA(SwitchingARMA):
    """A stationary, invertible ARMA(p, q) with constant parameters.

    `innovations` and `regressors` are as in `InfiniteARMA`.
    """

    p: int = 1
    q: int = 1
    prior: str | ARMAPrior = "auto"
    _: KW_ONLY
    innovations: str = "normal"
    regressors: tuple[str, ...] | None = None

    name = "arma"
    switching = "joint"
    switching_exog = True
    schedule = Schedule(warmup=250, draws=1000, thin=10)

    @property
    def _chain(self) -> SingleRegime:
        return SingleRegime(1)

    def _chain_hyper(self, chain: int, length: int) -> tuple[()]:
        return ()


@dataclass(frozen=True)
class MarkovSwitchingARMA(SwitchingARMA):
    """An ARMA(p, q) that moves back and forth between `regimes` sets of parameters.

    Args:
        switching, innovations, regressors, switching_exog: As in `InfiniteARMA`.
        transition_covariates: Columns of `exog` that the odds of each move into a date depend on.
            They are regressors too only if `regressors` names them.
        prior: "auto", "paper", or an `ARMAPrior` whose chains are `TransitionPrior`s.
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

    name = "ms-arma"
    schedule = Schedule(warmup=250, draws=1000, thin=10)

    def __post_init__(self) -> None:
        settle(self, regimes=check_integer("regimes", self.regimes, 1, MAX_REGIMES))
        covariates = check_columns("transition_covariates", self.transition_covariates)
        settle(self, transition_covariates=covariates)
        if covariates and not 2 <= self.regimes <= 10:
            raise InputError("transition_covariates needs from 2 to 10 regimes.")
        super().__post_init__()

    @property
    def _chain(self) -> FiniteChain | SingleRegime:
        return (FiniteChain if self.regimes > 1 else SingleRegime)(self.regimes)

    def _chain_hyper(self, chain: int, length: int) -> TransitionHyper:
        return gather(TransitionHyper, self._chain_prior(chain, TransitionPrior(stay=9, leave=1)))

    def sites(self, state: ARMAState, n: int, hyper: ARMAHyper) -> dict[str, Array]:
        slopes = () if state.slopes is None else zip(self._layout.groups, state.slopes, strict=True)
        return super().sites(state, n, hyper) | {f"{group}_slopes": own for group, own in slopes}

    @property
    def _slopes_law(self) -> dist.Distribution:
        shape = (self.regimes, self.regimes - 1, len(self.transition_covariates))
        return dist.Normal(jnp.zeros(shape), self._prior.slope_scale).to_event(3)

    def _vary(self, group: str, earlier: list[Array], exog: Any, hyper: Any) -> Vary | None:
        if not self.transition_covariates:
            return None
        standard = (exog - hyper.exog.centres) / hyper.exog.scales
        covariates = standard[:, -len(self.transition_covariates) :]
        slopes = numpyro.sample(f"{group}_slopes", self._slopes_law)
        return lambda transition, _: jnp.exp(tilt(jnp.log(transition), slopes, covariates))

    def _draw_variation(
        self, key: PRNGKeyArray, state: ARMAState, start: bool = False
    ) -> ARMAState:
        if not self.transition_covariates:
            return state
        slopes = self._slopes_law.sample(key, (len(state.paths),))
        return state._replace(slopes=slopes / 10 if start else slopes)

    def _update_laws(
        self, keys: PRNGKeyArray, state: ARMAState, data: Data, hyper: ARMAHyper
    ) -> ARMAState:
        if state.slopes is None:
            return super()._update_laws(keys, state, data, hyper)
        covariates = data.exog_from(0, data.capacity)[:, -len(self.transition_covariates) :]

        def update(row: tuple) -> tuple:
            key, law, slopes, path, numbers = row
            prior = FiniteChain(self.regimes).concentration(numbers), self._prior.slope_scale
            return covariate_transitions.update(key, law, slopes, path, covariates, data.n, *prior)

        laws, slopes = lax.map(update, (keys, state.laws, state.slopes, state.paths, hyper.chains))
        return state._replace(laws=laws, slopes=slopes)

    def _describe_variation(
        self, state: ARMAState, chain: int, hyper: Any
    ) -> OrderedDict[str, Array] | None:
        """The slope of each regime's log odds of staying, at the covariates' means."""
        if state.slopes is None:
            return None
        logs = state.laws.log_transition[chain]
        exits = jax.nn.softmax(jnp.take_along_axis(logs, other_states(self.regimes), axis=1))
        scales = hyper.exog.scales[-len(self.transition_covariates) :]
        slopes = -(exits[:, :, None] * state.slopes[chain]).sum(axis=1) / scales[None]
        names = [f"stay_slope_{name}" for name in self.transition_covariates]
        return OrderedDict(zip(names, slopes.T, strict=True))


@dataclass(frozen=True)
class ChangePointARMA(SwitchingARMA):
    """An ARMA(p, q) in which all parameters change at up to `breaks` dates (Chib 1998).

    A break that the sample does not call for is left for the future, so `regime_counts` says how
    many have happened, and forecasts allow for the rest. The keyword options are as in
    `InfiniteARMA`; each group of `switching` has its own breaks.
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

    name = "cp-arma"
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

    def _chain_hyper(self, chain: int, length: int) -> TransitionHyper:
        stay = 100 if self.prior == "paper" else length / (self.breaks + 1)
        return gather(TransitionHyper, self._chain_prior(chain, TransitionPrior(stay, leave=1)))
