"""The sparse change-point ARMA (Dufays and Rombouts 2015).

The auxiliary prior applies to the steps of the breaks inside the sample. Steps not yet used follow
the real prior at every temperature, so moves can integrate them out and then redraw them.
"""

from collections import OrderedDict
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int8, PRNGKeyArray

from jaxregimes.distributions.chains import change_point_chain
from jaxregimes.kernels.jumps.sparse_breaks import (
    Landscape,
    Score,
    Steps,
    changed,
    move_level,
    move_structure,
)
from jaxregimes.kernels.metropolis.dream import dream_jump
from jaxregimes.kernels.numerics.small import choose
from jaxregimes.kernels.numerics.splitmix import quick_key
from jaxregimes.kernels.numerics.variates import log_gamma, open_uniform, uniform_blocks
from jaxregimes.kernels.paths.chain_path import simulate_path
from jaxregimes.kernels.regression.arma_errors import running_scores
from jaxregimes.kernels.transitions.finite_markov import (
    Transitions,
    break_dates,
    draw_change_points,
    log_date_prior,
)
from jaxregimes.models.parts.covariates import Covariates, term_names
from jaxregimes.models.parts.equation import Equation
from jaxregimes.models.parts.error_laws import ErrorLaw, error_law
from jaxregimes.models.parts.mean_equation import MeanEquation
from jaxregimes.models.parts.priors import choose_prior
from jaxregimes.models.parts.regime_model import RegimeModel
from jaxregimes.models.parts.regimes import Regimes, constant_group, standardise
from jaxregimes.models.sparse.prior import (
    SPARSE_PRESETS,
    SparseHyper,
    SparsePrior,
    StepPrior,
    sparse_hyper,
)
from jaxregimes.protocol import (
    CONSTANT,
    Data,
    Description,
    Group,
    Hyper,
    Rates,
    Scalar,
    Schedule,
    Table,
    Values,
    program_inputs,
    side_key,
)
from jaxregimes.runtime.lazy import lazy

numpyro = lazy("numpyro")
dist = lazy("numpyro.distributions")

_DREAM_MOVES = 4


class SparseState(NamedTuple):
    rows: Float[Array, "1+breaks size"]  # the first regime's levels, then each break's steps
    latent: Float[Array, "breaks size"]
    paths: Int8[Array, "1 capacity"]
    law: Transitions
    degrees: Any = None


@dataclass(frozen=True)
class SparseARMA(RegimeModel):
    """The program and the sweep of `SparseChangePointARMA`, which describes these options."""

    max_breaks: int
    p: int
    q: int
    shrinkage: str
    penalty: str | float
    prior: str | SparsePrior
    innovations: str
    regressors: tuple[str, ...]

    method = "smc"
    interacts = True
    schedule = Schedule(warmup=250, draws=1000, thin=10)
    target_acceptance = MappingProxyType({"dream": 0.25})
    own_intercept = True

    @property
    def exog_names(self) -> tuple[str, ...]:
        return self.regressors

    @property
    def equation(self) -> Equation:
        return Equation.joint(MeanEquation(self.p, self.q, term_names(self.exog_names)))

    @property
    def _error_law(self) -> ErrorLaw:
        return error_law(self.innovations, self._prior.degrees_mean)

    @property
    def _prior(self) -> SparsePrior:
        return choose_prior(self.prior, SparsePrior, SPARSE_PRESETS)

    def as_regimes(self, state: SparseState) -> Regimes:
        levels = jnp.cumsum(state.rows, axis=0)
        chain = (state.paths, state.law.log_initial[None], state.law.log_transition[None])
        return Regimes(levels[:, :-1], -jnp.log(levels[:, -1]), *chain, state.degrees)

    def hyperparameters(self, y: Values | None = None, exog: Table | None = None) -> SparseHyper:
        units = Covariates(self.exog_names).units(y, exog, self.p)
        return sparse_hyper(self._prior, self.equation.mean, self.penalty, y, exog, units)

    def program(
        self,
        y: Float[Array, " dates"] | None = None,
        n: int = 100,
        hyper: Hyper = None,
        exog: Float[Array, "dates columns"] | None = None,
    ) -> None:
        n, hyper = program_inputs(self, y, n, hyper, exog)
        prior = StepPrior(self.shrinkage, hyper)
        path = change_point_chain("state", hyper.stay, hyper.leave, self.max_breaks, n)
        terms = numpyro.sample("first_terms", prior.first().to_event(1))
        precision = numpyro.sample(
            "first_precision", dist.Gamma(hyper.precision_shape, hyper.precision_rate)
        )
        latent = prior.sample_latent((self.max_breaks, self.equation.mean.size + 1))
        levels = [jnp.append(terms, hyper.lower[-1] + 1 / precision)]
        for k in range(self.max_breaks):
            law = prior.shrinkage(latent[k], levels[-1]).to_event(1)
            levels.append(levels[-1] + numpyro.sample(f"step_{k + 1}", law))
        table = jnp.stack(levels)
        exog, degrees = Covariates(self.exog_names).program_rows(exog, n), self._error_law.program()
        self.equation.observe(y, table[:, :-1], table[:, -1], [path], hyper, exog, degrees)

    def sites(self, state: SparseState, n: int, hyper: SparseHyper) -> dict[str, Array]:
        prior = StepPrior(self.shrinkage, hyper)
        return {
            **self._error_law.sites(state.degrees),
            "state_stay": jnp.exp(jnp.diag(state.law.log_transition)[:-1]),
            "state_path": state.paths[0, :n],
            "first_terms": state.rows[0, :-1],
            "first_precision": 1 / (state.rows[0, -1] - hyper.lower[-1]),
            prior.latent_site: prior.latent_value(state.latent),
        } | {f"step_{k}": state.rows[k] for k in range(1, self.max_breaks + 1)}

    def draw_prior(self, key: PRNGKeyArray, data: Data, hyper: SparseHyper) -> SparseState:
        return self._draw(key, data, hyper, auxiliary=False)

    def draw_auxiliary(self, key: PRNGKeyArray, data: Data, hyper: SparseHyper) -> SparseState:
        return self._draw(key, data, hyper, auxiliary=True)

    def start(self, key: PRNGKeyArray, data: Data, hyper: SparseHyper) -> SparseState:
        """The no-break fit, with break dates from the prior and steps of zero."""
        free, variance, _ = self.equation.mean.fit_without_breaks(standardise(data, hyper))
        first = jnp.append(self.equation.mean.terms(free), hyper.lower[-1] + variance)
        state = self.draw_prior(key, data, hyper)
        return state._replace(rows=jnp.zeros_like(state.rows).at[0].set(first))

    def log_prior_ratio(self, state: SparseState, data: Data, hyper: SparseHyper) -> Scalar:
        steps = self._steps(state, data)
        real, auxiliary = _step_densities(StepPrior(self.shrinkage, hyper), steps)
        return jnp.where((steps.dates < data.n)[:, None], real - auxiliary, 0.0).sum()

    def sweep(
        self,
        key: PRNGKeyArray,
        state: SparseState,
        data: Data,
        hyper: SparseHyper,
        step_sizes: Rates,
    ) -> tuple[SparseState, Rates]:
        latent_key, uniform_key, law_key, path_key = jax.random.split(quick_key(key), 4)
        data = standardise(data, hyper)
        squares = self.equation.squares(self.as_regimes(state), data)
        degrees, data = self._error_law.update(side_key(key), state.degrees, squares, data)
        prior, land = StepPrior(self.shrinkage, hyper), self._landscape(data, hyper)
        breaks, size = state.latent.shape
        turns = 2 + breaks // 4
        fresh = prior.draw_latent(latent_key, (breaks + turns, size))
        for_turns, (for_latent, *for_unused) = uniform_blocks(
            uniform_key, (turns, 12 + 2 * size), (3, breaks, size)
        )

        def turn(carry: tuple[Steps, Score], noise: tuple[Array, Array]) -> tuple[tuple, tuple]:
            uniforms, new_latent = noise
            for_levels, for_structure = jnp.split(uniforms, [6])
            steps, score, jumped = move_structure(for_structure, new_latent, *carry, land)

            def level(carry: tuple[Steps, Score], uniforms: Array) -> tuple[tuple, Array]:
                steps, score, accepted = move_level(uniforms, *carry, land)
                return (steps, score), accepted

            last, shifted = lax.scan(level, (steps, score), for_levels.reshape(2, 3))
            return last, (jumped, shifted)

        steps = self._steps(state, data)
        noise = (for_turns, fresh[breaks:])
        (steps, _), (jumped, shifted) = lax.scan(turn, (steps, land.score(steps)), noise)

        used = (steps.dates < data.n)[:, None]
        both = jnp.stack([fresh[:breaks], steps.latent])
        new, old = prior.shrinkage(both, _starting_levels(steps)).log_prob(steps.rows[1:])
        accept = ~used | (jnp.log(for_latent) < _prior_power(data) * (new - old))
        latent = jnp.where(accept, fresh[:breaks], steps.latent)
        rows = _fill_steps(prior, steps.rows, latent, used[:, 0], jnp.stack(for_unused, 1), False)
        law = draw_change_points(law_key, steps.dates, data.n, hyper.stay, hyper.leave)
        path = _path(steps, data)[None].astype(jnp.int8)
        state = SparseState(rows, latent, path, law, degrees)

        # Entering a regime swaps its steps' real prior for the tempered one.
        real, auxiliary = _step_densities(prior, Steps(rows, steps.dates, latent))
        toll = (1 - _prior_power(data)) * (auxiliary - real).sum(axis=1)
        regimes = self.as_regimes(state)
        regimes = regimes._replace(
            log_transition=regimes.log_transition + jnp.diag(toll, k=1)[None]
        )
        paths, rates = self.equation.move_path(path_key, regimes, data)
        rates |= {"jumps": jumped.mean(dtype=float), "levels": shifted.mean(dtype=float)}
        return state._replace(paths=paths), rates

    def interact(
        self,
        key: PRNGKeyArray,
        state: SparseState,
        peers: SparseState,
        data: Data,
        hyper: SparseHyper,
        step_sizes: Rates,
    ) -> tuple[SparseState, Rates]:
        """DREAM on random blocks: mostly of the first regime, which all particles share.

        The unused steps are integrated out here; the sweep that must follow redraws them.
        """
        data = self.equation.with_scales(
            side_key(key), self.as_regimes(state), standardise(data, hyper)
        )
        land, steps = self._landscape(data, hyper), self._steps(state, data)
        used = jnp.append(True, steps.dates < data.n)
        flat_peers = peers.rows.reshape(len(peers.rows), -1)

        def attempt(carry: tuple[Steps, Array], noise: tuple[Array, ...]) -> tuple[tuple, Array]:
            (steps, height), (key, threshold, whole) = carry, noise
            eligible = jnp.repeat(
                used & (whole | (jnp.arange(len(used)) == 0)), state.rows.shape[1]
            )
            jump = dream_jump(key, flat_peers, eligible, step_sizes["dream"])
            proposal = steps._replace(rows=steps.rows + jump.reshape(steps.rows.shape))
            proposed = land.score(proposal).log_target
            accept = threshold < proposed - height
            return choose(accept, (proposal, proposed), carry), accept

        threshold_key, *move_keys = jax.random.split(quick_key(key), _DREAM_MOVES + 1)
        thresholds = jnp.log(open_uniform(threshold_key, (_DREAM_MOVES,)))
        noise = (jnp.stack(move_keys), thresholds, jnp.arange(_DREAM_MOVES) == 0)
        (steps, _), accepted = lax.scan(attempt, (steps, land.score(steps).log_target), noise)
        return state._replace(rows=steps.rows), {"dream": accepted.mean(dtype=float)}

    def describe(self, state: SparseState, data: Data, hyper: SparseHyper) -> Description:
        regimes, path, steps = self.as_regimes(state), state.paths[0], self._steps(state, data)
        named = self.equation.mean.report(regimes.terms, hyper.location, hyper.scale, hyper.exog)
        long_run_mean = named.pop("long_run_mean")[path]
        named["variance"] = hyper.scale**2 * regimes.variances
        pattern = changed(steps, StepPrior(self.shrinkage, hyper).limits, data.n)
        heads = jnp.concatenate([jnp.ones_like(pattern[:1]), pattern])
        labels = lax.cummax(heads * jnp.arange(len(heads), dtype=jnp.int8)[:, None], axis=0)
        groups = OrderedDict(
            (name, Group(labels[path, j], heads[:, j], OrderedDict({name: values}), rows=path))
            for j, (name, values) in enumerate(named.items())
        )
        scalars = OrderedDict(total_breaks=pattern.any(axis=1).sum())
        description = Description(groups, scalars, OrderedDict(long_run_mean=long_run_mean))
        if constants := OrderedDict(self._error_law.report(state.degrees)):
            description.groups[CONSTANT] = constant_group(data, constants)
        return description

    def _steps(self, state: SparseState, data: Data) -> Steps:
        return Steps(state.rows, break_dates(state.paths[0], data.n, self.max_breaks), state.latent)

    def _draw(
        self, key: PRNGKeyArray, data: Data, hyper: SparseHyper, auxiliary: bool
    ) -> SparseState:
        uniform_key, law_key, variance_key, latent_key = jax.random.split(quick_key(key), 4)
        prior = StepPrior(self.shrinkage, hyper)
        breaks, size = self.max_breaks, self.equation.mean.size + 1
        for_path, for_first, for_steps = uniform_blocks(
            uniform_key, (data.capacity,), (2, size), (breaks, 2, size)
        )
        law = draw_change_points(law_key, jnp.zeros(breaks, int), 0, hyper.stay, hyper.leave)
        path = simulate_path(for_path, *law)
        variance = hyper.precision_rate / jnp.exp(log_gamma(variance_key, hyper.precision_shape))
        first = jnp.append(
            prior.first().from_uniforms(*for_first[:, :-1]), hyper.lower[-1] + variance
        )
        latent = prior.draw_latent(latent_key, (breaks, size))
        rows = jnp.zeros((breaks + 1, size)).at[0].set(first)
        used = auxiliary & (break_dates(path, data.n, breaks) < data.n)
        rows = _fill_steps(prior, rows, latent, used, for_steps, auxiliary)
        degrees = self._error_law.draw_prior(side_key(key))
        return SparseState(rows, latent, path[None].astype(jnp.int8), law, degrees)

    def _landscape(self, data: Data, hyper: SparseHyper) -> Landscape:
        """The tempered posterior with the stay probabilities and unused steps integrated out."""
        prior, power = StepPrior(self.shrinkage, hyper), _prior_power(data)
        regressors, powers = self.equation.mean.regressors(data), data.powers

        @jax.jit  # traced once for all the moves
        def score(steps: Steps) -> Score:
            levels = jnp.cumsum(steps.rows, axis=0)
            fit, sums = running_scores(
                levels, _path(steps, data), data.y, regressors, powers, data.n, data.scales
            )
            real, auxiliary = _step_densities(prior, steps)
            tempered = jnp.where(real > -jnp.inf, power * real + (1 - power) * auxiliary, -jnp.inf)
            excess = steps.rows[0, -1] - hyper.lower[-1]
            log_prior = (
                jnp.where((steps.dates < data.n)[:, None], tempered, 0.0).sum()
                + prior.first().log_prob(steps.rows[0, :-1]).sum()
                - (hyper.precision_shape + 1) * jnp.log(excess)
                - hyper.precision_rate / excess
                + log_date_prior(steps.dates, data.n, hyper.stay, hyper.leave)
            )
            return Score(fit + log_prior, sums)

        spike = prior.spike_scale / (1.0 if self.shrinkage == "2mu" else jnp.sqrt(power + 0.01))
        return Landscape(score, data.n, prior.limits, spike, hyper.slabs, power * hyper.penalty)


def _prior_power(data: Data) -> Scalar:
    """The auxiliary prior is tempered away with the first sample, and plays no part in updates."""
    return jnp.where(data.settled == 0, data.temperature, 1.0)


def _path(steps: Steps, data: Data) -> Array:
    dates = jnp.where(steps.dates < data.n, steps.dates, data.capacity)
    return (jnp.arange(data.capacity, dtype=jnp.int32)[None, :] >= dates[:, None]).sum(
        0, dtype=jnp.int32
    )


def _starting_levels(steps: Steps) -> Float[Array, "breaks size"]:
    return jnp.cumsum(steps.rows[:-1], axis=0)


def _step_densities(prior: StepPrior, steps: Steps) -> tuple[Array, Array]:
    """Each step's log density under the shrinkage prior and under the auxiliary one."""
    levels, values = _starting_levels(steps), steps.rows[1:]
    real, auxiliary = prior.shrinkage(steps.latent, levels), prior.auxiliary(levels)
    return real.log_prob(values), auxiliary.log_prob(values)


def _fill_steps(
    prior: StepPrior, rows: Array, latent: Array, used: Array, uniforms: Array, auxiliary: bool
) -> Array:
    """Draw the unused steps from the prior. Keep the used ones, or draw them as auxiliary."""

    def step(level: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
        kept, latent, used, uniforms = row
        if auxiliary:
            kept = prior.auxiliary(level).from_uniforms(*uniforms)
        value = jnp.where(used, kept, prior.shrinkage(latent, level).from_uniforms(*uniforms))
        return level + value, value

    return rows.at[1:].set(lax.scan(step, rows[0], (rows[1:], latent, used, uniforms))[1])
