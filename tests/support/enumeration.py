"""Exact posteriors over all paths of a few dates, and a test of sampled frequencies."""

import itertools

import numpy as np
from scipy import special, stats


def all_paths(states, dates):
    return np.array(list(itertools.product(range(states), repeat=dates)))


def path_posterior(paths, log_initial, log_transition, log_likelihood):
    log_prior = log_initial[paths[:, 0]] + log_transition[paths[:, :-1], paths[:, 1:]].sum(axis=1)
    return special.softmax(log_prior + log_likelihood)


def frequency_p_value(draws, probabilities, states):
    """Chi-square test of independent path draws, with the rare paths pooled."""
    codes = np.asarray(draws, int) @ states ** np.arange(draws.shape[1])[::-1]
    seen, expected = np.bincount(codes, minlength=len(probabilities)), probabilities * len(codes)
    common = expected >= 10
    seen = np.append(seen[common], seen[~common].sum())
    expected = np.append(expected[common], expected[~common].sum())
    return stats.chi2.sf(((seen - expected) ** 2 / np.maximum(expected, 0.1)).sum(), len(seen) - 1)
