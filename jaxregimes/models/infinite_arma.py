"""The sticky infinite hidden Markov ARMA (Bauwens, Carpantier and Dufays 2015)."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxregimes.distributions.sticky_hdp import StickyHDPHyper
from jaxregimes.errors import check_choice, check_integer
from jaxregimes.kernels.regime_split import RegimeFitter, split_or_merge_regime
from jaxregimes.models.arma_fitters import mean_fitter, variance_fitter
from jaxregimes.models.chains import StickyHDPChain
from jaxregimes.models.gaussian_regimes import standardise
from jaxregimes.models.priors import ARMAPrior, StickyPrior, gather, settle
from jaxregimes.models.switching_arma import (
    MAX_REGIMES,
    ARMAHyper,
    ARMAState,
    SwitchingARMA,
    select,
)
from jaxregimes.protocol import Data, Rates, Schedule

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
    schedule = Schedule(warmup=150, draws=1000, thin=6)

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

    def sweep(
        self, key: PRNGKeyArray, state: ARMAState, data: Data, hyper: ARMAHyper, step_sizes: Rates
    ) -> tuple[ARMAState, Rates]:
        """A split or merge in each chain, then the papers' sweep, which redraws what those left."""
        keys = jax.random.split(key, 3)
        state, changes = self._split_or_merge(keys[:2], state, standardise(data, hyper), hyper)
        state, rates = super().sweep(keys[2], state, data, hyper, step_sizes)
        return state, rates | changes

    def _split_or_merge(
        self, keys: PRNGKeyArray, state: ARMAState, data: Data, hyper: ARMAHyper
    ) -> tuple[ARMAState, Rates]:
        shape = hyper.precisions.shape_minimum + state.precisions.shape_excess
        rate = hyper.precisions.rate_minimum + state.precisions.rate_excess
        free, logs, paths = state.coefficients.values, state.precisions.logs, list(state.paths)
        rates = {}

        def move(chain: int, values: Array, fitter: RegimeFitter) -> Array:
            law = select(state.laws, chain)
            paths[chain], values, accepted = split_or_merge_regime(
                keys[chain], paths[chain], values, law, data.n, fitter
            )
            rates[f"{self._groups[chain]}_split"] = accepted.astype(float)
            return values

        if self.switching == "joint":
            fitter = mean_fitter(self._mean, state.coefficients, data, None, shape, rate)
            both = move(0, jnp.column_stack([free, logs]), fitter)
            free, logs = both[:, :-1], both[:, -1]
        else:
            free = move(
                0,
                free,
                mean_fitter(self._mean, state.coefficients, data, logs[paths[1]], shape, rate),
            )
            errors = self._mean.errors(self._mean.terms(free), paths[0], data)
            logs = move(1, logs[:, None], variance_fitter(errors, data, shape, rate))[:, 0]
        coefficients = state.coefficients._replace(values=free)
        return ARMAState(
            jnp.stack(paths), state.laws, coefficients, state.precisions._replace(logs=logs)
        ), rates
