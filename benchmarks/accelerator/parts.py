"""Which jobs each part runs, in what order, and what it makes of their results."""

import functools
import math
import time
from concurrent.futures import ThreadPoolExecutor

from benchmarks.accelerator.comparison import compare
from benchmarks.accelerator.running import JobError

DTYPES = ("float64", "float32")
FAMILIES = (
    "random-walk",  # compiles soonest, and so shows at once whether anything works
    "infinite-arma",
    "sparse-cp-arma",
    "sv",
    "ms-arma",
    "rj-hmm",
    "garch",
    "sv-ihmm",
    "counts",
    "ms-var",
)
CASES = [(family, engine) for family in FAMILIES for engine in ("mcmc", "smc")]
CASES[4:4] = [("infinite-arma", "batch"), ("infinite-arma", "update-and-forecast")]
LOADS = (
    ("infinite-arma", "particles", 8192),
    ("sparse-cp-arma", "particles", 8192),
    ("infinite-arma", "particles", 65_536),
    ("sparse-cp-arma", "particles", 65_536),
    ("infinite-arma", "series", 1024),
    ("sv", "dates", 12_000),
)
_GRAPHS = "--xla_gpu_enable_command_buffer=FUSION,WHILE,CONDITIONAL"
_UNROLLED = "--xla_gpu_command_buffer_unroll_loops=true"
OPTIONS = {"none": "", "graphs": _GRAPHS, "unrolled": _UNROLLED, "both": f"{_GRAPHS} {_UNROLLED}"}
_FOR_COMPILING = 0.7  # of the time that is left


def answers(run):
    """All at once, since compiling takes most of the time, and a core each."""

    def draws(family, task, dtype, on_device):
        job = run.start("answers.draws", on_device, family=family, task=task, dtype=dtype)
        return job.result()

    def check(name, reference, *case):
        began = time.monotonic()
        try:
            found, seconds = draws(*case, on_device=True), time.monotonic() - began
            outcome, figures = compare(found, reference.result())
        except JobError as error:
            run.record(name, error.outcome, log=error.log)
        else:
            run.record(name, outcome, figures | {"seconds": seconds})

    with ThreadPoolExecutor(run.workers) as pool:
        checks = []
        for family, task in CASES:
            names = {dtype: f"answers/{family}/{task}/{dtype}" for dtype in DTYPES}
            if due := [dtype for dtype in DTYPES if run.is_due(names[dtype])]:
                reference = pool.submit(draws, family, task, "float64", on_device=False)
                checks += [pool.submit(check, names[d], reference, family, task, d) for d in due]
        for one in checks:
            one.result()


def speed(run, dtype):
    def beside_the_cpu(figures, cpu):
        return "timed", {"CPU's time / this": cpu["ms a sweep"] / figures["ms a sweep"]}

    for_load = {"cpu": {"on_device": False}, "device": {"on_device": True}}
    _timed(run, f"speed-{dtype}", LOADS, for_load, dtype, beside_the_cpu)


def options(run):
    def beside_none(figures, plain):
        gap = abs(figures["log-likelihood"] - plain["log-likelihood"])
        agrees = gap <= 5 * math.hypot(figures["its error"], plain["its error"])
        gain = {"time with none / this": plain["ms a sweep"] / figures["ms a sweep"]}
        return "timed" if agrees else "wrong", gain

    variants = {name: {"on_device": True, "flags": flags} for name, flags in OPTIONS.items()}
    _timed(run, "options", (LOADS[0], LOADS[-1]), variants, "float64", beside_none)


def _timed(run, part, loads, variants, dtype, judge):
    """A wave of jobs compiles side by side, and then each is timed with the machine to itself. A
    load's first variant is the baseline of its others."""
    due, baselines = [], {}
    for family, unit, size in loads:
        load, first = f"{part}/{family}/{size}-{unit}", next(iter(variants))
        own = [variant for variant in variants if run.is_due(f"{load}/{variant}")]
        if row := run.earlier(f"{load}/{first}"):
            baselines[load] = row["figures"]
        elif own and first not in own:
            own.insert(0, first)
        shared = {"family": family, "unit": unit, "size": size, "dtype": dtype}
        due += [(load, variant, shared | variants[variant]) for variant in own]
    for start in range(0, len(due), run.workers):
        for load, variant, job in _compiled(run, due[start : start + run.workers]):
            try:
                figures, outcome = job.result(), "timed"
            except JobError as error:
                _record_failure(run, load, variant, error)
                continue
            if variant == next(iter(variants)):
                baselines[load] = figures
            elif load in baselines:
                outcome, more = judge(figures, baselines[load])
                figures = figures | more
            run.record(f"{load}/{variant}", outcome, figures)


def _compiled(run, wave):
    """The jobs that are ready in time to be run."""
    started, ready, now = [], [], time.monotonic()
    limit = now + _FOR_COMPILING * (run.deadline - now)
    for load, variant, arguments in wave:
        try:
            started.append((load, variant, run.start("speed.measure", **arguments)))
        except JobError as error:
            _record_failure(run, load, variant, error)
    for load, variant, job in started:
        try:
            job.wait_until_ready(limit)
            ready.append((load, variant, job))
        except JobError as error:
            _record_failure(run, load, variant, error)
    return ready


def _record_failure(run, load, variant, error):
    """That an experimental option crashes is a finding, and no fault of the package."""
    tried = OPTIONS.get(variant) and error.outcome == "failed"
    run.record(f"{load}/{variant}", "crashed" if tried else error.outcome, log=error.log)


PARTS = {
    "answers": answers,
    **{f"speed-{dtype}": functools.partial(speed, dtype=dtype) for dtype in DTYPES},
    "options": options,
}
