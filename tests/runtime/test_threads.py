import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
import numpyro

from jaxregimes.inference.posterior import state_template
from jaxregimes.runtime.compiled import as_key, compiled, make_seeds


@dataclass(frozen=True)
class Slow:
    """Lingers inside a NumPyro handler, so that unguarded threads would overlap there."""

    seconds: float

    def draw_prior(self, key, data, hyper):
        with numpyro.handlers.trace() as sites, numpyro.handlers.seed(rng_seed=key):
            time.sleep(self.seconds)
            value = numpyro.sample(f"after {self.seconds}", numpyro.distributions.Normal())
        assert len(sites) == 1
        return value + data


def test_threads_take_turns_to_trace_numpyro_programs():
    draw = compiled(lambda model, seed, data: model.draw_prior(as_key(seed), data, None))
    seed, data = make_seeds(0, count=1)[0], np.zeros(3)
    with ThreadPoolExecutor(4) as pool:
        jobs = [pool.submit(state_template, Slow(s), data, None) for s in (0.2, 0.3)]
        jobs += [pool.submit(draw, Slow(s), seed, data) for s in (0.25, 0.35)]
    assert [job.result().shape for job in jobs] == [(3,)] * 4
