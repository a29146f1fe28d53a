"""Updating against refitting at every date: the infinite ARMA on GDP growth from 1987."""

import warnings

import numpy as np
from scipy import special

import jaxregimes as rg
from benchmarks.common import growth, report, timed
from jaxregimes.inference.particles import extend
from jaxregimes.protocol import pad_series
from jaxregimes.runtime.compiled import make_seeds

MODEL = rg.InfiniteARMA()


def refit_score(y, seen, seed=0):
    """From a default fit, with the next regime summed out as the backtest does."""
    posterior = rg.fit(MODEL, y[:seen], seed=seed)._posterior
    data = pad_series(y[: seen + 1], 1, posterior.states.paths.shape[-1] + 1)
    states = posterior.pooled._replace(
        paths=np.pad(posterior.pooled.paths, ((0, 0), (0, 0), (0, 1)))
    )
    gains = extend(MODEL, make_seeds(0, count=1)[0], states, data, posterior.hyper)[1]
    return special.logsumexp(gains) - np.log(len(gains))


def report_widest_gap(y, first, updates, refits):
    """A refit's score is noisy far in the tail, so other seeds say which side is off."""
    at = np.argmax(np.abs(refits - updates))
    again = [refit_score(y.to_numpy(), first + at, seed) for seed in range(10)]
    print("    widest gap:", y.index[first + at], flush=True)
    report("that date, updating", updates[at])
    report("that date, refitting", refits[at])
    report("that date, ten seeds' refits pooled", special.logsumexp(again) - np.log(len(again)))
    report("their standard deviation", np.std(again, ddof=1))


def main():
    warnings.simplefilter("ignore", rg.ConvergenceWarning)
    y = growth("us_gdp_2014.csv")
    first, values = len(y[:"1986"]), y.to_numpy()
    rg.backtest({"m": MODEL}, y, start=len(y) - 1, window=20, refit_every=len(y))  # to compile
    result, ours = timed(lambda: rg.backtest({"m": MODEL}, y, start=first))
    for seen in range(first, len(y), 16):  # to compile each length
        rg.fit(MODEL, values[:seen], warmup=0, draws=4)
    refits, theirs = timed(lambda: np.array([refit_score(values, n) for n in range(first, len(y))]))
    updates = result.forecasts["log_score"].to_numpy()
    report("summed log score, updating", updates.sum())
    report("its Monte Carlo error", result.monte_carlo_error().iloc[0])
    report("summed log score, refitting", refits.sum())
    report("the gap", abs(refits.sum() - updates.sum()), at_most=0.5)
    report("updating (s)", ours)
    report("updating / refitting", ours / theirs, at_most=0.1)
    report_widest_gap(y, first, updates, refits)


if __name__ == "__main__":
    main()
