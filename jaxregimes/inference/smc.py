"""Particle fits and updates.

Particles run in groups that never interact, so the spread between groups gives honest standard
errors (Durham and Geweke 2012), and the groups share out the cores, or fill a device together.
"""

import dataclasses

import jax
import numpy as np

from jaxregimes.inference.annealing import AT_THE_END, LEAPING, ON_THE_WAY, WEIGHTED
from jaxregimes.inference.beliefs import filter_for
from jaxregimes.inference.evidence import GROUPS, better_evidence, pool_evidence
from jaxregimes.inference.gaps import GapState
from jaxregimes.inference.mcmc import Job
from jaxregimes.inference.modes import weighing
from jaxregimes.inference.modes.search import Search
from jaxregimes.inference.posterior import Posterior, state_template
from jaxregimes.inference.run_length import Judge
from jaxregimes.inference.sequential import (
    ParticleGroup,
    absorb,
    group_from_prior,
    group_of,
    settle,
    widen,
)
from jaxregimes.inference.sweeps import initial_step_sizes
from jaxregimes.protocol import Data, Rates, Sampled, State
from jaxregimes.runtime.compiled import make_seeds
from jaxregimes.runtime.lockstep import side_by_side
from jaxregimes.runtime.placement import stack, take
from jaxregimes.runtime.progress import Advance, silent

BUDGET = 4  # by default, how many times its first work a last run may take
_COVERED = 0.5  # the largest standard error of the proposal's own log evidence
_CLOSE = 1 / 16  # the least effective share of the proposals, if no leaps are to follow
_PILOTS, _PILOT_SHARE = 2, 8  # groups, which hold one in this many of the particles between them
_FEWEST_PARTICLES = 100  # fewer cannot converge, and so need no search
_FEWEST_LEAPING = 1000  # a fixed run of fewer is not worth compiling leaps for
_FEW_DATES = 30  # an update of no more is not worth beginning a filter for
_RUN_SETTINGS = (
    "warmup",
    "draws",
    "thin",
    "budget",
    "lengthened",
    "first_thin",
    "first_particles",
    "moves",
    "unmet_scouts",
)


def run_smc(
    model: Sampled,
    job: Job,
    groups: int,
    count: int,
    budget: int | None,
    judge: Judge,
    advance: Advance = silent,
) -> Posterior:
    """About `count` particles in all, after a search for modes. `advance` gets one unit per group.

    It starts again, with twice the work each time, until the groups agree or the budget ends. The
    sweeps double first and then the particles, in turn. For a model that leaps and has not yet,
    the first doubling goes to leaps instead.
    """
    data, hyper, seed, _ = job
    search, budget = Search(model, data, hyper, (seed, int(data.n), 8)), budget or BUDGET
    # Particles make too few sweeps to wait for one another as chains can.
    if model.searches and count >= _FEWEST_PARTICLES:
        search.explore(leaps=budget != 1 or count >= _FEWEST_LEAPING, patient=False)
    guided = search.data
    if model.searches and model.leaps and not search.leaps and count >= _FEWEST_LEAPING:
        guided = _guided_by_pilots(search, seed, count)
    factor, doublings, first = 1, 0, groups * group_size(count, groups)
    while True:
        size, thoroughness = group_size(first << doublings // 2, groups), 1 << (doublings + 1) // 2
        posterior = _run_groups(search, guided, seed, groups, size, thoroughness, advance)
        if budget != 1:
            posterior.settings.update(budget=budget, first_particles=first, lengthened=factor)
        search.check(posterior)
        if 2 * factor > budget or not judge(model, posterior, data):
            return posterior
        factor, doublings = 2 * factor, doublings + (search.leaps or not model.leaps)
        if model.leaps:
            search.renew(posterior.states)
            guided = search.data
        advance(-groups)


def _guided_by_pilots(search: Search, seed: int, count: int) -> Data:
    """With guides from the scouts and from a few tempered particles, which may find what the scouts
    did not. With none, if a trial shows that their proposal is far from the posterior."""
    model, data, hyper = search.model, search.data, search.hyper
    size, entropy = group_size(count // _PILOT_SHARE, _PILOTS), (seed, int(data.n), 14)

    def pilot(number: int) -> State:
        group = group_from_prior(model, data, hyper, size, (*entropy, number), ON_THE_WAY)
        return group.population.states

    guided = search.guided(stack(side_by_side(pilot, range(_PILOTS))))
    trial = weighing.offer(model, make_seeds(*entropy, _PILOTS, count=1)[0], 1, guided, hyper)
    return guided if weighing.effective_share([trial]) >= _CLOSE else data


def _run_groups(
    search: Search,
    guided: Data,
    seed: int,
    groups: int,
    size: int,
    thoroughness: int,
    advance: Advance,
) -> Posterior:
    """If `guided` has guides, particles start from their proposal if it covers the posterior well
    enough. That takes a fraction of the time of tempering, and gives a more precise evidence.

    Tempering from the prior can miss a mode that gains its weight only near a temperature of one.
    Leaps then bring the particles there, but the evidence is too low, and is mended by a bridge.
    """
    model, data, hyper = search.model, search.data, search.hyper
    entropies = [(seed, int(data.n), 2, group) for group in range(groups)]
    seeds = make_seeds(seed, int(data.n), 9, count=2 * groups).reshape(groups, 2, 2)
    offers, covered = [], False
    if guided.guides is not None:
        offers = side_by_side(
            lambda own: weighing.offer(model, own[0], size, guided, hyper), list(seeds)
        )
        error = pool_evidence(np.array([offer.log_evidence for offer in offers]))[1]
        covered = error < _COVERED if search.leaps else weighing.effective_share(offers) >= _CLOSE

    def one(group: int) -> ParticleGroup:
        if not covered:
            given = (size, entropies[group], WEIGHTED, advance, thoroughness)
            return group_from_prior(model, data, hyper, *given)
        advance(1)
        drawn = (offers[group].states, initial_step_sizes(model), entropies[group], thoroughness)
        return group_of(model, data, hyper, *drawn)

    ends = settle(side_by_side(one, range(groups)), LEAPING if search.leaps else AT_THE_END)
    posterior = _gather(ends, {"seed": seed}, 0.0)
    if not search.leaps and not covered:
        return posterior

    def bridge(group: int) -> float:
        drawn = weighing.weigh(model, seeds[group, 1], ends[group].population.states, guided, hyper)
        return weighing.bridge(offers[group].log_weights, drawn)

    bridged = np.array(side_by_side(bridge, range(groups)))
    posterior.settings.update({"moves": "leaps"} if search.leaps else {})
    evidence = bridged if covered else better_evidence(posterior.log_evidence, bridged)
    return dataclasses.replace(posterior, log_evidence=evidence)


def update_posterior(
    model: Sampled,
    posterior: Posterior,
    seen: int,
    data: Data,
    seed: int,
    advance: Advance = silent,
) -> Posterior:
    """Carry draws given the first `seen` observations of `data` forward to all of it.

    MCMC draws serve as particles too. `advance` gets one unit in all.
    """
    grouped, step_sizes = _as_groups(model, posterior, data)
    groups = len(jax.tree.leaves(grouped)[0])
    earlier = data.first(seen)
    own = filter_for(model, int(data.n)) if data.n - seen > _FEW_DATES else None

    def one(number: int) -> ParticleGroup:
        (states, sizes), entropy = (
            take((grouped, step_sizes), number),
            (seed, int(data.n), 3, number),
        )
        group = group_of(model, earlier, posterior.hyper, states, sizes, entropy)
        group = group._replace(filter=own, surprised_at=posterior.settings.get("surprised_at", 0))
        for n in range(seen + 1, int(data.n) + 1):
            group = absorb(group, data.first(n))
            advance(1 / groups / (int(data.n) - seen + 1))
        return group

    known = posterior.log_evidence
    ends = settle(side_by_side(one, range(groups)), AT_THE_END)
    advance(1 / (int(data.n) - seen + 1))
    # Leaps bring the particles to a mode whose weight the running total has missed.
    leapt = any(end.leapt for end in ends)
    usable = known if known is not None and len(known) == groups and not leapt else None
    updated = _gather(ends, posterior.settings | {"seed": seed}, usable)
    if model.searches and (surprise := max(end.surprised_at for end in ends)):
        updated.settings["surprised_at"] = surprise
    if unmet := sum(end.unmet for end in ends):
        updated.settings["unmet_scouts"] = unmet
    return updated


def group_size(count: int, groups: int) -> int:
    """Even, as in the checkpoints and batches of every release."""
    return 2 * -(-count // (2 * groups))


def _as_groups(model: Sampled, posterior: Posterior, data: Data) -> tuple[State, Rates]:
    """The draws, widened to the data's capacity. MCMC chains are cut up to give enough groups."""
    chains, draws = posterior.shape
    pieces = 1 if posterior.settings["method"] == "smc" else min(-(-GROUPS // chains), draws // 2)
    size = draws // (2 * pieces) * 2

    def regroup(leaf: np.ndarray) -> np.ndarray:
        return leaf[:, draws - pieces * size :].reshape(chains * pieces, size, *leaf.shape[2:])

    states = jax.tree.map(regroup, posterior.states)
    template = state_template(model, data, posterior.hyper)
    if isinstance(template, GapState) and not isinstance(states, GapState):  # the first gap is new
        states = GapState(states, np.zeros((chains * pieces, size, 0)))  # type: ignore[arg-type]
    states = widen(states, template)
    return states, jax.tree.map(lambda sizes: np.repeat(sizes, pieces), posterior.step_sizes)


def _gather(
    ends: list[ParticleGroup], settings: dict, earlier: np.ndarray | float | None
) -> Posterior:
    whole, rates = stack([(end.population, end.rates) for end in ends])
    groups, size = whole.log_weights.shape
    statistics = {f"{move}_acceptance": rate for move, rate in rates.items()}
    statistics["sweeps"] = whole.sweeps
    kept = {key: value for key, value in settings.items() if key not in _RUN_SETTINGS}
    return Posterior(
        whole.states,
        ends[0].hyper,
        whole.step_sizes,
        {name: np.repeat(values[:, None], size, 1) for name, values in statistics.items()},
        kept | {"method": "smc", "chains": groups, "particles": groups * size},
        None if earlier is None else earlier + whole.log_evidence,
        ends[0].data.capacity,
    )
