"""Any model that has an `Equation`, as chains and an emission."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxregimes.kernels.numerics.loops import unsigned
from jaxregimes.kernels.numerics.variates import open_uniform, to_normal
from jaxregimes.kernels.regression.arma_offsets import draw_offsets
from jaxregimes.models.core.arma_emission import ARMAEmission, Terms
from jaxregimes.models.core.draw import Draw
from jaxregimes.models.core.model import ChainModel
from jaxregimes.models.core.paths import Chains, Moves, States
from jaxregimes.models.parts.equation import Equation
from jaxregimes.models.parts.layout import NO_CHAIN
from jaxregimes.models.parts.regimes import Regimes, standardise
from jaxregimes.models.parts.transitions import FixedTransitions
from jaxregimes.protocol import Count, Data, Hyper, Scalar, State


class RegimeModel(ChainModel):
    """States must have a field `paths`, and hyper the fields `location` and `scale`."""

    coupling = 0  # an option of `InfiniteARMA` alone, which can be read from any such model
    reverts = True  # a released name, which nothing reads

    @property
    @abstractmethod
    def equation(self) -> Equation: ...

    @abstractmethod
    def as_regimes(self, state: State) -> Regimes:
        """A state's parameters, as the equation takes them."""

    @property
    def lags(self) -> int:
        return self.equation.mean.p

    @property
    def min_observations(self) -> int:
        return self.lags + self.equation.mean.size + 4

    @property
    def main_paths(self) -> tuple[str, ...]:
        level = "intercept" if self.own_intercept else "long_run_mean"
        return level, "ar1", "ma1", *self.equation.mean.exog[:4], "variance"

    @property
    def own_intercept(self) -> bool:
        """Whether the intercept has a group of its own name."""
        return "intercept" in self.equation.layout.groups

    def unpack(self, state: State, data: Data, hyper: Hyper, horizon: int = 0) -> Draw:
        equation, regimes, data = self.equation, self.as_regimes(state), standardise(data, hyper)
        law = (regimes.log_initial, regimes.log_transition)
        chains = _VaryingChains(regimes.paths, *law, equation.transitions, regimes, data)
        return Draw(chains, _SwitchingTerms(equation, regimes), data, hyper.location, hyper.scale)

    def draw_offsets(
        self,
        key: PRNGKeyArray,
        state: State,
        data: Data,
        hyper: Hyper,
        basis: Float[Array, "lags+capacity size"],
        spreads: Float[Array, " size"],
        current: Float[Array, " size"],
    ) -> Float[Array, " size"]:
        """For a trend and season: a draw of standard normal coefficients from their posterior,
        where `data` are the series less `basis @ (spreads * current)`."""
        (scales_key, normal_key), draw = jax.random.split(key), self.unpack(state, data, hyper)
        emission: Any = draw.emission
        terms = emission.terms_along(draw.chains.paths, draw.data)
        return draw_offsets(
            to_normal(open_uniform(normal_key, current.shape)),
            current,
            basis * (spreads / hyper.scale)[None],
            terms.residuals(draw.data),
            terms.ar,
            terms.ma,
            emission.weights(scales_key, draw.chains.paths, draw.data),
            data.n,
        )


@dataclass(frozen=True)
class _VaryingChains(Chains):
    transitions: FixedTransitions
    values: Regimes
    data: Data

    def moves(self, chain: int) -> Moves:
        exog = self.data.exog_from(0, self.data.capacity)
        return self.transitions.moves(self.values, chain, exog)

    def moves_after(self, chain: int, n: Count, dates: int, leader: Array | None) -> Moves:
        exog = self.data.exog_from(n, dates)
        return self.transitions.moves_after(self.values, chain, exog, n, leader)


@dataclass(frozen=True)
class _SwitchingTerms(ARMAEmission):
    equation: Equation
    regimes: Regimes

    @property
    def q(self) -> int:
        return self.equation.mean.q

    @property
    def degrees(self) -> Scalar | None:
        return self.regimes.degrees

    def terms(self, states: States, row: Any) -> Terms:
        mean, layout, table = self.equation.mean, self.equation.layout, self.regimes.terms

        def state_of(owner: int) -> Array:
            return unsigned(0 if owner == NO_CHAIN else states[owner])

        if len(layout.blocks) == 1:
            own = table[state_of(layout.term_owners[0])]
        else:
            own = table[jnp.stack([*map(state_of, layout.term_owners)]), np.arange(mean.size)]
        intercept, ar, slopes, ma = jnp.split(own, [1, 1 + mean.p, mean.width])
        effect = (slopes * row[: len(slopes)]).sum() if mean.exog else 0.0
        log_precision = self.regimes.log_precisions[state_of(layout.variance_owner)]
        return Terms(intercept[0] + effect, ar, ma, -log_precision)
