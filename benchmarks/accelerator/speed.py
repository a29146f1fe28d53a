"""The time of a sweep in a large job, as the engines make it, with their trips to the host."""

import contextlib
import itertools
import time
from unittest import mock

import jax
import numpy as np

import jaxregimes as rg
from benchmarks.accelerator.answers import MODELS
from benchmarks.common import timed
from jaxregimes.inference import mcmc, particles, smc
from jaxregimes.inference.sweeps import initial_step_sizes
from jaxregimes.protocol import Schedule
from jaxregimes.runtime import limits, placement
from jaxregimes.runtime.compiled import compiled, make_seeds
from jaxregimes.runtime.lockstep import side_by_side
from jaxregimes.workflows.batch.packing import pack
from jaxregimes.workflows.preparation import make_plan, prepare

_SECONDS = 2.0  # the least that is timed
_DRAWS = 4


class Population:
    """In as many groups as keep every core busy."""

    sweeps_a_step = 1

    def __init__(self, model, count):
        self.problem = prepare(model, rg.datasets.load("us_gdp_growth"))
        self.groups = max(smc.GROUPS, limits.core_count())
        self.size = smc.group_size(count, self.groups)

    def start(self):
        model, _, _, data, hyper = self.problem

        def one(group):
            return particles.draw_start(
                model, make_seeds(group, count=self.size), data.at(0), hyper
            )

        self.states = side_by_side(one, range(self.groups))

    def run(self, steps):
        model, _, _, data, hyper = self.problem

        def one(group):
            seed, sizes = make_seeds(group, steps, count=1)[0], initial_step_sizes(model)
            return particles.move(model, seed, self.states[group], data, hyper, sizes, steps)[0]

        self.states = side_by_side(one, range(self.groups))

    def log_likelihoods(self):
        model, _, _, data, hyper = self.problem
        return np.array(
            side_by_side(
                lambda states: np.median(particles.monitor(model, states, data, hyper)[:, 0]),
                self.states,
            )
        )


class Chains:
    """Of one series or a panel, which is packed as `fit_many` packs it."""

    sweeps_a_step = _DRAWS

    def __init__(self, model, panel, chains):
        problems = [prepare(model, y) for y in panel]
        plan = make_plan(model, chains=chains, draws=_DRAWS)
        places = list(range(len(problems)))
        batches = pack(places, problems.__getitem__, plan) if placement.current().wide else [places]
        self.model, self.chains = problems[0].model, chains
        self.batches = [[mcmc.Job(*problems[i][3:], i) for i in batch] for batch in batches]

    def start(self):
        schedule = Schedule(0, _DRAWS, 1)
        self.runs = [
            mcmc.run_jobs(self.model, jobs, self.chains, schedule) for jobs in self.batches
        ]

    def run(self, steps):
        self.runs = [
            mcmc.carry_on(self.model, jobs, runs, thin=steps, afresh=True)
            for jobs, runs in zip(self.batches, self.runs, strict=True)
        ]

    def log_likelihoods(self):
        ends = placement.take(self.runs[0][0].states, (slice(None), -1))
        return particles.monitor(self.model, ends, *self.batches[0][0][:2])[:, 0]


def measure(family, unit, size, dtype, platform, small, wait_for_turn):
    device = jax.devices(platform)[0]
    with placement.placed([device], dtype):
        load = _load(MODELS[family], unit, size, small)
        began = time.perf_counter()
        with _compiling_only():
            load.start()
            load.run(1)
            load.log_likelihoods()
        compiling = time.perf_counter() - began
        wait_for_turn()
        load.start()
        load.run(1)
        fits = load.log_likelihoods()  # after the same sweeps whatever the speed
        seconds, trips = _per_sweep(load, _SECONDS / 10 if small else _SECONDS)
    peak = (device.memory_stats() or {}).get("peak_bytes_in_use")
    return {
        "ms a sweep": 1000 * seconds,
        "round trips a sweep": trips,
        "peak device GB": None if peak is None else peak / 1e9,
        "seconds to compile": compiling,
        "log-likelihood": float(fits.mean()),
        "its error": float(fits.std(ddof=1) / np.sqrt(len(fits))),
    }


def _per_sweep(load, least):
    """Seconds and round trips. A short run is taken from a long one, since starting each chain
    is a cost that a fit of real length would hardly notice."""
    short, steps = timed(lambda: load.run(1))[1], 3
    while True:
        with _counting_calls() as calls:
            extra = timed(lambda steps=steps: load.run(steps))[1] - short
        if extra >= max(least, short):
            sweeps = load.sweeps_a_step
            return extra / (steps - 1) / sweeps, len(calls) / steps / sweeps
        steps *= 3


def _load(model, unit, size, small):
    rng = np.random.default_rng(0)
    if unit == "particles":
        return Population(model, size // 128 if small else size)
    if unit == "series":
        y = rg.datasets.load("us_gdp_growth").to_numpy()
        return Chains(model, y + rng.normal(0, 0.3, (size // 128 if small else size, len(y))), 4)
    shocks = rng.normal(0, 0.15, size // 12 if small else size)
    log_variance = list(itertools.accumulate(shocks, lambda last, shock: 0.98 * last + shock))
    returns = np.exp(np.divide(log_variance, 2)) * rng.standard_t(8, len(shocks))
    return Chains(model, [returns], 4 if small else max(16, limits.core_count()))


def _compiling_only():
    """Each call gives zeros once it is compiled, so jobs can compile side by side without sharing
    the device's memory."""

    def call(self, static, arguments):
        self._for(static, arguments)[0].executable.result()
        return self.ahead(static, *arguments)

    return mock.patch.object(compiled, "_alone", call)


@contextlib.contextmanager
def _counting_calls():
    """Each takes its arguments to the device, and brings its results back."""
    calls, call = [], compiled._alone

    def counted(*arguments):
        calls.append(None)
        return call(*arguments)

    with mock.patch.object(compiled, "_alone", counted):
        yield calls
