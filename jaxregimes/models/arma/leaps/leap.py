"""A leap between the stories that earlier draws have told.

It replaces one chain's whole path, its regimes' values and its weights at once, by a proposal
shaped after a guide. If that changes the errors, the variance's path is redrawn where they changed.
So one step can hand a shock from the variance to the mean, where splits and merges would have to
cross states of no probability.

The reverse proposal uses a guide drawn by how well it explains the present path. That index is an
auxiliary variable, as in Pompe, Holmes and Latuszynski (2020), and the guides stay fixed.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import logsumexp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxregimes.kernels.numerics.loops import unsigned
from jaxregimes.kernels.numerics.small import choose, membership, pick, select
from jaxregimes.kernels.numerics.variates import log_gamma, open_uniform, uniform_blocks
from jaxregimes.kernels.paths import guided_paths
from jaxregimes.kernels.paths.chain_path import count_transitions
from jaxregimes.kernels.paths.guided_paths import one_guide
from jaxregimes.kernels.regression import normal_wishart
from jaxregimes.kernels.regression.precisions import log_precision_prior
from jaxregimes.kernels.transitions import hdp_given_path
from jaxregimes.kernels.transitions.sticky_hdp import log_path_prior
from jaxregimes.models.arma.leaps import handover, values
from jaxregimes.models.arma.leaps.chain_view import ChainView, Story
from jaxregimes.models.arma.leaps.guide import Guide, Hints
from jaxregimes.models.arma.state import ARMAHyper, ARMAState
from jaxregimes.protocol import Data, Scalar

_SAME_COUNT = 0.1  # the appeal of a guide with as many regimes as there are now, beside any other's
_SAME_REGIME = 0.8  # the overlap of two sets of dates, over their union
_KEEP_SHARE = 0.6  # of leaps, in which a regime on much the same dates keeps its shape


class Ends(NamedTuple):
    """Of a leap: the present one and then the proposed one, or either alone."""

    path: Int[Array, "*ends dates"]
    guide: Int[Array, " *ends"]
    log_chances: Float[Array, "*ends guides"]  # of the path under every guide
    draw: Bool[Array, " *ends"]  # or take the values as given


@dataclass(frozen=True)
class Leap:
    view: ChainView
    guides: Guide
    data: Data
    hyper: ARMAHyper

    def attempt(self, key: PRNGKeyArray, state: ARMAState) -> tuple[ARMAState, Bool[Array, ""]]:
        """Leave the posterior invariant, with the transition matrices, the empty regimes, the
        hierarchy's precision and any Student-t scales integrated out. It costs half a sweep."""
        view, guides, data = self.view, self.guides, self.data
        key, path_key, rest_key = jax.random.split(key, 3)
        for_new, for_old = open_uniform(key, (2,))
        errors = view.equation.errors(state.as_regimes(view.equation.mean), data)
        old = view.story(state, view.labels(state.paths[view.chain], errors, data), data)
        onward = pick(for_new, self._appeal(old.path))
        path = guided_paths.draw_path(path_key, one_guide(guides.paths, onward), data.n)
        canonical = (
            ~data.observed | (view.labels(path, errors, data)[unsigned(path)] == path)
        ).all()

        def weigh() -> tuple[ARMAState, Array]:
            paths = jnp.stack([old.path, path])
            chances = lax.map(
                lambda path: guided_paths.log_path_probabilities(guides.paths, path, data.n), paths
            )
            totals = logsumexp(chances, axis=1)
            back = pick(for_old, jnp.exp(chances[0] - totals[0]))
            choices = jnp.log(self._appeal(path)[back] / self._appeal(old.path)[onward])
            ends = Ends(paths, jnp.stack([back, onward]), chances, jnp.array([False, True]))
            return self._decide(rest_key, state, old, ends, totals[0] - totals[1] + choices)

        return lax.cond(canonical, weigh, lambda: (state, jnp.array(False)))

    def _appeal(self, path: Int[Array, " dates"]) -> Float[Array, " guides"]:
        """Of each guide from a canonical path. Those with as many regimes seldom bring news."""
        regimes = jnp.where(self.data.observed, path, 0).max() + 1
        weights = jnp.where(self.guides.regimes == regimes, _SAME_COUNT, 1.0)
        return weights / weights.sum()

    def _decide(
        self, key: PRNGKeyArray, state: ARMAState, old: Story, ends: Ends, log_ratio: Scalar
    ) -> tuple[ARMAState, Bool[Array, ""]]:
        view, data, equation = self.view, self.data, self.view.equation
        key, story_key, window_key = jax.random.split(key, 3)
        (threshold, for_keeping), for_labels = uniform_blocks(key, (2,), (view.states,))
        before, after = (membership(path, data.observed, view.states) for path in ends.path)
        common = (before[:, None, :] & after[None, :, :]).sum(axis=2)
        union = before.sum(axis=1)[:, None] + after.sum(axis=1)[None, :] - common
        same = (common > _SAME_REGIME * union) & (for_keeping < _KEEP_SHARE)
        kept = jnp.stack([same.any(axis=1), same.any(axis=0)])
        known = jnp.stack([old.free, old.free[unsigned(jnp.argmax(same, axis=0))]])

        def side(row: tuple[Ends, Array, Array]) -> tuple[Story, Array, Array]:
            end, kept, known = row
            return self._story(story_key, state, old._replace(path=end.path, free=known), end, kept)

        stories, errors, weights = lax.map(side, (ends, kept, known))
        moved = view.with_story(state, select(stories, 1), guided_paths.places(for_labels))
        if handover.follows(equation.layout, view.chain):
            moved, gain = handover.hand_over(window_key, equation, moved, errors, data, self.hyper)
            log_ratio += gain

        def fit(state: ARMAState, errors: Array) -> Scalar:
            regimes = state.as_regimes(equation.mean)
            return (
                data.powers * regimes.log_density(errors, equation.log_precisions(regimes))
            ).sum()

        log_ratio += weights[1] + fit(moved, errors[1]) - weights[0] - fit(state, errors[0])
        accept = jnp.log(threshold) < log_ratio
        return choose(accept, moved, state), accept

    def _story(
        self, key: PRNGKeyArray, state: ARMAState, story: Story, end: Ends, kept: Array
    ) -> tuple[Story, Float[Array, " dates"], Scalar]:
        """All but the path drawn, or as given; its errors; and its log prior over its proposal."""
        view, data, states = self.view, self.data, self.view.states
        terms_key, precision_key, law_key = jax.random.split(key, 3)
        held = membership(story.path, data.observed, states)
        hints = one_guide(self.guides.hints, end.guide)
        occupied = held.any(axis=1)
        free, errors, weight = self._terms(terms_key, state, story, end, hints, occupied, kept)
        # A canonical path stands for this many labelled ones.
        weight += jnp.where(occupied, jnp.log(states - jnp.arange(states)), 0.0).sum()

        logs = story.logs
        if view.has_variance:
            prior = state.precision_prior(self.hyper)
            shapes, rates = values.precision_laws(
                errors**2, held, hints.log_precisions, state.degrees, data, *prior
            )
            logs = jnp.where(end.draw, log_gamma(precision_key, shapes) - jnp.log(rates), logs)
            gains = log_precision_prior(logs, *prior) - log_precision_prior(logs, shapes, rates)
            weight += jnp.where(occupied, gains, 0).sum()

        counts, first = count_transitions(story.path, data.n, states)[0], story.path[0]
        proposal = hdp_given_path.law_proposal(counts, first, hints.law)
        numbers = select(self.hyper.chains, view.chain)
        law = choose(
            end.draw, hdp_given_path.draw_law(law_key, proposal, story.law, numbers), story.law
        )
        weight += hdp_given_path.log_prior_over_proposal(proposal, law, numbers)
        return (
            Story(story.path, free, logs, law),
            errors,
            weight + log_path_prior(law, counts, first),
        )

    def _terms(
        self,
        key: PRNGKeyArray,
        state: ARMAState,
        story: Story,
        end: Ends,
        hints: Hints,
        occupied: Bool[Array, " states"],
        kept: Bool[Array, " states"],
    ) -> tuple[Float[Array, "states columns"], Float[Array, " dates"], Scalar]:
        """The same for the coefficients alone."""
        terms, free, log_proposal = self.view.terms(state, self.data), story.free, jnp.zeros(())
        if not len(terms.columns):
            return free, terms.mean.errors(terms.others, self.data), log_proposal
        shape_key, intercept_key = jax.random.split(key)
        if (kernels := self.guides.kernels) is not None:
            free, log_proposal = values.propose_shapes(
                shape_key,
                terms,
                kernels,
                end.log_chances,
                occupied,
                occupied & ~kept,
                free,
                end.draw,
            )
        if terms.has_intercept:
            weights = self.data.powers * hints.weights
            free, errors, log_intercepts = values.propose_intercepts(
                intercept_key,
                terms,
                story.path,
                hints.intercepts,
                weights,
                occupied,
                free,
                end.draw,
            )
            log_proposal += log_intercepts
        else:
            errors = terms.mean.errors(terms.rows(free, story.path), self.data)
        deviations = free - state.coefficients.mean[None, terms.columns]
        log_prior = normal_wishart.log_marginal(deviations, occupied, self.hyper.coefficients)
        return free, errors, log_prior - log_proposal
