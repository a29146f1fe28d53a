"""Evidence by routes that use no sweep."""

import jax
import numpy as np
from jax import lax
from scipy import special, stats

from jaxregimes.inference.gaps import sampled_model
from jaxregimes.inference.posterior import total_log_likelihood
from jaxregimes.protocol import pad_series, prior_for
from jaxregimes.runtime.compiled import as_key, compiled, make_seeds

LEAST_ESS = 50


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
