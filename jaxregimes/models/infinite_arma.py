"""The sticky infinite hidden Markov ARMA (Bauwens, Carpantier and Dufays 2015)."""

from collections import OrderedDict
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, PRNGKeyArray

from jaxregimes.distributions.markov_chain import Vary
from jaxregimes.distributions.sticky_hdp import StickyHDPHyper
from jaxregimes.errors import InputError, check_choice, check_integer
from jaxregimes.kernels import coupled_chains, normal_wishart
from jaxregimes.kernels.allocations import RegimeFitter
from jaxregimes.kernels.regime_split import Effort, Partition, split_or_merge_regimes
from jaxregimes.kernels.stages import in_own_kernel
from jaxregimes.models.arma_fitters import mean_fitter, variance_fitter
from jaxregimes.models.chains import StickyHDPChain, simplex
from jaxregimes.models.layout import Switching
from jaxregimes.models.priors import ARMAPrior, StickyPrior, gather, settle
from jaxregimes.models.regimes import Regimes
from jaxregimes.models.switching_arma import (
    MAX_REGIMES,
    ARMAHyper,
    ARMAState,
    SwitchingARMA,
    select,
)
from jaxregimes.protocol import Data, Rates, Schedule, side_key

_PERSISTENCE = {"cp": StickyPrior(stay=1000), "ms": StickyPrior(stay=10)}
# Coefficients mostly break for good, and are costly to fit. Variances come and go, and are cheap.
_MEAN_EFFORT = Effort(attempts=1, cut_share=0.75, most_rounds=2)
_VARIANCE_EFFORT = Effort(attempts=3, cut_share=0.2, most_rounds=3)


@dataclass(frozen=True)
class InfiniteARMA(SwitchingARMA):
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

    name = "infinite-arma"
    schedule = Schedule(warmup=100, draws=500, thin=4)

    def __post_init__(self) -> None:
        check_choice("persistence", self.persistence, _PERSISTENCE)
        settle(self, max_regimes=check_integer("max_regimes", self.max_regimes, 2, MAX_REGIMES))
        settle(self, coupling=check_integer("coupling", self.coupling, 0, 1000))
        if self.coupling and self.switching != "separate":
            raise InputError('coupling ties the variance to the mean: use switching="separate".')
        super().__post_init__()

    @property
    def regime_limit(self) -> tuple[str, int]:
        return "max_regimes", self.max_regimes

    @property
    def _chain(self) -> StickyHDPChain:
        return StickyHDPChain(self.max_regimes)

    def _chain_hyper(self, chain: int, length: int) -> StickyHDPHyper:
        return gather(StickyHDPHyper, self._chain_prior(chain, _PERSISTENCE[self.persistence]))

    def sites(self, state: ARMAState, n: int, hyper: ARMAHyper) -> dict[str, Array]:
        own = {} if state.stays is None else {"coupled_stays": simplex(state.stays)}
        return super().sites(state, n, hyper) | own

    def _sweep_normal(
        self, key: PRNGKeyArray, state: ARMAState, data: Data, hyper: ARMAHyper, step_sizes: Rates
    ) -> tuple[ARMAState, Rates]:
        """Splits and merges in each chain, then the papers' sweep, which redraws what they left."""
        groups, changes = self._layout.groups, {}
        keys = jax.random.split(key, len(groups) + 1)
        for chain, group in enumerate(groups):
            split = partial(self._split_or_merge, chain=chain, data=data, hyper=hyper)
            state, changes[f"{group}_split"] = in_own_kernel(split, keys[chain], state)
            if chain not in self._layout.blocks:
                data = self._with_scales(side_key(keys[chain]), self._regimes(state), data)
        gibbs = partial(super()._sweep_normal, data=data, hyper=hyper, step_sizes=step_sizes)
        state, rates = in_own_kernel(gibbs, keys[-1], state)
        return state, rates | changes

    def _split_or_merge(
        self, key: PRNGKeyArray, state: ARMAState, chain: int, data: Data, hyper: ARMAHyper
    ) -> tuple[ARMAState, Array]:
        shape = hyper.precisions.shape_minimum + state.precisions.shape_excess
        rate = hyper.precisions.rate_minimum + state.precisions.rate_excess
        regimes, columns = self._regimes(state), self._layout.columns(chain)
        free, logs = state.coefficients.values, state.precisions.logs
        has_variance = self._layout.variance_owner == chain
        if len(columns):
            base = normal_wishart.part(state.coefficients, columns)
            given = None if has_variance else self._log_precisions(regimes)
            fitter = mean_fitter(
                self._mean, base, columns, self._rows(regimes), data, given, shape, rate
            )
        else:
            fitter = variance_fitter(self._errors(regimes, data), data, shape, rate, state.degrees)

        values = jnp.column_stack([free[:, columns], *[logs] * has_variance])
        (path, values), accepted = split_or_merge_regimes(
            key,
            Partition(state.paths[chain], values),
            select(state.laws, chain),
            data.n,
            self._coupled(fitter, chain, regimes, data),
            _MEAN_EFFORT if len(columns) else _VARIANCE_EFFORT,
            self._recent(regimes) if chain else None,
        )
        places = np.full(self._mean.size, -1)
        places[columns] = np.arange(len(columns))
        free = jnp.where(places[None] >= 0, values[:, places], free)
        return state._replace(
            paths=state.paths.at[chain].set(path),
            coefficients=state.coefficients._replace(values=free),
            precisions=state.precisions._replace(logs=values[:, -1] if has_variance else logs),
        ), accepted

    def _coupled(
        self, fitter: RegimeFitter, chain: int, regimes: Regimes, data: Data
    ) -> RegimeFitter:
        """With the moves that the variance makes just after changes in the mean in its target."""
        aftermath, stays = self._aftermath(regimes), regimes.stays
        if aftermath is None or stays is None:
            return fitter

        def log_target(values: Array, path: Array, occupied: Array) -> Array:
            recent = coupled_chains.recently_changed(
                regimes.paths[0] if chain else path, self.coupling
            )
            moves = coupled_chains.log_matrix(stays)[jnp.roll(path, 1), path]
            terms = jnp.where(recent & data.observed, moves if chain else aftermath.gains, 0.0)
            return fitter.log_target(values, path, occupied) + terms.sum()

        return fitter._replace(log_target=log_target)

    def _vary(self, group: str, earlier: list[Array], exog: Any, hyper: ARMAHyper) -> Vary | None:
        def vary(transition: Array, rows: Array) -> Array:
            away = jnp.where(jnp.eye(len(rows), dtype=bool), 0.0, rows).sum(axis=1)
            law = dist.Dirichlet(jnp.column_stack([jnp.diag(rows), away])).to_event(1)
            coupled = coupled_chains.log_matrix(jnp.log(numpyro.sample("coupled_stays", law)))
            recent = coupled_chains.recently_changed(earlier[0], self.coupling)
            return jnp.where(recent[:, None, None], jnp.exp(coupled), transition)

        return vary if self.coupling and earlier else None

    def _draw_variation(
        self, key: PRNGKeyArray, state: ARMAState, start: bool = False
    ) -> ARMAState:
        if not self.coupling:
            return state
        if start:
            return state._replace(
                stays=jnp.tile(jnp.log(jnp.array([0.9, 0.1])), (self.max_regimes, 1))
            )
        return state._replace(stays=coupled_chains.draw_prior(key, select(state.laws, 1)))

    def _update_laws(
        self, keys: PRNGKeyArray, state: ARMAState, data: Data, hyper: ARMAHyper
    ) -> ARMAState:
        if (recent := self._recent(self._regimes(state))) is None:
            return super()._update_laws(keys, state, data, hyper)
        laws, priors = ([select(both, i) for i in (0, 1)] for both in (state.laws, hyper.chains))
        laws[0] = self._chain.update(keys[0], laws[0], state.paths[0], data.n, priors[0])
        laws[1], stays = coupled_chains.update(
            keys[1], laws[1], state.paths[1], recent, data.n, priors[1]
        )
        return state._replace(laws=jax.tree.map(lambda *x: jnp.stack(x), *laws), stays=stays)

    def _describe_variation(
        self, state: ARMAState, chain: int, hyper: ARMAHyper
    ) -> OrderedDict[str, Array] | None:
        if state.stays is None or chain == 0:
            return None
        return OrderedDict(coupled_stay_probability=jnp.exp(state.stays[:, 0]))
