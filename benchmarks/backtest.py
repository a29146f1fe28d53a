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


def refit_score(y, seen):
    """From a default fit, with the next regime summed out as the backtest does."""
    posterior = rg.fit(MODEL, y[:seen])._posterior
    data = pad_series(y[: seen + 1], 1, posterior.states.paths.shape[-1] + 1)
    states = posterior.pooled._replace(
        paths=np.pad(posterior.pooled.paths, ((0, 0), (0, 0), (0, 1)))
    )
    gains = extend(MODEL, make_seeds(0, count=1)[0], states, data, posterior.hyper)[1]
    return special.logsumexp(gains) - np.log(len(gains))


def main():
    warnings.simplefilter("ignore", rg.ConvergenceWarning)
    y = growth("us_gdp_2014.csv")
    first, values = len(y[:"1986"]), y.to_numpy()
    rg.backtest({"m": MODEL}, y, start=len(y) - 1, window=20, refit_every=len(y))  # to compile
    result, ours = timed(lambda: rg.backtest({"m": MODEL}, y, start=first))
    for seen in range(first, len(y), 16):  # to compile each length
        rg.fit(MODEL, values[:seen], warmup=0, draws=4)
    total, theirs = timed(lambda: sum(refit_score(values, seen) for seen in range(first, len(y))))
    report("summed log score, updating", result.forecasts["log_score"].sum())
    report("its Monte Carlo error", result.monte_carlo_error().iloc[0])
    report("summed log score, refitting", total)
    report("the gap", abs(total - result.forecasts["log_score"].sum()), at_most=0.5)
    report("updating (s)", ours)
    report("updating / refitting", ours / theirs, at_most=0.1)


if __name__ == "__main__":
    main()
