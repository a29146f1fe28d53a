"""The MCMC engine: compiled runs of sweeps, with chains and series spread over cores or devices."""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxregimes.inference import sweeps
from jaxregimes.inference.posterior import Posterior, prepare_description
from jaxregimes.inference.sweeps import Chain, Stretch, initial_step_sizes
from jaxregimes.protocol import Data, Hyper, Rates, Sampled, Schedule, State
from jaxregimes.runtime.compiled import Seed, make_seeds
from jaxregimes.runtime.placement import (
    concatenate,
    current,
    on_all_cores,
    stack,
    stop_if_abandoned,
    take,
)
from jaxregimes.runtime.progress import Advance, silent

_SECONDS_PER_CALL = 0.2  # Python, and so Ctrl-C and the progress bar, get a turn this often


class Job(NamedTuple):
    data: Data
    hyper: Hyper
    seed: int
    starts: State = None  # for each chain; by default the model's own


Run = tuple[Chain, State, Rates]


def run_jobs(
    model: Sampled, jobs: list[Job], chains: int, schedule: Schedule, advance: Advance = silent
) -> list[Posterior]:
    """Each chain depends on its job and its own number alone, whatever the cores or timing."""

    def run(lane: tuple[Seed, State, Data, Hyper]) -> Run:
        seeds, state, data, hyper = lane
        sizes = {
            move: np.full(seeds.shape[:-2], size)
            for move, size in initial_step_sizes(model).items()
        }
        start_seed, run_seed = np.moveaxis(seeds, -2, 0)
        if state is None:
            compile_ahead(model, start_seed, data, hyper)
            state = sweeps.start(model, start_seed, data, hyper)
        return run_chain(model, run_seed, Chain(state, sizes), data, hyper, schedule, advance)  # type: ignore[arg-type]

    lanes = [
        (make_seeds(seed, int(data.n), 0, number, count=2), take(starts, number), data, hyper)
        for data, hyper, seed, starts in jobs
        for number in range(chains)
    ]
    posteriors = []
    for job, (sizes, states, statistics) in zip(jobs, _by_job(run, lanes, chains), strict=True):
        settings = {"method": "mcmc", "seed": job.seed, "chains": chains, **schedule._asdict()}
        posteriors.append(
            Posterior(states, job.hyper, sizes, statistics, settings, None, job.data.capacity)
        )
    return posteriors


def carry_on(
    model: Sampled,
    jobs: list[Job],
    posteriors: list[Posterior],
    thin: int,
    afresh: bool,
    advance: Advance = silent,
) -> list[Posterior]:
    """Carry runs of one length on, until they hold as many draws, now `thin` sweeps apart.

    The first fifth of the old draws is dropped, so the warm-up grows with the run. With `afresh`
    all are, and there is a new warm-up.
    """
    (chains, draws), settings = posteriors[0].shape, posteriors[0].settings
    stride = thin // settings["thin"]
    old = 0 if afresh else 4 * draws // (5 * stride)
    schedule = Schedule(settings["warmup"] if afresh else 0, draws - old, thin)
    lanes = [
        (
            make_seeds(job.seed, int(job.data.n), 7 if afresh else 6, number, thin, count=1)[0],
            last_of(posterior, number),
            job.data,
            job.hyper,
        )
        for job, posterior in zip(jobs, posteriors, strict=True)
        for number in range(chains)
    ]
    advance(-len(lanes) * (schedule.warmup + schedule.draws))

    def run(lane: tuple[Seed, Chain, Data, Hyper]) -> Run:
        return run_chain(model, *lane, schedule, advance)

    def join(earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
        return np.concatenate([earlier[:, draws - 1 - stride * (old - 1) :: stride], later], axis=1)

    longer, runs = [], _by_job(run, lanes, chains)
    for posterior, (sizes, *fresh) in zip(posteriors, runs, strict=True):
        kept = [posterior.states, posterior.statistics]
        states, statistics = fresh if afresh else jax.tree.map(join, kept, fresh)
        settings = posterior.settings | {"thin": thin}
        longer.append(
            replace(
                posterior, states=states, step_sizes=sizes, statistics=statistics, settings=settings
            )
        )
    return longer


def last_of(posterior: Posterior, number: int) -> Chain:
    return Chain(take(posterior.states, (number, -1)), take(posterior.step_sizes, number))


def first_thin(settings: dict[str, Any]) -> int:
    """The sweeps per draw that a run began with, before any doubling."""
    return settings.get("first_thin", settings["thin"] // settings.get("lengthened", 1))


def compile_ahead(model: Sampled, seed: Seed, data: Data, hyper: Hyper) -> None:
    """On a CPU, each of a run's programs is traced while those before it compile."""
    if current().wide:
        return
    state, sizes = sweeps.start.ahead(model, seed, data, hyper), initial_step_sizes(model)
    buffer, stretch = sweeps.blank_buffer(seed, state, data), Stretch(Schedule(0, 0, 0), 0, 0)
    sweeps.run.ahead(model, seed, Chain(state, sizes), buffer, data, hyper, stretch)
    prepare_description(model, state, data, hyper)


def _by_job(run: Callable[[Any], Run], lanes: list[Any], chains: int) -> list[tuple]:
    """Each job's step sizes, draws and statistics, stacked over its chains."""
    if current().wide:
        ends, *by_draw = run(stack(lanes))
        states, rates = jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), by_draw)
    else:
        ends, states, rates = stack(on_all_cores(run, lanes))
    results = ends.step_sizes, states, {f"{move}_acceptance": rate for move, rate in rates.items()}
    return [take(results, slice(first, first + chains)) for first in range(0, len(lanes), chains)]


def run_chain(
    model: Sampled,
    seed: Seed,
    chain: Chain,
    data: Data,
    hyper: Hyper,
    schedule: Schedule,
    advance: Advance = silent,
) -> Run:
    """The chain's end point, its kept states, and the acceptance rates behind each.

    Given a stack of seeds, chains and data, the draws have the lanes as their second axis.
    """
    done, count, kept = 0, 1, []
    total, buffer = schedule.warmup + schedule.draws, sweeps.blank_buffer(seed, chain.state, data)
    while done < total:
        stop_if_abandoned()
        count = min(count, (schedule.warmup if done < schedule.warmup else total) - done)
        began = time.perf_counter()
        chain, draws = sweeps.run(
            model, seed, chain, buffer, data, hyper, Stretch(schedule, done, count)
        )
        if done >= schedule.warmup:
            kept.append(jax.tree.map(np.copy, take(draws, slice(count))))
        advance(count * seed.size // 2)
        done += count
        affordable = count * _SECONDS_PER_CALL / max(time.perf_counter() - began, 1e-6)
        count = int(np.clip(affordable, 1, sweeps.buffer_rows(data.y.shape[seed.ndim - 1])))
    states, rates = concatenate(kept)
    return chain, states, rates
