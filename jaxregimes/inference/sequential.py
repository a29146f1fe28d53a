"""One group of particles under the Time-and-Tempered sampler (Dufays and Rombouts 2015).

Where the paper starts again from the prior when an observation collapses the weights, we temper in
that observation alone. Every function gives a new group, and leaves the old one as it was.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxregimes.errors import SamplingError
from jaxregimes.inference import beliefs, mcmc, particles
from jaxregimes.inference.annealing import (
    LEAPING,
    ON_THE_WAY,
    SWEEPS_PER_CHECK,
    WEIGHTED,
    Effort,
    Population,
    anneal,
)
from jaxregimes.inference.modes.search import Search
from jaxregimes.inference.posterior import state_template
from jaxregimes.inference.sweeps import Chain, initial_step_sizes, start
from jaxregimes.protocol import Belief, Data, Hyper, Rates, Sampled, Schedule, State
from jaxregimes.runtime.compiled import make_seeds
from jaxregimes.runtime.lockstep import side_by_side
from jaxregimes.runtime.placement import stop_if_abandoned, take
from jaxregimes.runtime.progress import Advance, silent

_RESAMPLING_ESS = 0.6  # each share is of the group's size
_COLLAPSED_ESS = 0.25
_HOPELESS_ESS = 0.05
_GROWTH = 1.01
_AFTER_SURPRISE = (1, 8)  # dates, by which it is clearer whether the shock has lasted
_FEWEST_EXPLORING = 64  # particles; a smaller group would spend more on a search than on itself
_MOST_SAVED_ROUNDS = 2


class ParticleGroup(NamedTuple):
    """A population, its target, and what decides when it is next swept.

    With a `filter`, its particles take in observations as `beliefs`, and their states are whole
    only while it has none.
    """

    model: Sampled
    hyper: Hyper
    data: Data
    population: Population
    filter: Any = None
    beliefs: Belief = None
    rates: Rates | None = None  # of acceptance, in its last sweep
    swept_at: int = 0
    copied: bool = False  # by resampling, since then
    surprised_at: int = 0  # the last observation that was more than the particles could take
    unmet: int = 0  # scouts, in its last search
    leapt: bool = False  # after any search


def group_of(
    model: Sampled,
    data: Data,
    hyper: Hyper,
    states: State,
    step_sizes: Rates,
    entropy: Sequence[int],
    thoroughness: int = 1,
) -> ParticleGroup:
    """Of equally weighted draws from the target of `data`."""
    weights, seed = np.zeros(len(jax.tree.leaves(states)[0])), make_seeds(*entropy, 1, count=1)[0]
    population = Population(states, step_sizes, weights, seed, thoroughness=thoroughness)
    return ParticleGroup(model, hyper, data, population)


def group_from_prior(
    model: Sampled,
    data: Data,
    hyper: Hyper,
    size: int,
    entropy: Sequence[int],
    effort: Effort,
    advance: Advance = silent,
    thoroughness: int = 1,
) -> ParticleGroup:
    """Tempered to the posterior given all of `data`, and there moved with this effort."""
    cold, seeds = data.at(0), make_seeds(*entropy, 0, count=size)
    states = particles.draw_start(model, seeds, cold._replace(guides=None), hyper)
    group = group_of(model, cold, hyper, states, initial_step_sizes(model), entropy, thoroughness)
    return _anneal(group, effort, advance)


def group_from_chain(
    model: Sampled, data: Data, hyper: Hyper, size: int, entropy: Sequence[int], schedule: Schedule
) -> ParticleGroup:
    """One chain's draws. They have no evidence for `data`."""
    start_seed, run_seed = make_seeds(*entropy, 0, count=2)
    chain = Chain(start(model, start_seed, data, hyper), initial_step_sizes(model))
    chain, states, _ = mcmc.run_chain(
        model, run_seed, chain, data, hyper, schedule._replace(draws=size)
    )
    group = group_of(model, data, hyper, states, chain.step_sizes, entropy)
    return group._replace(swept_at=int(data.n))


def absorb(group: ParticleGroup, data: Data) -> ParticleGroup:
    """Take in the last observation of `data`, which is one longer than what has been seen.

    A sweep costs more the longer the sample, while one more observation teaches less. So the
    particles are resampled whenever they need it, but swept only once the sample has grown by
    a set share, or if an observation is more than they can take.
    """
    stop_if_abandoned()
    due = int(group.data.n) >= _GROWTH * group.swept_at
    if _effective_share(group) < _RESAMPLING_ESS or (due and group.copied):
        group = rejuvenate(group, ON_THE_WAY) if due else _resample(group)
    if data.capacity != group.data.capacity:
        template = state_template(group.model, data, group.hyper)
        states = widen(group.population.states, template)
        group = group._replace(population=group.population._replace(states=states))
    group = group._replace(data=data._replace(n=group.data.n))
    group = (_filter_in(group, data) or _extend(_complete(group), data, due))._replace(data=data)
    if group.surprised_at and int(data.n) - group.surprised_at in _AFTER_SURPRISE:
        return explore(group)
    return group


def can_explore(model: Sampled, size: int) -> bool:
    return model.searches and model.leaps and size >= _FEWEST_EXPLORING


def explore(group: ParticleGroup) -> ParticleGroup:
    """Search for modes, and leap if the particles might not reach them all by their sweeps."""
    model, data = group.model, group.data
    if not can_explore(model, group.population.size):
        return group
    group = _complete(_resample(group))
    states, seed = take(group.population.states, None), group.population.seed
    search = Search(model, data, group.hyper, (*map(int, seed), 0))
    if not (search.glance() or search.unmet(states, effort=0)):
        return group
    group = rejuvenate(group._replace(data=search.guide_by(states)), LEAPING)
    unmet = search.unmet(take(group.population.states, None))
    return group._replace(data=data, leapt=True, unmet=unmet)


def rejuvenate(group: ParticleGroup, effort: Effort) -> ParticleGroup:
    """Resample, then sweep until the copies have gone their own ways."""
    if group.beliefs is not None:
        group = _complete(_resample(group))
    if group.filter is not None and group.swept_at:
        # A filter makes sweeps rarer, and those saved go to the parameters, which none watches.
        saved = int((int(group.data.n) / group.swept_at - 1) / (_GROWTH - 1))
        if sweeps := SWEEPS_PER_CHECK * min(saved, _MOST_SAVED_ROUNDS):
            group = _anneal(group, Effort(1.0, SWEEPS_PER_CHECK, sweeps))
    return _anneal(group, effort)


def settle(groups: Sequence[ParticleGroup], effort: Effort) -> list[ParticleGroup]:
    """Rejuvenate each group, and then sweep them all as often as the slowest.

    A group that holds little of a slow mode decorrelates soonest. Left to stop there, it would
    never make up its share.
    """

    ends = side_by_side(lambda group: rejuvenate(group, effort), groups)
    made = [
        end.population.sweeps - group.population.sweeps
        for end, group in zip(ends, groups, strict=True)
    ]

    def catch_up(number: int) -> ParticleGroup:
        group = ends[number]
        short = int(max(made) - made[number]) // group.population.thoroughness
        return _anneal(group, Effort(1.0, SWEEPS_PER_CHECK, short)) if short else group

    return side_by_side(catch_up, range(len(ends)))


def believing(group: ParticleGroup) -> ParticleGroup:
    """With beliefs, if it has a filter."""
    if group.filter is None or group.beliefs is not None:
        return group
    given = (group.population.states, group.data, group.hyper)
    return group._replace(beliefs=beliefs.begin(group.filter, *given))


def snapshot(group: ParticleGroup) -> list[np.ndarray]:
    """Everything that the group's future depends on, beside its data and entropy."""
    states, step_sizes, log_weights, _, seeds_used, log_evidence, *_ = group.population
    dates = np.array([group.swept_at, group.surprised_at])
    saved = [states, step_sizes, log_weights, log_evidence, seeds_used, dates, group.copied]
    return [np.asarray(leaf) for leaf in jax.tree.leaves([saved, group.beliefs])]


def from_snapshot(
    model: Sampled,
    data: Data,
    hyper: Hyper,
    entropy: Sequence[int],
    filter: Any,
    leaves: list[np.ndarray],
) -> ParticleGroup:
    template = state_template(model, data, hyper)
    structure: Any = jax.tree.structure([template, initial_step_sizes(model), *range(5)])
    saved, believed = leaves[: structure.num_leaves], leaves[structure.num_leaves :]
    states, step_sizes, log_weights, log_evidence, seeds_used, dates, copied = structure.unflatten(
        [leaf[()] for leaf in saved]
    )
    group = group_of(model, data, hyper, widen(states, template), step_sizes, entropy)
    swept_at, surprised_at = np.append(dates, 0)[:2]  # older checkpoints have only the first
    group = group._replace(
        population=group.population._replace(
            log_weights=log_weights, log_evidence=log_evidence, seeds_used=seeds_used
        ),
        filter=filter,
        swept_at=swept_at,
        copied=copied,
        surprised_at=surprised_at,
    )
    if not believed:
        return group
    blank = beliefs.begin.ahead(filter, group.population.states, data, hyper)
    if [leaf.shape for leaf in jax.tree.leaves(blank)] != [leaf.shape for leaf in believed]:
        return believing(group)  # an earlier release's were of an exact filter, so nothing is lost
    return group._replace(beliefs=jax.tree.unflatten(jax.tree.structure(blank), believed))


def widen(states: State, template: State) -> State:
    """Stacked states, with their per-date arrays padded out to those of the template."""

    def pad(leaf: np.ndarray, wanted: jax.ShapeDtypeStruct) -> np.ndarray:
        shape = leaf.shape[: leaf.ndim - wanted.ndim] + wanted.shape
        widths = [(0, new - old) for old, new in zip(leaf.shape, shape, strict=True)]
        return np.pad(leaf, widths).astype(wanted.dtype, copy=False)

    return jax.tree.map(pad, states, template)


def _anneal(group: ParticleGroup, effort: Effort, advance: Advance = silent) -> ParticleGroup:
    given = (group.population, group.data, group.hyper, effort, advance)
    population, rates = anneal(group.model, *given)
    group = group._replace(population=population, data=group.data.at(1))
    if effort is WEIGHTED:
        return group
    return group._replace(rates=rates, swept_at=int(group.data.n), copied=False)


def _filter_in(group: ParticleGroup, data: Data) -> ParticleGroup | None:
    """None if there are no beliefs that can take the last observation."""
    if (group := believing(group)).beliefs is None:
        return None
    later, gains = beliefs.absorb(group.filter, group.beliefs, data, group.hyper)
    if np.isnan(gains).any() or _effective_share(group, gains) < _HOPELESS_ESS:
        return None
    return group._replace(beliefs=later, population=group.population.reweighted(gains))


def _extend(group: ParticleGroup, data: Data, due: bool) -> ParticleGroup:
    """By the model's own proposal for the last date, or by tempering that date in."""

    def extended(now: Population, data: Data) -> tuple[Population, np.ndarray]:
        states, gains = particles.extend(group.model, now.seed, now.states, data, group.hyper)
        return now.after_step(states=states), gains

    whole = data._replace(settled=group.data.n)
    population, gains = extended(group.population, whole)
    if not np.isfinite(gains).any():
        raise SamplingError(
            f"Observation {int(data.n) + group.model.lags} is impossible under every draw. "
            "Check its value and its units."
        )
    if (share := _effective_share(group, gains)) < _HOPELESS_ESS:
        group = group._replace(surprised_at=int(data.n))
    if share >= (_COLLAPSED_ESS if due else _HOPELESS_ESS):
        return group._replace(population=population.reweighted(gains))
    group = rejuvenate(group._replace(population=group.population.after_step()), ON_THE_WAY)
    population, _ = extended(group.population, whole.at(0))
    return _anneal(group._replace(population=population, data=whole.at(0)), WEIGHTED)


def _resample(group: ParticleGroup) -> ParticleGroup:
    both = group.population._replace(states=(group.population.states, group.beliefs)).resampled()
    states, believed = both.states
    return group._replace(population=both._replace(states=states), beliefs=believed, copied=True)


def _complete(group: ParticleGroup) -> ParticleGroup:
    if group.beliefs is None:
        return group
    now = group.population
    given = (now.seed, now.states, group.beliefs, group.data, group.hyper)
    states = beliefs.complete(group.filter, *given)
    return group._replace(population=now.after_step(states=states), beliefs=None)


def _effective_share(group: ParticleGroup, gains: Any = 0.0) -> float:
    return particles.effective_share(group.population.log_weights + gains)
