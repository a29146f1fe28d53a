"""The path draw against dynamax and numba, and the whole sweep in units of the numba pass."""

import jax
import numba
import numpy as np
from dynamax.hidden_markov_model import hmm_posterior_sample
from jax import lax

import jaxregimes as rg
from benchmarks.common import best_seconds, report
from jaxregimes.inference import mcmc
from jaxregimes.inference.sweeps import Chain, initial_step_sizes, start
from jaxregimes.kernels.paths.forward_backward import sample_path
from jaxregimes.protocol import Schedule, pad_series
from jaxregimes.runtime.compiled import as_key, compiled, make_seeds

STATES, WORK = 10, 600_000  # every timing covers this many dates in all
SEED = make_seeds(0, count=1)[0]


@numba.njit(fastmath=True)
def numba_draws(initial, transition, table, repeats):
    """The same job as ours: log-likelihoods in, a path out."""
    dates, states = table.shape
    filtered, path = np.empty((dates, states)), np.empty(dates, np.int32)
    predicted, cumulative = np.empty(states), np.empty(states)
    for _ in range(repeats):
        predicted[:] = initial
        for t in range(dates):
            top, total = table[t, 0], 0.0
            for k in range(1, states):
                top = max(top, table[t, k])
            for k in range(states):
                filtered[t, k] = predicted[k] * np.exp(table[t, k] - top)
                total += filtered[t, k]
            predicted[:] = 0.0
            for i in range(states):
                share = filtered[t, i] / total
                for k in range(states):
                    predicted[k] += share * transition[i, k]
        for t in range(dates - 1, -1, -1):
            total = 0.0
            for k in range(states):
                total += filtered[t, k] * (transition[k, path[t + 1]] if t < dates - 1 else 1.0)
                cumulative[k] = total
            level, state = np.random.random() * total, 0  # noqa: NPY002 (numba's own generator)
            for k in range(states - 1):
                state += cumulative[k] < level
            path[t] = state
    return path


def repeated(draw, seed, initial, transition, table, repeats):
    def once(i, total):
        # The tiny dependence on the last draw keeps XLA from filtering once for all repeats.
        key = jax.random.fold_in(as_key(seed), i)
        return total + draw(key, initial, transition, table + 1e-300 * total).sum()

    return lax.fori_loop(0, repeats, once, 0.0)


def ours(key, initial, transition, table):
    return sample_path(key, jax.numpy.log(initial), jax.numpy.log(transition), table)


def dynamax(*arguments):
    return hmm_posterior_sample(*arguments)[1]


def problem(dates):
    rng = np.random.default_rng(0)
    transition = rng.dirichlet(np.ones(STATES), STATES)
    return transition[0], transition, rng.normal(size=(dates, STATES)), WORK // dates


def sweeps(dates):
    """A job of sweeps on a series with one variance break, and its working memory in bytes."""
    y = (
        np.random.default_rng(0).normal(size=dates + 1)
        * np.repeat([2, 1], dates)[dates // 2 :][: dates + 1]
    )
    model = rg.InfiniteARMA()
    data, hyper = pad_series(y, 1), model.hyperparameters(y)
    chain = Chain(start(model, SEED, data, hyper), initial_step_sizes(model))
    chain = mcmc.run_chain(model, SEED, chain, data, hyper, Schedule(300, 1, 1))[0]
    with jax.enable_x64(True):
        sweep = jax.jit(model.sweep).lower(as_key(SEED), chain.state, data, hyper, chain.step_sizes)
        memory = sweep.compile().memory_analysis().temp_size_in_bytes
    schedule = Schedule(0, 1, WORK // dates)
    return (lambda: mcmc.run_chain(model, SEED, chain, data, hyper, schedule)), memory


def main():
    given, run = problem(300), compiled(repeated)
    lengths = (300, 3000, 30_000)
    jobs, memory = zip(*map(sweeps, lengths), strict=True)
    times = best_seconds(
        lambda: run(ours, SEED, *given),
        lambda: run(dynamax, SEED, *given),
        lambda: numba_draws(*given),
        *jobs,
    ) * (1e9 / WORK)
    for name, time in zip(("ours", "dynamax", "numba"), times, strict=False):
        report(f"10-state path draw, {name} (ns a date)", time)
    report("dynamax / ours", times[1] / times[0], at_least=1.5)
    report("ours / numba", times[0] / times[2], at_most=1.5)
    report("ARMA(1,1) sweep at T = 300, in numba passes", times[3] / times[2], at_most=12)
    for dates, time, size in zip(lengths, times[3:], memory, strict=True):
        report(f"sweep at T = {dates:,} (ns a date)", time)
        report(f"sweep at T = {dates:,} (working bytes a date)", size / dates)
    report("time a date, T = 30,000 / T = 300", times[5] / times[3], at_most=1.25)
    report("memory a date, T = 30,000 / T = 300", memory[2] / memory[0] / 100, at_most=1.25)


if __name__ == "__main__":
    main()
