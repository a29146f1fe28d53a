"""Adaptive tempering of one population of particles (Del Moral, Doucet and Jasra 2006).

Each stage raises the temperature as far as the weights allow, resamples, and sweeps until the
copies have gone their own ways. All is pure. On an accelerator a call's stages are one program, so
the particles stay there. On a CPU the same loops run in Python, which copies nothing, and lets
every size of population share the compiled sweep of MCMC.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxregimes.errors import SamplingError
from jaxregimes.inference import particles
from jaxregimes.protocol import Data, Hyper, Rates, Sampled, State
from jaxregimes.runtime.compiled import Seed, compiled_sweep, nth_seed
from jaxregimes.runtime.control_flow import namespace, repeat_while, when
from jaxregimes.runtime.placement import current, take
from jaxregimes.runtime.progress import Advance, silent

SWEEPS_PER_CHECK = 2
_TEMPERING_ESS = 0.6  # as a share of the particles
_LONG_SAMPLE = 600  # beyond this many observations, updates get fewer sweeps in proportion
_MAX_STAGES = 2000
_STAGES_A_CALL = 8  # on an accelerator. Progress and Ctrl-C wait for the end of a call.


class Effort(NamedTuple):
    """Sweep until no monitored quantity correlates more than this with its start, or give up."""

    correlation: float
    max_sweeps: int
    least_sweeps: int = SWEEPS_PER_CHECK


ON_THE_WAY, AT_THE_END = Effort(0.4, 16), Effort(0.15, 60)
LEAPING = Effort(0.15, 40, 12)  # a population that is all in one mode has nothing to correlate
WEIGHTED = Effort(1.0, 0)  # neither resampled nor swept


class Population(NamedTuple):
    """Weighted particles. It makes `thoroughness` times the sweeps that seem to be needed."""

    states: State
    step_sizes: Rates
    log_weights: Float[np.ndarray, " size"]  # kept at a mean weight of one
    first_seed: Seed
    seeds_used: Any = 0
    log_evidence: Any = 0.0
    sweeps: Any = 0
    thoroughness: Any = 1

    @property
    def size(self) -> int:
        return len(self.log_weights)

    @property
    def seed(self) -> Seed:
        """For one random step, whose result must come from `after_step`."""
        return nth_seed(self.first_seed, self.seeds_used)

    def after_step(self, **changes: Any) -> "Population":
        return self._replace(seeds_used=self.seeds_used + 1, **changes)

    def reweighted(self, gains: Float[np.ndarray, " size"]) -> "Population":
        xp, logs = namespace(gains), self.log_weights + gains
        increment = logs.max() + xp.log(xp.exp(logs - logs.max()).mean())
        return self._replace(
            log_weights=logs - increment, log_evidence=self.log_evidence + increment
        )

    def resampled(self) -> "Population":
        ancestors = particles.resample(None, self.seed, self.log_weights)
        equal = namespace(ancestors).zeros_like(self.log_weights)
        return self.after_step(states=take(self.states, ancestors), log_weights=equal)


def anneal(
    model: Sampled,
    population: Population,
    data: Data,
    hyper: Hyper,
    effort: Effort,
    advance: Advance = silent,
) -> tuple[Population, Rates]:
    """Bring a population from `data.temperature` to one, and there move it with this effort.

    Below a temperature of one, the weights must start equal. The acceptance rates that it gives are
    of the last sweep.
    """
    run, stages = (_stages_on_device, _STAGES_A_CALL) if current().wide else (_stages, 1)
    for _ in range(_MAX_STAGES // stages):
        # A device may add up in single precision.
        known, fresh = population.log_evidence, population._replace(log_evidence=0.0)
        population, reached, rates = run(model, fresh, data, hyper, effort, stages)
        population = population._replace(log_evidence=known + population.log_evidence)
        if np.isnan(reached):
            break
        advance(reached**0.25 - data.temperature**0.25)  # most stages come at low temperatures
        if reached == 1:
            return population, rates
        data = data.at(reached)
    raise SamplingError(
        "The particles could not get from the prior to the data. The prior may not suit the "
        'data\'s scale: try prior="auto".'
    )


def _stages(
    model: Sampled, population: Population, data: Data, hyper: Hyper, last: Effort, stages: Any
) -> tuple[Population, Any, Rates]:
    """Up to this many. The temperature that they reach is NaN if no particle could bear a rise."""
    xp = namespace(population)

    def heat(carry: tuple[Population, Any]) -> tuple[Population, Any]:
        population, before = carry
        at = data._replace(temperature=before, guides=None)
        heights = particles.tempered_heights(model, population.states, at, hyper)
        rise = particles.next_rise(None, heights, 1 - before, _TEMPERING_ESS)
        after = xp.where(rise >= 1 - before, 1.0, xp.where(rise > 0, before + rise, xp.nan))
        with np.errstate(invalid="ignore"):
            return population.reweighted(rise * heights), after

    def stage(carry: tuple[Population, Any, Any]) -> tuple[tuple, Rates]:
        population, temperature, left = carry
        population, temperature = when(temperature < 1, heat, (population, temperature))
        usual = _either(temperature < 1, ON_THE_WAY, WEIGHTED)
        effort = _either(temperature == 1, last, usual)
        at = data._replace(temperature=temperature)
        population, rates = _rejuvenate(model, population, at, hyper, effort)
        return (population, temperature, xp.where(temperature < 1, left - 1, 0)), rates

    first = (population, data.temperature, stages)
    (population, reached, _), rates = repeat_while(lambda carry: carry[2] > 0, stage, first)
    return population, reached, rates


_stages_on_device = compiled_sweep(_stages)


def _either(condition: Any, first: Effort, second: Effort) -> Effort:
    return Effort(*map(partial(namespace(condition).where, condition), first, second))


def _rejuvenate(
    model: Sampled, population: Population, data: Data, hyper: Hyper, effort: Effort
) -> tuple[Population, Rates]:
    xp, rounds = namespace(population), effort.max_sweeps // SWEEPS_PER_CHECK
    fewer = xp.minimum(rounds, xp.maximum(1, rounds * _LONG_SAMPLE // data.n))
    rounds = xp.where((data.settled > 0) | (data.temperature == 1), fewer, rounds)
    population = when(rounds > 0, Population.resampled, population)

    def monitor(states: State) -> Any:
        return particles.monitor(model, states, data._replace(guides=None), hyper)

    start = monitor(population.states)

    def sweep_and_check(carry: tuple[Population, Any]) -> tuple[tuple, Rates]:
        now, done = carry
        sweeps = now.thoroughness * xp.where(done == 0, effort.least_sweeps, SWEEPS_PER_CHECK)
        given = (now.seed, now.states, data, hyper, now.step_sizes, sweeps)
        states, step_sizes, rates = particles.move(model, *given)
        moved = now.after_step(states=states, step_sizes=step_sizes, sweeps=now.sweeps + sweeps)
        forgotten = _largest_correlation(start, monitor(states)) < effort.correlation
        return (moved, xp.where(forgotten, rounds, done + 1)), rates

    (population, _), rates = repeat_while(
        lambda carry: carry[1] < rounds, sweep_and_check, (population, 0 * rounds)
    )
    return population, rates


def _largest_correlation(start: Float[Array, "size kinds"], now: Float[Array, "size kinds"]) -> Any:
    """Of ranks, over the columns in which more than a few particles differ from the rest."""
    xp = namespace(now)

    def centred_ranks(column: Array) -> Array:
        ordered = xp.sort(column)
        twice = xp.searchsorted(ordered, column, "left") + xp.searchsorted(ordered, column, "right")
        return twice / (2 * len(column)) - 0.5

    before, after = (xp.apply_along_axis(centred_ranks, 0, values) for values in (start, now))
    spreads = before.std(axis=0), after.std(axis=0)
    varied = xp.minimum(*spreads) > 0.1
    scale = xp.where(varied, spreads[0] * spreads[1], xp.inf)
    return ((before * after).mean(axis=0) / scale).max()
