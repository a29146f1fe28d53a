"""Time and memory a date on the accelerators' path, run on a CPU through `fit_many`.

Two series of unequal length get a short fit, its checks and its summary, near 1,000 dates and near
10,000. The figures are of the compiled programs, without their compilation. Name models to run
only those.
"""

import sys
import time
import warnings
from concurrent.futures import Future
from unittest import mock

import numpy as np

import jaxregimes as rg
from benchmarks.common import report
from benchmarks.wide_path import MODELS, vmapped
from jaxregimes.runtime import building, compiled

FLAT = 2.0  # the machines' speed drifts by as much; a cost that grows with the length would give 10


def measure(model, dates):
    """The sweeps' and all programs' processor seconds, and the sweeps' bytes, each for a date."""
    seconds, sizes, build = {}, {}, building.build

    def metered(request):
        built, name = build(request), request.function.__name__
        executable, future = built.executable.result(), Future()
        sizes[name] = executable.memory_analysis().temp_size_in_bytes

        def run(*leaves):
            began = time.process_time()
            results = [np.asarray(leaf) for leaf in executable(*leaves)]
            seconds[name] = seconds.get(name, 0) + time.process_time() - began
            return results

        future.set_result(run)
        return built._replace(executable=future)

    y = np.random.default_rng(0).normal(size=dates) * np.repeat([1, 2], dates // 2)
    compiled.forget()
    with vmapped(), mock.patch.object(building, "build", metered):
        panel = {"long": y, "short": y[dates // 4 :]}
        fits = rg.fit_many(model, panel, chains=2, warmup=0, draws=4, thin=1, horizon=0)
    assert not fits.errors, fits.errors
    return np.array([seconds["run"] / 16, sum(seconds.values()), sizes["run"] / 4]) / dates


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name in sys.argv[1:] or MODELS:
        short, long = (measure(MODELS[name], dates) for dates in (1000, 10_000))
        print(f"  {name}: {1e6 * long[0]:.2g} microseconds and {long[2]:.0f} bytes a lane and date")
        for what, ratio in zip(("sweep", "whole fit", "memory"), long / short, strict=True):
            report(f"{name}: {what}, a date at 10,000 / at 1,000", ratio, at_most=FLAT)
