"""An independence proposal for a switching ARMA, and the Metropolis-Hastings move that uses it.

It draws the paths from a mixture of hidden Markov models, one for each guide, and then the
coefficients, the precisions and the chains' laws from nearly their conditionals. So one step can
go between modes where splits and merges would have to cross states of no probability.

The empty regimes, the hierarchy's precision, any Student-t scales and the transition matrices that
have a closed form are integrated out. The guides stay fixed.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import logsumexp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxregimes.kernels.numerics.small import choose, membership, pick
from jaxregimes.kernels.numerics.variates import open_uniform, uniform_blocks
from jaxregimes.kernels.paths import guided_paths
from jaxregimes.kernels.paths.guided_paths import one_guide
from jaxregimes.kernels.regression import normal_wishart
from jaxregimes.models.arma.leaps import conditionals, lag_terms
from jaxregimes.models.arma.leaps.guide import Guide
from jaxregimes.models.arma.leaps.labels import canonical, relabelled
from jaxregimes.models.arma.state import ARMAHyper, ARMAState
from jaxregimes.models.core.chains import Chain
from jaxregimes.models.parts.equation import Equation
from jaxregimes.protocol import Data, Scalar

_LIKENESS = 0.2  # the power of the paths' probability under a guide that weighs it for the rest
_UNLIKE = -1e3  # a floor on its log, since differences of far lower ones are rounding errors
_PROPOSALS = 3  # in a turn, which weighs the present state once for them all

Flag = Bool[Array, ""]


class Moving(NamedTuple):
    """What is replaced. The intercepts, regressors' coefficients and precisions always are."""

    paths: Bool[Array, " chains"]
    lag_terms: Bool[Array, " states"]  # all, if a path of the coefficients is


@dataclass(frozen=True)
class Leap:
    """It works on standardised data."""

    equation: Equation
    chain: Chain
    guides: Guide
    data: Data
    hyper: ARMAHyper

    def turn(self, key: PRNGKeyArray, state: ARMAState, moving: Moving) -> tuple[ARMAState, Scalar]:
        """Leave the tempered posterior invariant, and give the share of proposals accepted. Each
        costs about half a sweep, and so does the present state."""
        key, *keys = jax.random.split(key, _PROPOSALS + 2)
        thresholds, for_labels = uniform_blocks(key, (len(keys),), state.laws.log_initial.shape)

        def attempt(carry: tuple[ARMAState, Scalar], row: tuple) -> tuple[tuple, Flag]:
            (present, weight), (key, threshold, draw) = carry, row
            proposed = self.propose(key, present, moving, draw)
            accept = ~draw | (jnp.log(threshold) < proposed[1] - weight)
            return choose(accept, proposed, carry), accept

        # A first step draws nothing, and so weighs the start without compiling the density twice.
        rows = (jnp.stack(keys), thresholds, jnp.arange(len(keys)) > 0)
        (state, _), accepted = lax.scan(attempt, (self.in_order(state), jnp.zeros(())), rows)
        if self.chain.exchangeable:
            labels = jax.vmap(guided_paths.places)(for_labels)
            state = relabelled(self.equation.layout, state, labels, self.data)
        return state, accepted[1:].mean(dtype=float)

    def in_order(self, state: ARMAState) -> ARMAState:
        layout, data = self.equation.layout, self.data
        errors = self.equation.errors(state.as_regimes(self.equation.mean), data)
        labels = canonical(layout, self.chain, state.paths, errors, data)
        return relabelled(layout, state, labels, data)

    def propose(
        self, key: PRNGKeyArray, state: ARMAState, moving: Moving, draw: Flag
    ) -> tuple[ARMAState, Scalar]:
        """A draw, or else the given state, which must be in canonical order; and the log of the
        posterior's unnormalised density over the proposal's. If all is `moving`, the mean of that
        ratio is the evidence given the hyperparameters that stay."""
        equation, data, layout = self.equation, self.data, self.equation.layout
        key, path_key, terms_key, precision_key, law_key = jax.random.split(key, 5)
        state, log_chances, log_paths = self._paths(path_key, state, moving.paths, draw)
        # An auxiliary variable, with the same law given the paths under target and proposal.
        guide = pick(open_uniform(key, ()), jax.nn.softmax(log_chances))
        hints = one_guide(self.guides.hints, guide)
        held = membership(layout.variance_path(state.paths), data.observed, self.chain.states)
        weights = conditionals.expected_weights(state, held, hints, data, self.hyper.precisions)
        state, errors, weight = self._terms(
            terms_key, state, log_chances, hints, weights, moving, draw
        )
        precisions, gain = conditionals.propose_precisions(
            precision_key, state, errors, held, hints, data, self.hyper.precisions, draw
        )

        def law(row: tuple) -> tuple:
            key, given, near, path, numbers, moves = row
            law, gain = self.chain.propose_law(
                key, given, near, path, data.n, numbers, draw & moves
            )
            return law, jnp.where(moves, gain, 0.0)

        keys = jax.random.split(law_key, len(state.paths))
        laws, gains = lax.map(
            law, (keys, state.laws, hints.laws, state.paths, self.hyper.chains, moving.paths)
        )
        state = state._replace(precisions=precisions, laws=laws)
        regimes = state.as_regimes(equation.mean)
        fit = (data.powers * regimes.log_density(errors, equation.log_precisions(regimes))).sum()
        labels = canonical(layout, self.chain, state.paths, errors, data)
        in_order = (~moving.paths[:, None] | (labels == jnp.arange(self.chain.states)[None])).all()
        weight += fit + gain + gains.sum() - log_paths
        return state, jnp.where(in_order | ~draw, weight, -jnp.inf)

    def _paths(
        self, key: PRNGKeyArray, state: ARMAState, moving: Bool[Array, " chains"], draw: Flag
    ) -> tuple[ARMAState, Float[Array, " guides"], Scalar]:
        """Each chain's from the guides that suit the paths before it, with the variance's last.
        Also gives the log probability of the coefficients' paths under each guide, and that of the
        moving paths under the mixture."""
        blocks, n, paths = self.equation.layout.blocks, self.data.n, list(state.paths)
        log_chances, log_paths = jnp.zeros_like(self.guides.paths[0].log_total), jnp.zeros(())
        for group in sorted(range(len(paths)), key=lambda group: group not in blocks):
            laws, shares = self.guides.paths[group], jax.nn.log_softmax(_LIKENESS * log_chances)
            paths[group] = lax.cond(
                draw & moving[group],
                lambda key, laws, shares: guided_paths.draw_path(key, laws, shares, n).astype(
                    jnp.int8
                ),
                lambda *_, path=paths[group]: path,
                jax.random.fold_in(key, group),
                laws,
                shares,
            )
            own = guided_paths.log_path_probabilities(
                laws, paths[group], jnp.where(moving[group] | (group in blocks), n, 0)
            )
            log_paths += jnp.where(moving[group], logsumexp(shares + own), 0.0)
            log_chances += jnp.maximum(own, _UNLIKE) * (group in blocks)
        return state._replace(paths=jnp.stack(paths)), log_chances, log_paths

    def _terms(
        self,
        key: PRNGKeyArray,
        state: ARMAState,
        log_chances: Float[Array, " guides"],
        hints: conditionals.Hints,
        weights: Float[Array, " dates"],
        moving: Moving,
        draw: Flag,
    ) -> tuple[ARMAState, Float[Array, " dates"], Scalar]:
        """The terms that need kernels, and then the others given those. Also gives the errors, and
        the log prior over the proposal."""
        equation, blocks, data = self.equation, self.equation.layout.blocks, self.data
        free, weight, shares = state.coefficients.values, jnp.zeros(()), _LIKENESS * log_chances
        paths = {owner: equation.layout.path(state.paths, owner) for owner in blocks}
        occupied = {
            o: membership(path, data.observed, len(free)).any(1) for o, path in paths.items()
        }
        for (owner, columns), kernels in zip(blocks.items(), self.guides.kernels, strict=True):
            if kernels is not None:
                key, own_key = jax.random.split(key)
                lags = columns[equation.mean.bounded[columns]]
                fresh = (occupied[owner] & moving.lag_terms)[:, None] & (
                    hints.near_unit_root[:, None] | (lags >= equation.mean.width)[None]
                )
                own, log = lag_terms.propose(own_key, kernels, shares, fresh, free[:, lags], draw)
                owned, places = equation.mean.spread(lags)
                free, weight = jnp.where(owned, own[:, places], free), weight - log

        free, errors, log = conditionals.propose_linear_terms(
            key,
            equation,
            self.chain.leaping_states,
            _with_values(state, free),
            moving.lag_terms & ~hints.near_unit_root,
            hints,
            weights,
            data,
            draw,
        )
        for owner, columns in blocks.items():
            deviations = (free - state.coefficients.mean[None])[:, columns]
            weight += normal_wishart.log_marginal(
                deviations, occupied[owner], self.hyper.coefficients
            )
        return _with_values(state, free), errors, weight - log


def _with_values(state: ARMAState, free: Float[Array, "states size"]) -> ARMAState:
    return state._replace(coefficients=state.coefficients._replace(values=free))
