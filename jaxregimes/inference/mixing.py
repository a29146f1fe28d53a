"""Effective sample sizes and R-hat. A library's would take a third of a warm fit to import."""

import functools
from statistics import NormalDist

import numpy as np
from jaxtyping import Float


def mixing(draws: Float[np.ndarray, "chain draw"]) -> tuple[float, float]:
    """Bulk ESS and rank-normalised split R-hat (Vehtari et al. 2021).

    A quantity that never moves in any chain, such as a sure number of regimes, passes.
    """
    half = draws.shape[1] // 2
    split = np.concatenate([draws[:, :half], draws[:, -half:]])
    if np.ptp(split) == 0:
        return float(draws.size), 1.0
    if not np.ptp(split, axis=1).any():
        return float(len(draws)), np.inf
    bulk, folded = _normal_scores(split), _normal_scores(np.abs(split - np.median(split)))
    r_hat = max(_r_hat(z) for z in (bulk, folded) if np.ptp(z, axis=1).any())
    ess, most = _effective_size(bulk), split.size * np.log10(split.size)
    return (ess if 0 < ess < most else most), r_hat


def agreement(draws: Float[np.ndarray, "group particle"]) -> tuple[float, float]:
    """ESS and a scale ratio for particles, from the spread between independent groups alone.

    Order within a group means nothing and copies abound, so autocorrelations and split halves
    would mislead. The ratio is the pooled over the within-group standard deviation.
    """
    if np.ptp(draws) == 0:
        return float(draws.size), 1.0
    scores = _normal_scores(draws)
    between, within = scores.mean(axis=1).var(ddof=1), scores.var(axis=1).mean()
    ess = len(draws) * (within + between) / between if between else np.inf
    return float(min(ess, draws.size)), float(np.sqrt(1 + between / within) if within else np.inf)


def ranks(values: np.ndarray) -> Float[np.ndarray, "..."]:
    """From one, over the whole array. Ties share their average."""
    _, places, counts = np.unique(values, return_inverse=True, return_counts=True)
    return (counts.cumsum() - (counts - 1) / 2)[places].reshape(values.shape)


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    return _score_table(draws.size)[(2 * ranks(draws)).astype(int) - 2]


@functools.lru_cache(maxsize=4)
def _score_table(size: int) -> Float[np.ndarray, " 2*size-1"]:
    """Blom's scores of the ranks 1, 1.5, 2 and so on."""
    shares = (np.arange(2, 2 * size + 1) / 2 - 3 / 8) / (size + 1 / 4)
    return np.array(list(map(NormalDist().inv_cdf, shares.tolist())))


def _variances(draws: Float[np.ndarray, "chain draw"]) -> tuple[float, float]:
    """Within the chains, and over all of them."""
    within, length = draws.var(axis=1, ddof=1).mean(), draws.shape[1]
    return within, within * (length - 1) / length + draws.mean(axis=1).var(ddof=1)


def _r_hat(draws: Float[np.ndarray, "chain draw"]) -> float:
    within, pooled = _variances(draws)
    return float(np.sqrt(pooled / within))


def _effective_size(draws: Float[np.ndarray, "chain draw"]) -> float:
    """By Geyer's (1992) initial monotone sequence."""
    length, (within, pooled) = draws.shape[1], _variances(draws)
    spectrum = np.fft.rfft(draws - draws.mean(axis=1, keepdims=True), 2 * length)
    covariances = np.fft.irfft((np.abs(spectrum) ** 2).mean(axis=0))[:length] / length
    correlations = 1 - (within - covariances) / pooled
    correlations[0] = 1
    pairs = correlations[: length // 2 * 2].reshape(-1, 2).sum(axis=1)
    time = 2 * (pairs[0] + np.minimum.accumulate(pairs[1:].clip(min=0)).sum()) - 1
    return float(draws.size / time) if time > 0 else np.inf
