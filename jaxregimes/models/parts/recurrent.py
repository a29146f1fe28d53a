"""A chain of recurring regimes, set or "infinite" in number, for the models that offer both."""

from collections import OrderedDict
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int8, PRNGKeyArray

from jaxregimes.distributions.sticky_hdp import StickyHDPHyper
from jaxregimes.errors import InputError, check_integer
from jaxregimes.kernels.numerics.small import membership
from jaxregimes.kernels.numerics.variates import open_uniform, to_normal, uniform_blocks
from jaxregimes.kernels.paths.chain_path import simulate_path
from jaxregimes.kernels.paths.forward_backward import sample_path
from jaxregimes.models.core.chains import (
    MAX_REGIMES,
    Chain,
    FiniteChain,
    Law,
    SingleRegime,
    StickyHDPChain,
    TransitionHyper,
)
from jaxregimes.models.parts.priors import (
    USUAL_TRANSITIONS,
    StickyPrior,
    TransitionPrior,
    gather,
    settle,
)
from jaxregimes.protocol import Count, Data, Group, Hyper, Scalar, tempered

Path = Int8[Array, " dates"]
INFINITE = "infinite"
_USUAL_INFINITE = StickyPrior(50, 1, diversity_scale=2)
_SMOOTHED_DATES = 5


@dataclass(frozen=True)
class Recurrent:
    chain: Chain
    prior: StickyPrior | TransitionPrior

    @classmethod
    def of(cls, regimes: int | str, prior: Any, max_regimes: int = 10) -> "Recurrent":
        chain: Chain = StickyHDPChain(max_regimes)
        if isinstance(regimes, int):
            chain = FiniteChain(regimes) if regimes > 1 else SingleRegime(1)
        usual = _USUAL_INFINITE if regimes == INFINITE else USUAL_TRANSITIONS
        if not isinstance(prior or usual, type(usual)):
            raise InputError(
                f"With regimes={regimes!r}, the prior of the chain must be a "
                f"{type(usual).__name__}, not {prior!r}."
            )
        return cls(chain, prior or usual)

    @property
    def states(self) -> int:
        return self.chain.states

    def hyperparameters(self) -> Hyper:
        sticky = isinstance(self.prior, StickyPrior)
        return gather(StickyHDPHyper if sticky else TransitionHyper, self.prior)

    def sites(self, name: str, law: Law, path: Path) -> dict[str, Array]:
        own = {} if self.states == 1 else self.chain.sites(law) | {"path": path}
        return {f"{name}_{site}": value for site, value in own.items()}

    def draw_prior(self, key: PRNGKeyArray, hyper: Hyper, dates: int) -> tuple[Law, Path]:
        law_key, path_key = jax.random.split(key)
        law = self.chain.draw_prior(law_key, hyper)
        path = simulate_path(open_uniform(path_key, (dates,)), law.log_initial, law.log_transition)
        return law, path.astype(jnp.int8)

    def start(
        self, key: PRNGKeyArray, heights: Float[Array, " dates"], n: Count, hyper: Hyper
    ) -> tuple[Law, Path]:
        """Each regime takes one band of a noisy moving average of the heights."""
        for_chain, for_noise = uniform_blocks(key, heights.shape, heights.shape)
        law, stretches = self.chain.start(for_chain, n, hyper)
        seen, count = jnp.arange(len(heights)) < n, stretches.max() + 1
        padded = jnp.pad(heights, _SMOOTHED_DATES // 2, mode="edge")
        smooth = sum(padded[i : i + len(heights)] for i in range(_SMOOTHED_DATES))
        noisy = smooth + 0.3 * jnp.std(smooth, where=seen) * to_normal(for_noise)
        ranks = jnp.argsort(jnp.argsort(jnp.where(seen, noisy, jnp.inf)))
        return law, jnp.minimum(ranks * count // n, count - 1).astype(jnp.int8)

    def draw_path(
        self, key: PRNGKeyArray, law: Law, table: Float[Array, "dates states"], data: Data
    ) -> Path:
        """Given each date's log density in each state, which this tempers."""
        if self.states == 1:
            return jnp.zeros(len(table), jnp.int8)
        table = tempered(table, data.powers[:, None])
        return sample_path(key, law.log_initial, law.log_transition, table, data.n).astype(jnp.int8)

    def log_next(self, law: Law, path: Path, t: Count) -> Float[Array, " states"]:
        """The law of date t's state, given the path before it."""
        return jnp.where(t > 0, law.log_transition[path[t - 1]], law.log_initial)

    def future(self, uniforms: Float[Array, " horizon"], law: Law, last: Array) -> Array:
        return simulate_path(uniforms, law.log_transition[last], law.log_transition)

    def group(self, law: Law, path: Path, data: Data, parameters: dict[str, Array]) -> Group:
        active = membership(path, data.observed, self.states).any(axis=1)
        return Group(path, active, OrderedDict(parameters), jnp.exp(law.log_transition))

    def scalars(self, name: str, law: Law) -> dict[str, Scalar]:
        return {f"{name}_{site}": self.chain.sites(law)[site] for site in self.chain.scalar_sites}


def check_regimes(model: Any) -> None:
    """Of a model's `regimes` and `max_regimes`."""
    settle(model, max_regimes=check_integer("max_regimes", model.max_regimes, 2, MAX_REGIMES))
    if model.regimes != INFINITE:
        name = f'regimes, unless it is "{INFINITE}",'
        settle(model, regimes=check_integer(name, model.regimes, 1, MAX_REGIMES))


def regime_limit(model: Any) -> tuple[str, int] | None:
    return ("max_regimes", model.max_regimes) if model.regimes == INFINITE else None
