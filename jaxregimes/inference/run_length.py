"""An MCMC run from its search for modes to its last doubling.

If the search finds several modes, the chains leap between them from their first sweep. Chains that
are merely slow go on for twice as long. If they disagree, the run starts again from where they are:
with leaps if the model has them, and otherwise, once a doubling has shown that they are stuck, with
parallel tempering.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from jaxregimes.inference import mcmc, tempering
from jaxregimes.inference.modes.search import Search
from jaxregimes.inference.posterior import Posterior
from jaxregimes.protocol import Data, Sampled, Schedule
from jaxregimes.runtime.lockstep import side_by_side
from jaxregimes.runtime.progress import Advance

_LARGEST_BUDGET = 16
_BUDGET_DATES = 16_000
_FEWEST_DRAWS = 50  # a run of fewer cannot converge, and so needs no search
_FEWEST_SWEEPS = 4000  # a fixed run of fewer is not worth compiling leaps for


class Shortfall(NamedTuple):
    """How a run misses its target."""

    disagree: bool  # by more than slow chains would at this length
    stuck: bool  # and each chain has settled on its own answer, which tempering could mend


# None for a run that needs no more.
Judge = Callable[[Sampled, Posterior, Data], Shortfall | None]


class _Step(NamedTuple):
    """Runs that take the same step can take it together."""

    moves: str  # "sweeps", "leaps" or "tempering"
    old_thin: int
    thin: int
    afresh: bool


@dataclass
class _Run:
    job: mcmc.Job
    posterior: Posterior
    search: Search


def default_budget(observations: int) -> int:
    """How many times its first length a run may grow to. Sweeps cost more in a longer series, so
    it gets fewer. Counting sweeps and not seconds lets a seed give one result on any machine."""
    affordable = min(max(_BUDGET_DATES // observations, 1), _LARGEST_BUDGET)
    return 2 ** (affordable.bit_length() - 1)


def run_mcmc(
    model: Sampled,
    jobs: list[mcmc.Job],
    chains: int,
    schedule: Schedule,
    budget: int | None,
    judge: Judge,
    advance: Advance,
) -> list[Posterior]:
    """Each job goes on for as long as it alone needs, and records that in its settings."""
    searches = [Search(model, job.data, job.hyper, (job.seed, int(job.data.n), 8)) for job in jobs]
    if model.searches and chains * schedule.draws >= _FEWEST_DRAWS:
        leaps = budget != 1 or chains * schedule.draws * schedule.thin >= _FEWEST_SWEEPS
        starts = side_by_side(lambda search: search.explore(leaps).starts(chains), searches)
        jobs = [job._replace(starts=own) for job, own in zip(jobs, starts, strict=True)]
    runs: dict[int, _Run] = {}
    for leaping in {search.leaps for search in searches}:
        alike = [i for i, search in enumerate(searches) if search.leaps == leaping]
        guided = [jobs[i]._replace(data=searches[i].data) for i in alike]
        found = mcmc.run_jobs(model, guided, chains, schedule, advance)
        for i, posterior in zip(alike, found, strict=True):
            posterior.settings.update({"moves": "leaps"} if leaping else {})
            runs[i] = _Run(jobs[i], posterior, searches[i])
    side_by_side(lambda run: run.search.check(run.posterior), list(runs.values()))
    if budget != 1:
        _lengthen(model, list(runs.values()), budget, judge, advance)
    return [runs[i].posterior for i in range(len(jobs))]


def _lengthen(
    model: Sampled, going: list[_Run], budget: int | None, judge: Judge, advance: Advance
) -> None:
    for run in going:
        own = budget or default_budget(int(run.job.data.n))
        run.posterior.settings.update(budget=own, lengthened=1)
    while going:
        steps: dict[_Step, list[_Run]] = {}
        for run, step in zip(
            going, side_by_side(partial(_plan, model, judge=judge), going), strict=True
        ):
            if step:
                steps.setdefault(step, []).append(run)
        for step, alike in steps.items():
            _take(model, step, alike, advance)
        going = [run for alike in steps.values() for run in alike]


def _plan(model: Sampled, run: _Run, judge: Judge) -> _Step | None:
    """The run's next step, if any. One with leaps also gets new guides."""
    settings, data = run.posterior.settings, run.job.data
    factor, thin, first = settings["lengthened"], settings["thin"], mcmc.first_thin(settings)
    if 2 * factor > settings["budget"] or not (shortfall := judge(model, run.posterior, data)):
        return None
    moves = settings.get("moves", "sweeps")
    if model.leaps and (shortfall.disagree or moves == "leaps"):
        run.search.renew(run.posterior.states)
        if moves != "leaps":
            return _Step("leaps", thin, first * factor, afresh=True)
    affordable = first * settings["budget"] >= 2 * tempering.RUNGS
    if moves == "tempering" or (shortfall.stuck and factor > 1 and affordable and not model.leaps):
        return _Step("tempering", thin, max(first * factor, tempering.RUNGS), afresh=True)
    return _Step(moves, thin, 2 * first * factor, afresh=False)


def _take(model: Sampled, step: _Step, runs: list[_Run], advance: Advance) -> None:
    jobs = [run.job._replace(data=run.search.data) for run in runs]
    posteriors = [run.posterior for run in runs]
    if step.moves == "tempering":
        pairs = list(zip(jobs, posteriors, strict=True))
        longer = side_by_side(
            lambda pair: tempering.temper(model, *pair, step.thin, advance), pairs
        )
    else:
        longer = mcmc.carry_on(model, jobs, posteriors, step.thin, step.afresh, advance)
    for run, posterior in zip(runs, longer, strict=True):
        first = mcmc.first_thin(run.posterior.settings)
        # A fresh start is as long as all that came before it.
        posterior.settings["lengthened"] = -(-step.thin * (2 if step.afresh else 1) // first)
        if step.moves != "sweeps":
            posterior.settings.update(moves=step.moves, first_thin=first)
        run.posterior = posterior
    side_by_side(lambda run: run.search.check(run.posterior), runs)
