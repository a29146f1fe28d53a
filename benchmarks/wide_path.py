"""A sweep on the accelerators' path: its operations, bytes and sequential steps.

The peer is the CPU's kernels under `vmap`, with a loop bound for each lane. Name models to count
only those.
"""

import os
import sys
from unittest import mock

import jax
import numpy as np

import jaxregimes as rg
from benchmarks.common import report
from benchmarks.costs import cost_of
from jaxregimes.inference.posterior import state_template
from jaxregimes.inference.sweeps import initial_step_sizes
from jaxregimes.protocol import pad_series
from jaxregimes.runtime.compiled import as_key
from jaxregimes.runtime.lanes import over_lanes

MODELS = {
    "InfiniteARMA": rg.InfiniteARMA(),
    "ARMA": rg.ARMA(),
    "MarkovSwitchingARMA": rg.MarkovSwitchingARMA(),
    "ChangePointARMA": rg.ChangePointARMA(),
    "SparseChangePointARMA": rg.SparseChangePointARMA(),
    "ReversibleJumpHMM": rg.ReversibleJumpHMM(),
    "StochasticVolatility": rg.StochasticVolatility("t"),
    "SV-IHMM": rg.StochasticVolatility("ihmm"),
    "InfiniteHMM": rg.InfiniteHMM(),
    "GARCH": rg.GARCH("t"),
    "Multifractal": rg.Multifractal(),
}


def vmapped(wide=True):
    return mock.patch.dict(os.environ, JAXREGIMES_LANES="vmap" if wide else "")


def sweep_cost(model, lanes, dates, wide=True):
    """Each lane has a series of its own, as in a batch."""
    y = np.random.default_rng(0).normal(size=dates + model.lags)
    data, hyper = pad_series(y, model.lags, dates), model.hyperparameters(y)
    state = state_template(model, data, hyper)
    one = (np.zeros(2, np.uint32), state, data, hyper, initial_step_sizes(model))
    rows = jax.tree.map(lambda x: jax.ShapeDtypeStruct((lanes, *np.shape(x)), x.dtype), one)

    def sweep(seed, *given):
        return model.sweep(as_key(seed), *given)

    def all_lanes(*rows):
        return over_lanes(sweep, *rows) if wide else jax.vmap(sweep)(*rows)

    known = [x if x is data.n else None for x in jax.tree.leaves(one)]
    with vmapped(wide), jax.enable_x64(True):
        return cost_of(jax.make_jaxpr(all_lanes)(*rows), known)


def show(name, model):
    print(f"  {name}: lanes, dates; operations and bytes a lane and date; steps, trips, kernels")
    costs = {}
    for lanes, dates, wide in [
        (4, 10_000, False),
        *((lanes, 10_000, True) for lanes in (4, 10_000, 20_000)),
        *((lanes, 1000, True) for lanes in (4, 20_000)),
    ]:
        costs[lanes, dates, wide] = cost = sweep_cost(model, lanes, dates, wide)
        figures = (cost.operations / lanes / dates, cost.bytes / lanes / dates, *cost[2:])
        row = "".join(f"{figure:>12,.0f}" for figure in (lanes, dates, *figures))
        print(f"  {'ours' if wide else 'peer'}{row}")
    share = costs[4, 10_000, True].steps / costs[4, 10_000, False].steps
    report(f"{name}: sequential steps, ours / the peer's", share, at_most=1 / 20)


if __name__ == "__main__":
    for name in sys.argv[1:] or MODELS:
        show(name, MODELS[name])
