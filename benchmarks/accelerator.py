"""The same work on this machine's accelerators and on its CPU, after compilation."""

import warnings

import jax
import numpy as np

import jaxregimes as rg
from benchmarks.common import report, skip, timed

Y = rg.datasets.load("us_gdp_growth")
MODEL = rg.InfiniteARMA()


def compare(device, series=64, particles=8192):
    warnings.simplefilter("ignore", rg.ConvergenceWarning)
    noise = np.random.default_rng(0).normal(0, 0.3, (series, len(Y)))
    panel = {i: Y + row for i, row in enumerate(noise)}
    jobs = {
        f"{series} series": lambda **where: rg.fit_many(MODEL, panel, draws=100, **where),
        f"{particles} particles": lambda **where: rg.fit(
            MODEL, Y, chains=2, particles=particles, **where
        ),
    }
    for name, job in jobs.items():
        seconds = []
        for where in ({"device": jax.devices("cpu")[0]}, {"device": device, "dtype": "float32"}):
            job(**where)
            seconds.append(timed(lambda job=job, where=where: job(**where))[1])
        report(f"{name}: CPU in float64 / {device} in float32, in time", seconds[0] / seconds[1])


if __name__ == "__main__":
    if jax.default_backend() == "cpu":
        skip("JAX finds no accelerator")
    compare(jax.default_backend())
