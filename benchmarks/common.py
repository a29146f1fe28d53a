import os
import resource
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np

import jaxregimes as rg
from jaxregimes.inference.mixing import mixing
from jaxregimes.runtime.compiled import as_key, compiled, make_seeds
from jaxregimes.runtime.placement import core_count, on_all_cores


def best_seconds(*jobs, repeats=7):
    """Each job's best time, after one run to compile. Jobs take turns, so they share any noise."""
    times = np.empty((repeats + 1, len(jobs)))
    for row in times:
        for i, job in enumerate(jobs):
            began = time.perf_counter()
            jax.block_until_ready(job())
            row[i] = time.perf_counter() - began
    return times[1:].min(axis=0)


def timed(job):
    began = time.perf_counter()
    result = job()
    return result, time.perf_counter() - began


def report(what, value, at_least=None, at_most=None):
    bounds = [f"{sign} {b:g}" for sign, b in ((">=", at_least), ("<=", at_most)) if b is not None]
    met = (at_least is None or value >= at_least) and (at_most is None or value <= at_most)
    verdict = f"target {' and '.join(bounds)}: {'met' if met else 'MISSED'}" if bounds else ""
    print(f"  {what:<62}{value:>10.4g}  {verdict}", flush=True)


def skip(reason):
    print(f"  skipped: {reason}")
    sys.exit(0)


def data_file(name):
    if "JAXREGIMES_DATA" not in os.environ:
        skip("JAXREGIMES_DATA does not name the folder of the papers' series")
    return Path(os.environ["JAXREGIMES_DATA"]) / name


def growth(name):
    """Percent log differences of one of the papers' series."""
    return (100 * np.log(rg.read_series(data_file(name))).diff()).dropna()


def command(*arguments, cache, cwd=None):
    environment = os.environ | {"JAXREGIMES_CACHE": cache}
    line = [sys.executable, "-m", "jaxregimes", *arguments]
    options = {"env": environment, "cwd": cwd, "capture_output": True}
    return timed(lambda: subprocess.run(line, check=True, **options))


def children_peak_gigabytes():
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
    return peak / (1e9 if sys.platform == "darwin" else 1e6)


def smallest_ess(draws):
    """Of draws shaped (chain, draw, parameter)."""
    return min(mixing(one)[0] for one in np.moveaxis(draws, -1, 0))


def nuts_draws(program, warmup, draws, sites):
    """NumPyro's NUTS, a chain a core, and its seconds with warm-up but without compilation."""
    from numpyro.infer import NUTS, init_to_median

    kernel = NUTS(program, init_strategy=init_to_median)
    with jax.enable_x64(True):
        seeds = make_seeds(0, count=core_count())
        starts = [kernel.init(as_key(seed), warmup, None, (), {}) for seed in seeds]
        starts = [
            state._replace(rng_key=seed, adapt_state=state.adapt_state._replace(rng_key=seed + 1))
            for state, seed in zip(starts, seeds, strict=True)
        ]
        constrain = kernel.postprocess_fn((), {})

    @compiled
    def chain(_, state, steps):
        def values(state):
            named = constrain(state.z)
            return jax.numpy.concatenate([named[site].ravel() for site in sites])

        def step(i, carry):
            state = kernel.sample(carry[0], (), {})
            return state, carry[1].at[i].set(values(state))

        kept = jax.numpy.zeros((warmup + draws, len(values(state))))
        return jax.lax.fori_loop(0, steps, step, (state, kept))[1][warmup:]

    chain(None, starts[0], 1)
    return timed(
        lambda: np.array(on_all_cores(lambda state: chain(None, state, warmup + draws), starts))
    )


def run_tests(beside):
    """Run the folder of this file with pytest, and show the figures that its tests print."""
    line = ["-m", "pytest", "-p", "tests.conftest", "-rPfs", "-n", "auto", "--maxprocesses", "4"]
    sys.exit(subprocess.run([sys.executable, *line, Path(beside).parent]).returncode)
