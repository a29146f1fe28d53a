"""The MCMC engine: compiled runs of sweeps, with chains and series spread over cores or devices."""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxregimes.inference.posterior import Posterior
from jaxregimes.protocol import Data, Hyper, Model, Rates, Schedule, State
from jaxregimes.runtime.compiled import Seed, as_key, compiled, make_seeds
from jaxregimes.runtime.placement import (
    concatenate,
    current,
    on_all_cores,
    over_lanes,
    stack,
    stop_if_abandoned,
    take,
)
from jaxregimes.runtime.progress import Advance, silent

_BUFFER_DATES = 100_000  # a call returns at most this many dates' worth of draws
_SECONDS_PER_CALL = 0.2  # Python, and so Ctrl-C and the progress bar, get a turn this often
_STEP_SIZE_RANGE = (1e-4, 10.0)


class Chain(NamedTuple):
    state: State
    step_sizes: Rates


class Job(NamedTuple):
    data: Data
    hyper: Hyper
    seed: int


Run = tuple[Chain, State, Rates]


def run_jobs(
    model: Model, jobs: list[Job], chains: int, schedule: Schedule, advance: Advance = silent
) -> list[Posterior]:
    """Each chain depends on its job and its own number alone, whatever the cores or timing."""

    def run(lane: tuple[Seed, Data, Hyper]) -> Run:
        seeds, data, hyper = lane
        sizes = {
            move: np.full(seeds.shape[:-2], size)
            for move, size in initial_step_sizes(model).items()
        }
        chain = Chain(_start(model, seeds[..., 0, :], data, hyper), sizes)  # type: ignore[arg-type]
        return run_chain(model, seeds[..., 1, :], chain, data, hyper, schedule, advance)

    lanes = [
        (make_seeds(seed, int(data.n), 0, number, count=2), data, hyper)
        for data, hyper, seed in jobs
        for number in range(chains)
    ]
    posteriors = []
    for job, (sizes, states, statistics) in zip(jobs, _by_job(run, lanes, chains), strict=True):
        settings = {"method": "mcmc", "seed": job.seed, "chains": chains, **schedule._asdict()}
        posteriors.append(
            Posterior(states, job.hyper, sizes, statistics, settings, None, job.data.capacity)
        )
    return posteriors


def double_runs(
    model: Model, jobs: list[Job], posteriors: list[Posterior], advance: Advance = silent
) -> list[Posterior]:
    """Carry runs of one length on, until they hold as many draws with twice the sweeps between.

    The first fifth of the old draws is dropped, so the warm-up grows with the run.
    """
    (chains, draws), thin = posteriors[0].shape, 2 * posteriors[0].settings["thin"]
    old = 2 * draws // 5
    schedule = Schedule(0, draws - old, thin)

    def carry_on(lane: tuple[Seed, Chain, Data, Hyper]) -> Run:
        return run_chain(model, *lane, schedule, advance)

    lanes = [
        (
            make_seeds(job.seed, int(job.data.n), 6, number, thin, count=1)[0],
            Chain(take(posterior.states, (number, -1)), take(posterior.step_sizes, number)),
            job.data,
            job.hyper,
        )
        for job, posterior in zip(jobs, posteriors, strict=True)
        for number in range(chains)
    ]
    advance(-len(lanes) * schedule.draws)
    runs = _by_job(carry_on, lanes, chains)
    doubled = []
    for posterior, (_, *fresh) in zip(posteriors, runs, strict=True):
        states, statistics = jax.tree.map(
            lambda earlier, later: np.concatenate([earlier[:, draws - 2 * old + 1 :: 2], later], 1),
            [posterior.states, posterior.statistics],
            fresh,
        )
        settings = posterior.settings | {"thin": thin}
        doubled.append(replace(posterior, states=states, statistics=statistics, settings=settings))
    return doubled


def first_thin(settings: dict[str, Any]) -> int:
    """The sweeps per draw that a run began with, before any doubling."""
    return settings["thin"] // settings.get("lengthened", 1)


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
    model: Model,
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
    total = schedule.warmup + schedule.draws
    while done < total:
        stop_if_abandoned()
        count = min(count, (schedule.warmup if done < schedule.warmup else total) - done)
        began = time.perf_counter()
        chain, draws = _run(model, seed, chain, data, hyper, schedule, done, count)
        if done >= schedule.warmup:
            kept.append(jax.tree.map(np.copy, take(draws, slice(count))))
        advance(count * seed.size // 2)
        done += count
        affordable = count * _SECONDS_PER_CALL / max(time.perf_counter() - began, 1e-6)
        count = int(np.clip(affordable, 1, _buffer_rows(data.y.shape[seed.ndim - 1])))
    states, rates = concatenate(kept)
    return chain, states, rates


def initial_step_sizes(model: Model) -> Rates:
    return dict.fromkeys(model.target_acceptance, np.float64(1.0))  # type: ignore[arg-type]


def adapt(model: Model, step_sizes: Rates, rates: Rates, gain: Array | float) -> Rates:
    """A Robbins-Monro step on each log step size, towards the model's target acceptance."""
    return {
        move: jnp.clip(
            step_sizes[move] * jnp.exp(gain * (rates.get(move, target) - target)), *_STEP_SIZE_RANGE
        )
        for move, target in model.target_acceptance.items()
    }


def _buffer_rows(capacity: int) -> int:
    return max(1, min(_BUFFER_DATES // capacity, 500))


@compiled
def _start(model: Model, seed: Seed, data: Data, hyper: Hyper) -> State:
    def one(seed: Seed, data: Data, hyper: Hyper) -> State:
        return model.start(as_key(seed), data, hyper)

    return one(seed, data, hyper) if seed.ndim == 1 else over_lanes(one, seed, data, hyper)


@compiled
def _run(model: Model, seed: Seed, chain: Chain, data: Data, hyper: Hyper, *extent: Any) -> tuple:
    if seed.ndim == 1:
        return _draws(model, seed, chain, data, hyper, *extent)
    ends, draws = over_lanes(lambda *lane: _draws(model, *lane, *extent), seed, chain, data, hyper)
    return ends, jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), draws)


def _draws(
    model: Model,
    seed: Seed,
    chain: Chain,
    data: Data,
    hyper: Hyper,
    schedule: Schedule,
    first: Array,
    count: Array,
) -> tuple[Chain, tuple[State, Rates]]:
    """Draws `first` to `first + count`, in the leading rows of a buffer of fixed size."""
    key, sweep = as_key(seed), jax.jit(model.sweep)  # jitted so that it is traced only once
    shapes = jax.eval_shape(sweep, key, chain.state, data, hyper, chain.step_sizes)

    def draw(row: Array, carry: tuple[Chain, tuple]) -> tuple[Chain, tuple]:
        def step(i: Array, carry: tuple[Chain, Rates]) -> tuple[Chain, Rates]:
            (state, step_sizes), totals = carry
            number = (first + row) * schedule.thin + i
            state, rates = sweep(jax.random.fold_in(key, number), state, data, hyper, step_sizes)
            gain = jnp.where(first + row < schedule.warmup, (number + 1.0) ** -0.6, 0.0)
            totals = jax.tree.map(lambda total, rate: total + rate / schedule.thin, totals, rates)
            return Chain(state, adapt(model, step_sizes, rates, gain)), totals

        start = (carry[0], jax.tree.map(jnp.zeros_like, shapes[1]))
        chain, rates = lax.fori_loop(0, schedule.thin, step, start)
        buffer = jax.tree.map(
            lambda rows, new: lax.dynamic_update_index_in_dim(rows, new, row, 0),
            carry[1],
            (chain.state, rates),
        )
        return chain, buffer

    empty = jax.tree.map(
        lambda s: jnp.zeros((_buffer_rows(data.capacity), *s.shape), s.dtype), shapes
    )
    return lax.fori_loop(0, count, draw, (chain, empty))
