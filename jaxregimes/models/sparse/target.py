"""The tempered posterior of a sparse model's steps, as its moves see it.

The stay probabilities and the steps not yet used are integrated out, and the latent variables'
own prior is left out, since their proposals come from it.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from jaxregimes.distributions.formulas import push
from jaxregimes.kernels.jumps.sparse_breaks import Landscape, Score, Steps, changed
from jaxregimes.kernels.jumps.variance_breaks import VarianceGuide
from jaxregimes.kernels.metropolis.manifold_mala import Geometry
from jaxregimes.kernels.numerics.forms import Affine
from jaxregimes.kernels.numerics.loops import unsigned
from jaxregimes.kernels.numerics.recursions import add_up, running_total, sum_of_first
from jaxregimes.kernels.numerics.small import looked_up
from jaxregimes.kernels.regression.arma_errors import error_gram, running_scores
from jaxregimes.kernels.transitions.finite_markov import log_date_prior
from jaxregimes.models.parts.mean_equation import MeanEquation
from jaxregimes.models.sparse.prior import StepPrior
from jaxregimes.protocol import Data, Scalar


@dataclass(frozen=True)
class StepTarget:
    mean: MeanEquation
    prior: StepPrior
    data: Data  # standardised

    def path(self, steps: Steps) -> Int[Array, " capacity"]:
        capacity = self.data.capacity
        dates = jnp.where(steps.dates < self.data.n, steps.dates, capacity)
        return (jnp.arange(capacity, dtype=jnp.int32)[None] >= dates[:, None]).sum(0, jnp.int32)

    def changed(self, steps: Steps) -> Bool[Array, "breaks size"]:
        return changed(steps, self.prior.limits, self.data.n)

    def log_prior(self, steps: Steps) -> Scalar:
        prior, hyper, n = self.prior, self.prior.hyper, self.data.n
        starts, excess = jnp.cumsum(steps.rows[:-1], axis=0), steps.rows[0, -1] - hyper.lower[-1]

        def of_break(k: Array) -> Scalar:
            return prior.shrinkage(steps.latent[k], starts[k]).log_prob(steps.rows[1 + k]).sum()

        return (
            sum_of_first(of_break, (steps.dates < n).sum(), len(steps.dates))
            + prior.first().log_prob(steps.rows[0, :-1]).sum()
            - (hyper.precision_shape + 1) * jnp.log(excess)
            - hyper.precision_rate / excess
            + log_date_prior(steps.dates, n, hyper.stay, hyper.leave)
        )

    def log_density(self, steps: Steps) -> Scalar:
        data, levels, path = self.data, jnp.cumsum(steps.rows, axis=0), unsigned(self.path(steps))
        regressors, width = self.mean.regressors(data), self.mean.width
        precisions, logs, weights = 1 / levels[:, -1], jnp.log(levels[:, -1]), data.weights

        def cost(t: Array, earlier: Array) -> tuple[Array, Array]:
            terms, state = levels[path[t]], path[t]
            residual = data.y[t] - (terms[:width] * regressors[t]).sum()
            error = residual - (terms[width:-1] * earlier).sum()
            return push(error, earlier), weights[t] * precisions[state] * error**2 + powers[
                t
            ] * logs[state]

        powers, none = data.powers, jnp.zeros(self.mean.q)
        total = add_up(cost, none, data.n, data.capacity, jnp.zeros(()), Affine())
        return self.log_prior(steps) - total / 2

    def landscape(self) -> Landscape:
        data, hyper, regressors = self.data, self.prior.hyper, self.mean.regressors(self.data)

        @jax.jit  # traced once for all its uses
        def score(steps: Steps) -> Score:
            levels, path = jnp.cumsum(steps.rows, axis=0), unsigned(self.path(steps))
            given = (data.y, regressors, data.powers, data.n, data.scales)
            fit, sums = running_scores(levels, path, *given)
            return Score(fit + self.log_prior(steps), sums)

        scales = (self.prior.limits, self.prior.spike_scale, hyper.slabs)
        return Landscape(score, data.n, *scales, hyper.penalty)

    def variance_guide(self, steps: Steps) -> VarianceGuide:
        """Its errors leave out the steps in the spike, which come and go with the breaks."""
        data, hyper = self.data, self.prior.hyper
        kept = jnp.concatenate([steps.rows[:1], jnp.where(self.changed(steps), steps.rows[1:], 0)])
        errors = self.mean.errors(jnp.cumsum(kept, axis=0)[unsigned(self.path(steps)), :-1], data)
        each = jnp.column_stack(
            [data.powers, jnp.where(data.observed, data.weights * errors**2, 0)]
        )
        nothing = jnp.zeros_like(steps.latent[0])
        least = self.prior.shrinkage(nothing, nothing.at[-1].set(hyper.lower[-1] + 1))
        return VarianceGuide(
            jnp.pad(running_total(each), ((1, 0), (0, 0))),
            hyper.lower[-1],
            hyper.precision_shape,
            hyper.precision_rate,
            least.log_prob(1.01 * self.prior.limits)[-1] - jnp.log1p(hyper.stay / hyper.leave),
        )

    def geometry(self, steps: Steps, rows: Int[Array, " some"], columns: Array) -> Geometry:
        """In some terms of the mean, by Gauss-Newton. Row 0 is the first regime's, and a row beyond
        the used ones is a blank, on which nothing depends."""
        data, width, levels = self.data, self.mean.width, jnp.cumsum(steps.rows, axis=0)
        path, regressors = unsigned(self.path(steps)), self.mean.regressors(data)
        terms, starts = levels[path, :-1], jnp.append(0, steps.dates)[rows]
        residuals, places = self.mean.unexplained(terms, data), unsigned(columns)

        def direct(t: Array, earlier: Array) -> Array:
            factors = jnp.concatenate([regressors[t], earlier[0]])[places]
            return jnp.append(residuals[t], jnp.where(t >= unsigned(starts), factors, 0.0))

        weights = data.weights * (1 / levels[:, -1])[path]
        gram = error_gram(direct, 1 + len(rows), terms[:, width:], weights, data.n)
        logs = (data.powers * looked_up(jnp.log, levels[:, -1], path)).sum()
        first = jnp.append(self.prior.hyper.first_scales**-2, 0.0)[None]
        later = self.prior.curvature(steps.rows[1:], steps.latent, self.changed(steps))
        slopes = jnp.concatenate([-steps.rows[:1] * first, later[0]])[rows, columns]
        information = jnp.concatenate([first, later[1]])[rows, columns]
        used = starts < data.n
        return Geometry(
            self.log_prior(steps) - (gram[0, 0] + logs) / 2,
            gram[0, 1:] + jnp.where(used, slopes, 0.0),
            gram[1:, 1:] + jnp.diag(jnp.where(used, information, 1.0)),
        )
