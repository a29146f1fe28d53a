"""`Segments` by brute force: every set of breaks, with SciPy's densities and no recursion."""

import functools
import itertools

import numpy as np
from scipy import special, stats


def enumerate_breaks(model, y, hyper, times=None, exog=None):
    """The log evidence, and the probability of each set of starts."""
    n, design = len(y), model.design
    times = np.arange(float(n)) if times is None else times
    segment = _successes if design.binomial else _counts if design.counts else _regression
    evidence = functools.cache(lambda a, b: segment(design, y, times, exog, hyper, a, b))
    shape = design.length_shape
    law = stats.nbinom(shape, shape / (shape + hyper.extra_lengths), loc=design.min_length)
    exactly, at_least = functools.cache(law.logpmf), functools.cache(lambda k: law.logsf(k - 1))
    logs = {}
    for marks in itertools.product([False, True], repeat=n - 1):
        starts = (0, *(1 + np.flatnonzero(marks)))
        total = hyper.log_weights + at_least(n - starts[-1]) + evidence(starts[-1], n)
        for first, stop in itertools.pairwise(starts):
            total = total + exactly(stop - first) + evidence(first, stop)
        logs[starts] = special.logsumexp(total)
    whole = special.logsumexp(list(logs.values()))
    return whole, {starts: np.exp(log - whole) for starts, log in logs.items()}


def _regression(design, y, times, exog, hyper, first, stop):
    if first:
        opening = stats.t.logpdf(y[first], 3, y[first - 1], hyper.scale * hyper.jumps)
    else:
        opening = stats.t.logpdf(y[0], 3, hyper.location, hyper.scale * hyper.spread)
    if stop - first == 1:
        return opening
    rises, later = y[first:stop] - y[first], slice(first + 1, stop)
    # Each term is a column, and its coefficient's prior mean and spread.
    always = [(np.full(len(rises) - 1, hyper.scale), 0, hyper.level_spread)]
    for i, size in enumerate(hyper.exog_spreads):
        always.append(((exog[later, i] - exog[first, i]) * hyper.scale / size, 0, hyper.spread))
    slope = [((times[later] - times[first]) * hyper.scale / hyper.step, 0, hyper.slope_spread)]
    lags = [
        (np.pad(rises, (lag, 0))[1 : len(rises)], hyper.ar_mean * (lag == 1), hyper.ar_spread)
        for lag in range(1, design.lags + 1)
    ]
    with_slope = hyper.slope_chance if design.trend == "auto" else float(design.trend)
    with_lags = hyper.ar_chance if design.optional_lag else 1.0
    logs, weights = [], []
    for (a, chance_a), (b, chance_b) in itertools.product(
        [([], 1 - with_slope), (slope, with_slope)], [([], 1 - with_lags), (lags, with_lags)]
    ):
        columns, means, spreads = (np.array(part) for part in zip(*always, *a, *b, strict=True))
        scatter = hyper.scale**2 * np.eye(len(rises) - 1) + (columns.T * spreads**2) @ columns
        logs.append(
            stats.multivariate_t(means @ columns, scatter, 2 * hyper.shape).logpdf(rises[1:])
        )
        weights.append(chance_a * chance_b)
    return opening + special.logsumexp(logs, b=weights)


def _counts(design, y, times, exog, hyper, first, stop):
    """The total is negative binomial, and is shared out in proportion to the exposures."""
    counts = y[first:stop]
    exposures = np.ones(len(counts)) if exog is None else exog[first:stop, 0]
    chance = hyper.jumps / (hyper.jumps + hyper.location * exposures.sum())
    shared_out = stats.multinomial.logpmf(counts, int(counts.sum()), exposures / exposures.sum())
    return stats.nbinom.logpmf(counts.sum(), hyper.jumps, chance) + shared_out


def _successes(design, y, times, exog, hyper, first, stop):
    """The total is beta-binomial, and is shared out as by drawing from an urn."""
    counts, trials = y[first:stop].astype(int), exog[first:stop, 0].astype(int)
    shapes = hyper.jumps / (1 - hyper.location), hyper.jumps / hyper.location
    shared_out = stats.multivariate_hypergeom.logpmf(counts, trials, counts.sum())
    return stats.betabinom.logpmf(counts.sum(), trials.sum(), *shapes) + shared_out
