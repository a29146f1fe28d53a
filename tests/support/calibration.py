"""Simulation-based calibration (Talts et al. 2018) of a whole MCMC run.

Each replication draws a truth from the prior and a series from the model's program, then runs the
engine from its usual start, with its usual warm-up. Unlike Geweke's test, the chain never sees the
truth, so this also fails if chains mix too slowly to find it.
"""

import dataclasses

import jax
import numpy as np
from jax import lax
from scipy import stats

from jaxregimes.inference import mcmc
from jaxregimes.protocol import Schedule, pad_series
from jaxregimes.results.summaries.described import describe
from jaxregimes.runtime.compiled import as_key, compiled, make_seeds
from jaxregimes.runtime.placement import take
from tests.support.geweke import run_program

DRAWS, BINS = 19, 5  # so that each bin holds four of the twenty ranks
FALSE_ALARM = 0.001  # over all of a model's quantities


def calibration_p_values(model, thin, hyper=None, n=32, replications=300, temperature=1.0):
    """For each label-free scalar, of the truth's ranks being uniform. The program's presample
    must be zero. A `temperature` other than one plants a mistake."""
    hyper = model.hyperparameters() if hyper is None else hyper
    blank = pad_series(np.zeros(model.lags + n), model.lags)
    truths, series = _simulate((model, n), make_seeds(7, count=replications), blank, hyper)
    jobs = [
        mcmc.Job(pad_series(np.pad(y, (model.lags, 0)), model.lags).at(temperature), hyper, seed)
        for seed, y in enumerate(series)
    ]
    ties, ranks = np.random.default_rng(0), {}
    for i, posterior in enumerate(mcmc.run_jobs(model, jobs, 1, Schedule(10, DRAWS, thin))):
        states = jax.tree.map(
            lambda truth, draws: np.concatenate([truth[None, None], draws], 1),
            take(truths, i),
            posterior.states,
        )
        both = dataclasses.replace(posterior, states=states)
        for name, ((truth, *draws),) in describe(model, both, jobs[i].data).scalars.items():
            rank = np.sum(draws < truth) + ties.integers(1 + np.sum(draws == truth))
            ranks.setdefault(name, []).append(rank * BINS // (DRAWS + 1))
    return {
        name: stats.chisquare(np.bincount(bins, minlength=BINS)).pvalue
        for name, bins in ranks.items()
    }


def miscalibrated(p_values):
    return {name: p for name, p in p_values.items() if not p > FALSE_ALARM / len(p_values)}


@compiled
def _simulate(static, seeds, data, hyper):
    model, n = static

    def one(seed):
        first, second = jax.random.split(as_key(seed))
        truth = model.draw_prior(first, data, hyper)
        return truth, run_program(model, second, n, hyper, model.sites(truth, n, hyper))["y"]

    return lax.map(one, seeds)
