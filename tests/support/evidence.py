"""Evidence by routes that use no sweep."""

import jax
import numpy as np
import pandas as pd
from jax import lax
from scipy import special, stats

import jaxregimes as rg
from jaxregimes.inference.gaps import sampled_model
from jaxregimes.inference.posterior import total_log_likelihood
from jaxregimes.protocol import pad_series, prior_for
from jaxregimes.runtime.compiled import as_key, compiled, make_seeds

LEAST_ESS = 50
_WORST_LOG_EVIDENCE = 0.3


def random_walk_evidence(y):
    """Under `prior="paper"` the steps are jointly Student-t with two degrees of freedom."""
    return stats.multivariate_t(shape=np.eye(len(y) - 1), df=2).logpdf(np.diff(y))


def prior_sampling_evidence(model, y, draws=400_000, exog=None, hyper=None):
    """The mean likelihood of draws from the prior, with its standard error."""
    y = np.asarray(y, float)
    data = pad_series(y, model.lags, len(y) - model.lags, exog)
    seeds, hyper = make_seeds(5, count=draws), hyper or prior_for(model, y, exog)
    logs = _log_likelihoods(sampled_model(model, data), seeds, data, hyper)
    weights = np.exp(logs - logs.max())
    return special.logsumexp(logs) - np.log(draws), weights.std() / weights.mean() / np.sqrt(draws)


@compiled
def _log_likelihoods(model, seeds, data, hyper):
    def one(seed):
        return total_log_likelihood(model, model.draw_prior(as_key(seed), data, hyper), data, hyper)

    return jax.numpy.nan_to_num(lax.map(one, seeds), nan=-np.inf)


def assert_same_posterior(first, second, names=None):
    """Means agree within four Monte Carlo standard errors.

    A run that mixes badly must not earn itself a wide tolerance. So too few effective draws fail
    outright, and fewer than 100 count as 100, which caps the tolerance at 0.57 posterior sd.
    """
    one, two = (fit.summary().loc[names or slice(None)] for fit in (first, second))
    sizes = np.minimum(one["ess_bulk"], two["ess_bulk"])
    assert (sizes >= LEAST_ESS).all(), f"too few effective draws: {sizes.round().to_dict()}"
    error = np.hypot(*(t["sd"] / np.sqrt(t["ess_bulk"].clip(lower=100)) for t in (one, two)))
    scores = (one["mean"] - two["mean"]) / np.maximum(error, 1e-9)
    assert (scores.abs() < 4).all(), scores.round(1).to_dict()


def assert_evidence(fit, exact, error=0.0):
    """Within four standard errors, and however badly the run mixed, a factor of 1.35."""
    tolerance = min(4 * np.hypot(error, fit.log_evidence_se), _WORST_LOG_EVIDENCE)
    assert abs(fit.log_evidence - exact) < tolerance, (fit.log_evidence, exact, tolerance)


def assert_same_evidence(first, second):
    """The same for two runs, each of which may err."""
    tolerance = 4 * np.hypot(first.log_evidence_se, second.log_evidence_se)
    tolerance = min(tolerance, 2**0.5 * _WORST_LOG_EVIDENCE)
    logs = first.log_evidence, second.log_evidence
    assert abs(logs[0] - logs[1]) < tolerance, (*logs, tolerance)


def assert_engines_give_the_evidence(model, y, exog=None, draws=400_000):
    """Of a short series: by tempering, and by an update over its last three dates."""
    y, table = pd.DataFrame(y).squeeze(axis=1), None if exog is None else exog.to_numpy()
    run = {"exog": exog, "particles": 4096}
    first, whole = rg.fit(model, y[:-3], **run), rg.fit(model, y, **run)
    for fit in (whole, first.update(y[-3:])):
        rows = None if table is None else exog[list(fit.model.exog_names)].to_numpy()
        exact, error = prior_sampling_evidence(fit.model, y, draws, rows, fit._posterior.hyper)
        assert error < 0.07, "the series is too far from the prior to serve as a reference"
        error = np.hypot(error, fit.log_evidence_se)
        print(fit.log_evidence, exact, error)
        assert abs(fit.log_evidence - exact) < min(4.5 * error, 0.3)


def assert_covers(table, reference, sds=2.0):
    """Each reference figure is within this many posterior standard deviations of the mean."""
    rows = table.loc[list(reference)]
    scores = (rows["mean"] - list(reference.values())) / rows["sd"]
    assert (scores.abs() < sds).all(), scores.round(1).to_dict()
