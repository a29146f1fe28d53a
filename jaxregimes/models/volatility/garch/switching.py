"""Markov-switching GARCH (Haas, Mittnik and Paolella 2004).

Every regime's variance follows its own recursion on the same errors, whichever regime holds. So the
likelihood does not depend on the path's past, and Hamilton's filter sums the regimes out exactly.
"""

from collections import OrderedDict
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxregimes.distributions.formulas import log_error_density
from jaxregimes.distributions.vector_log import vector_log
from jaxregimes.kernels.numerics.forms import Affine, Weights
from jaxregimes.kernels.numerics.recursions import tabulate
from jaxregimes.kernels.numerics.small import membership, pick, vector_matrix
from jaxregimes.kernels.paths.forward_backward import sample_path, smooth_states
from jaxregimes.kernels.transitions.finite_markov import stationary_law
from jaxregimes.models.core.chains import FiniteChain, TransitionHyper
from jaxregimes.models.parts.priors import TransitionPrior, gather
from jaxregimes.models.volatility.garch.single import GARCHHyper, GARCHRecursion
from jaxregimes.models.volatility.recursion import Recursion, Sites, Step
from jaxregimes.protocol import Count, Data, Description, Group, Scalar, Values
from jaxregimes.runtime.lazy import lazy

dist = lazy("numpyro.distributions")

_USUAL_CHAIN = TransitionPrior(stay=20, leave=1)


@dataclass(frozen=True)
class SwitchingRecursion(Recursion):
    """The memory is a row of the regimes' variances, and one of their probabilities."""

    single: GARCHRecursion
    states: int

    switches = True

    def hyperparameters(self, y: Values | None) -> GARCHHyper:
        return self.single.hyperparameters(y)

    def laws(self, hyper: GARCHHyper) -> dict[str, Any]:
        laws = self.single.laws(hyper)
        own = {
            name: laws[name].expand([self.states]).to_event(1) for name in ("constant", "shares")
        }
        chain = gather(TransitionHyper, self.single.prior.chain or _USUAL_CHAIN)
        rows = dist.Dirichlet(FiniteChain(self.states).concentration(chain)).to_event(1)
        return laws | own | {"state_transition": rows}

    def guess(self) -> Sites:
        one, moves = self.single.guess(), 0.98 * np.eye(self.states) + 0.02 / self.states
        constants = one["constant"] * np.geomspace(0.5, 2, self.states)
        shares = np.tile(one["shares"], (self.states, 1))
        return one | {"constant": constants, "shares": shares, "state_transition": moves}

    def prepare(self, sites: Sites, hyper: GARCHHyper) -> tuple[Sites, Array]:
        values, variances = self.single.prepare(sites, hyper)
        return values, jnp.stack([variances, stationary_law(sites["state_transition"])])

    def absorb(self, values: Sites, memory: Array, t: Array, error: Scalar) -> tuple[Array, Step]:
        memory, steps = self.absorb_all(values, memory, error[None], 1)
        return memory, Step(*(column[0] for column in steps))

    def absorb_all(
        self, values: Sites, memory: Array, errors: Array, n: Count | int
    ) -> tuple[Array, Step]:
        last, variances, logs = _by_regime(values, memory[0], errors, n)
        tops = logs.max(axis=0)
        likelihoods = jnp.exp(logs - tops[None])

        def step(t: Array, predicted: Array) -> tuple[Array, tuple[Array, Array]]:
            joint = predicted * likelihoods[:, t]
            onward = vector_matrix(joint, values["state_transition"]) / joint.sum()
            return onward, (joint.sum(), (predicted * variances[:, t]).sum())

        form = Weights(lambda *given: jnp.log(step(*given)[1][0]))
        predicted, (totals, spreads) = tabulate(
            step, memory[1], n, (jnp.ones_like(tops),) * 2, form
        )
        return jnp.stack([last, predicted]), Step(tops + vector_log(totals), spreads, errors)

    def draw_variance(self, values: Sites, memory: Array, t: Array, uniform: Scalar) -> Scalar:
        return memory[0, pick(uniform, memory[1])] + values["rounding"]

    def variance_law(self, values: Sites, memory: Array, t: Array) -> tuple[Array, Array]:
        return memory[1], jnp.log(memory[0] + values["rounding"])

    def report(self, sites: Sites, hyper: GARCHHyper) -> dict[str, Scalar]:
        return {name: x for name, x in self.single.report(sites, hyper).items() if not x.ndim}

    def regimes(
        self, key: PRNGKeyArray, sites: Sites, hyper: GARCHHyper, errors: Array, data: Data
    ) -> Description:
        """The scalars number the regimes from the calmest, by their variance over the sample."""
        values, (first, initial) = self.prepare(sites, hyper)
        _, variances, logs = _by_regime(values, first, errors, data.n)
        moves = sites["state_transition"]
        chain = (jnp.log(initial), jnp.log(moves), logs.T, data.n)
        named = OrderedDict((k, x) for k, x in self.single.report(sites, hyper).items() if x.ndim)
        named["variance"] = hyper.units.scale**2 * variances.mean(1, where=data.observed[None])
        path, order = sample_path(key, *chain).astype(jnp.int8), jnp.argsort(named["variance"])
        ranked = OrderedDict(
            (f"{name}[{rank + 1}]", each[order[rank]])
            for rank in range(self.states)
            for name, each in (named | {"stay_probability": jnp.diag(moves)}).items()
        )
        group = Group(path, membership(path, data.observed, self.states).any(axis=1), named, moves)
        turbulent = smooth_states(*chain)[:, order[-1]]
        return Description(OrderedDict(state=group), ranked, OrderedDict(turbulent=turbulent))


def _by_regime(
    values: Sites, first: Array, errors: Array, n: Count | int
) -> tuple[Array, Float[Array, "states dates"], Float[Array, "states dates"]]:
    """The variances after the first `n` dates; and on each date, those and its log density."""
    slopes = jnp.where(errors[:, None] < 0, values["down"][None], values["up"][None])
    news = values["constant"][None] + slopes * errors[:, None] ** 2

    def step(t: Array, variances: Array) -> tuple[Array, Array]:
        return news[t] + values["garch"] * variances, variances

    last, table = tabulate(step, first, n, jnp.ones_like(news), Affine())
    variances = table.T + values["rounding"]
    logs = log_error_density(errors[None] ** 2, vector_log(variances), values["degrees"])
    return last, variances, logs
