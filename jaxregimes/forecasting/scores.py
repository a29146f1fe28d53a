"""Scores and tests of forecasts, ours or anyone's.

`draws` has the predictive draws on its last axis, and `y` has its other axes. Losses, for which
lower is better, are `msfe`, `rmsfe`, `crps`, `energy_score` and `taylor_score`. For the other
scores higher is.
"""

import hashlib
import warnings
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from jaxregimes.errors import InputError, check_integer, check_number

__all__ = [
    "Verdict",
    "acps",
    "amisano_giacomini",
    "average_predictive_density",
    "christoffersen_test",
    "crps",
    "crps_integrand",
    "cumulative_log_bayes_factor",
    "energy_score",
    "kupiec_test",
    "log_predictive_likelihood",
    "msfe",
    "pit",
    "pit_test",
    "rmsfe",
    "shortfall_test",
    "taylor_score",
]

_FEWEST_BREACHES = 5


class Verdict(NamedTuple):
    """What a test gives."""

    statistic: float
    p_value: float


def log_predictive_likelihood(log_densities: ArrayLike) -> float:
    """The sum of the log predictive densities at the outcomes.

    Examples:
        >>> rg.scores.log_predictive_likelihood([-1.5, -0.5])
        -2.0
    """
    return float(_numbers(log_densities)[0].sum())


def cumulative_log_bayes_factor(log_densities: ArrayLike, baseline: ArrayLike) -> np.ndarray:
    """The running sum of a model's log predictive densities less the baseline's.

    Examples:
        >>> rg.scores.cumulative_log_bayes_factor([-1, -1], [-2, -0.5]).tolist()
        [1.0, 0.5]
    """
    ours, theirs = _numbers(log_densities, baseline)
    return np.cumsum(ours - theirs)


def average_predictive_density(log_densities: ArrayLike) -> float:
    """The mean of the predictive densities at the outcomes.

    Examples:
        >>> rg.scores.average_predictive_density(np.log([0.25, 0.75]))
        0.5
    """
    return float(np.exp(_numbers(log_densities)[0]).mean())


def energy_score(draws: ArrayLike, y: ArrayLike, weights: ArrayLike | None = None) -> np.ndarray:
    """The CRPS of several series (Gneiting and Raftery 2007), which run along the last axis of `y`.
    It is in their own units, so the most variable ones count most. Each draw is compared with the
    one half the sample away.

    Examples:
        >>> draws = np.random.default_rng(0).normal(size=(2, 10_000))
        >>> round(float(rg.scores.energy_score(draws, [0, 0])), 1)
        0.4
    """
    (samples,), (outcomes,) = _numbers(draws), _numbers(y)
    if samples.ndim < 2 or samples.shape[:-1] != outcomes.shape or samples.shape[-1] < 2:
        raise InputError(
            f"Draws of shape {samples.shape} do not match outcomes of shape {outcomes.shape}. "
            "Give a row of draws for each series."
        )
    half = samples.shape[-1] // 2
    shares = np.ones(samples.shape[-1]) if weights is None else _numbers(weights)[0]
    misses = np.linalg.norm(samples - outcomes[..., None], axis=-2)
    spreads = np.linalg.norm(samples - np.roll(samples, half, axis=-1), axis=-2)
    pairs = shares * np.roll(shares, half)
    return np.average(misses, -1, shares) - np.average(spreads, -1, pairs) / 2


def msfe(points: ArrayLike, y: ArrayLike) -> float:
    """The mean squared error of point forecasts.

    Examples:
        >>> rg.scores.msfe([1, 1], [0, 3])
        2.5
    """
    forecasts, outcomes = _numbers(points, y)
    return float(((forecasts - outcomes) ** 2).mean())


def rmsfe(points: ArrayLike, y: ArrayLike) -> float:
    """The root of `msfe`.

    Examples:
        >>> rg.scores.rmsfe([1, 1], [-1, 3])
        2.0
    """
    return msfe(points, y) ** 0.5


def crps(draws: ArrayLike, y: ArrayLike) -> np.ndarray:
    """The continuous ranked probability score of each forecast (Gneiting and Raftery 2007).

    Examples:
        >>> draws = np.random.default_rng(0).normal(size=(2, 10_000))
        >>> rg.scores.crps(draws, [0, 2]).round(1).tolist()
        [0.2, 1.5]
    """
    errors = _errors(draws, y)
    levels = (np.arange(errors.shape[-1]) + 0.5) / errors.shape[-1]
    return 2 * (errors * ((errors > 0) - levels)).mean(axis=-1)


def crps_integrand(draws: ArrayLike, y: ArrayLike, thresholds: ArrayLike) -> np.ndarray:
    """The mean Brier score at each threshold, whose integral is the mean CRPS.

    Examples:
        >>> rg.scores.crps_integrand([[0, 1, 2, 3]], [1], [0.5, 1.5]).tolist()
        [0.0625, 0.25]
    """
    _errors(draws, y)
    draws, y = np.asarray(draws), np.asarray(y)
    return np.array(
        [(((draws <= z).mean(axis=-1) - (y <= z)) ** 2).mean() for z in _numbers(thresholds)[0]]
    )


def acps(
    draws: ArrayLike,
    y: ArrayLike,
    asymmetry: float = 0.5,
    bounds: tuple[float, float] | None = None,
) -> np.ndarray:
    """The asymmetric continuous probability score (Iacopini, Ravazzolo and Rossini 2023).

    An `asymmetry` below a half weighs the left tail more. The integral over `bounds` grows with
    their width, so by default that width is left out: zero is then a perfect score.

    Examples:
        >>> draws = np.random.default_rng(0).normal(size=(2, 10_000))
        >>> rg.scores.acps(draws, [-2, 2], asymmetry=0.2).round().tolist()
        [-8.0, -5.0]
    """
    c, errors = check_number("asymmetry", asymmetry, 0, 1), _errors(draws, y)
    if bounds is not None:
        errors = np.clip(errors, *(bound - np.asarray(y)[..., None] for bound in bounds))
    # The predictive CDF is a step function, so the integral is a sum over the gaps between draws.
    levels = np.arange(errors.shape[-1] + 1) / errors.shape[-1]
    scale = np.where(levels > c, 1 - c, c) ** 2
    edges = np.concatenate(
        [np.minimum(errors[..., :1], 0), errors, np.maximum(errors[..., -1:], 0)], -1
    )
    below = np.diff(np.minimum(edges, 0)) * ((c**2 - levels**2) / scale - 1)
    above = np.diff(np.maximum(edges, 0)) * (((1 - c) ** 2 - (1 - levels) ** 2) / scale - 1)
    return (below + above).sum(axis=-1) + (0 if bounds is None else bounds[1] - bounds[0])


def pit(draws: ArrayLike, y: ArrayLike) -> np.ndarray:
    """The probability integral transform: each forecast's probability of at most its outcome.

    Where draws equal the outcome, as counts do, it is uniform between that and the probability of
    less (Czado, Gneiting and Held 2009). The random numbers follow from the input.

    Examples:
        >>> draws = np.random.default_rng(0).normal(size=(2, 10_000))
        >>> rg.scores.pit(draws, [0, 2]).round(2).tolist()
        [0.5, 0.98]
    """
    errors = _errors(draws, y)
    below, tied = (errors < 0).mean(axis=-1), (errors == 0).mean(axis=-1)
    if not tied.any():
        return below
    seed = int.from_bytes(hashlib.sha256(errors.tobytes()).digest())
    return below + tied * np.random.default_rng(seed).random(tied.shape)


def pit_test(pits: ArrayLike) -> Verdict:
    """Kolmogorov-Smirnov test of uniformity. It assumes independence, as of one-step forecasts.

    Examples:
        >>> rg.scores.pit_test(np.linspace(0.4, 0.6, 50)).p_value < 0.01
        True
    """
    from scipy import stats

    return Verdict(*map(float, stats.kstest(_numbers(pits)[0], "uniform")[:2]))


def taylor_score(
    y: ArrayLike, value_at_risk: ArrayLike, expected_shortfall: ArrayLike, level: float
) -> np.ndarray:
    """Taylor's (2019) joint loss for lower-tail VaR and ES, both in the sign of the returns.

    Examples:
        >>> rg.scores.taylor_score([0.3, -3], [-2, -2], [-2.5, -2.5], 0.05).round(1).tolist()
        [1.8, 9.8]
    """
    level = check_number("level", level, 0, 1)
    outcomes, var, es = _numbers(y, value_at_risk, expected_shortfall)
    if (es >= 0).any():
        raise InputError(
            f"Taylor's score is undefined, since the expected shortfall is not negative in "
            f"{(es >= 0).sum()} of {es.size} forecasts. It is meant for returns, with losses "
            "negative."
        )
    check = (outcomes - var) * (level - (outcomes < var))
    return -np.log((level - 1) / es) - check / (level * es) + outcomes / es


def kupiec_test(hits: ArrayLike, level: float) -> Verdict:
    """Likelihood-ratio test that outcomes fall below the VaR with probability `level`.

    Examples:
        >>> hits = np.arange(1000) % 20 == 0
        >>> rg.scores.kupiec_test(hits, level=0.01).p_value < 0.01
        True
    """
    level, outcomes = check_number("level", level, 0, 1), _hits(hits)
    counts = np.array([outcomes.sum(), (~outcomes).sum()])
    return _likelihood_ratio(
        special.rel_entr(counts, counts.sum() * np.array([level, 1 - level])).sum(), 1
    )


def christoffersen_test(hits: ArrayLike, level: float | None = None) -> Verdict:
    """Test that hits do not cluster; given `level`, jointly with their rate.

    Examples:
        >>> hits = np.arange(1000) < 10
        >>> rg.scores.christoffersen_test(hits).p_value < 0.01
        True
    """
    outcomes = _hits(hits)
    table = np.bincount(2 * outcomes[:-1] + outcomes[1:], minlength=4).reshape(2, 2)
    expected = np.outer(table.sum(axis=1), table.sum(axis=0)) / max(table.sum(), 1)
    clustering = special.rel_entr(table, expected).sum()
    if level is None:
        return _likelihood_ratio(clustering, 1)
    return _likelihood_ratio(clustering + kupiec_test(hits, level).statistic / 2, 2)


def shortfall_test(
    y: ArrayLike, value_at_risk: ArrayLike, expected_shortfall: ArrayLike
) -> Verdict:
    """McNeil and Frey's (2000) bootstrap test that breaches of the VaR average their ES.

    Each breach's distance from its ES is measured in units of the ES's own from the VaR. A positive
    statistic means that losses were worse than forecast. With under five breaches, p is one.

    Examples:
        >>> y = -2 - np.linspace(0.5, 3, 20)
        >>> rg.scores.shortfall_test(y, np.full(20, -2), np.full(20, -2.5)).p_value < 0.01
        True
    """
    outcomes, var, es = np.broadcast_arrays(*_numbers(y, value_at_risk, expected_shortfall))
    breached = (outcomes < var) & (es < var)
    excess = (es - outcomes)[breached] / (var - es)[breached]
    if len(excess) < _FEWEST_BREACHES:
        return Verdict(0.0, 1.0)

    def studentised(samples: np.ndarray) -> np.ndarray:
        spread = np.maximum(samples.std(axis=-1, ddof=1), 1e-12)
        return samples.mean(axis=-1) / spread * np.sqrt(len(excess))

    rng, statistic = np.random.default_rng(0), float(studentised(excess))
    null = np.concatenate(
        [studentised(rng.choice(excess - excess.mean(), (200, len(excess)))) for _ in range(20)]
    )
    tail = 1 + min((null >= statistic).sum(), (null <= statistic).sum())
    return Verdict(statistic, float(min(2 * tail / (1 + len(null)), 1.0)))


def amisano_giacomini(first: ArrayLike, second: ArrayLike, horizon: int = 1) -> Verdict:
    """Two-sided test of equal mean scores; the statistic is positive if the first's is larger.

    At horizon 1 it is Student's test. Overlapping forecasts are allowed for by the equal-weighted
    cosine variance of Lazarus, Lewis, Stock and Watson (2018), whose fixed-b law is Student's t
    with a degree of freedom per cosine. With under four forecasts per step of the horizon there is
    no test: the p-value is 1, with a warning.

    Examples:
        >>> first, second = np.random.default_rng(0).normal([[1], [0]], size=(2, 100))
        >>> rg.scores.amisano_giacomini(first, second, horizon=1).p_value < 0.01
        True
    """
    ours, theirs = _numbers(first, second)
    gaps, horizon = (ours - theirs).ravel(), check_integer("horizon", horizon, 1)
    count = len(gaps)
    if count < 2 or not gaps.any():
        return Verdict(0.0, 1.0)
    if count < fewest_forecasts(horizon):
        warnings.warn(
            f"{count} forecasts {horizon} steps ahead overlap too much to be tested. It takes "
            f"{fewest_forecasts(horizon)}.",
            stacklevel=2,
        )
        return Verdict(0.0, 1.0)
    if horizon == 1:
        degrees, variance = count - 1, gaps.var()
    else:
        from scipy import fft

        # Up to a quarter of the frequency at which the spectrum of overlapping sums reaches zero.
        degrees = count // (2 * horizon)
        variance = (fft.dct(gaps - gaps.mean(), norm="ortho")[1 : degrees + 1] ** 2).mean()
    if variance:
        statistic = gaps.mean() / np.sqrt(variance / count)
    else:
        statistic = np.copysign(np.inf, gaps.mean()) if gaps.mean() else 0.0
    studentised = statistic * np.sqrt(degrees / count) if horizon == 1 else statistic
    return Verdict(float(statistic), float(2 * special.stdtr(degrees, -abs(studentised))))


def fewest_forecasts(horizon: int) -> int:
    """That `amisano_giacomini` can test."""
    return 2 if horizon == 1 else 4 * horizon


def _likelihood_ratio(gain: float, degrees: int) -> Verdict:
    return Verdict(float(2 * gain), float(special.chdtrc(degrees, max(2 * gain, 0))))


def _numbers(*given: Any) -> list[np.ndarray]:
    try:
        arrays = [np.asarray(values, float) for values in given]
    except (TypeError, ValueError):
        raise InputError("Forecasts and outcomes must be arrays of numbers.") from None
    if len({array.shape for array in arrays if array.ndim}) > 1:
        raise InputError(f"Give one value per forecast, not shapes {[a.shape for a in arrays]}.")
    if not all(array.size and np.isfinite(array).all() for array in arrays):
        raise InputError(
            "Forecasts and outcomes must be finite and not empty. Drop unscored dates."
        )
    return arrays


def _hits(hits: Any) -> np.ndarray:
    (values,) = _numbers(hits)
    if not np.isin(values, (0, 1)).all():
        raise InputError("Hits must be True or False, as from y < value_at_risk.")
    return values.ravel().astype(bool)


def _errors(draws: Any, y: Any) -> np.ndarray:
    """Sorted draws, less their outcomes."""
    (samples,), (outcomes,) = _numbers(draws), _numbers(y)
    if not samples.ndim or samples.shape[:-1] != outcomes.shape:
        raise InputError(
            f"Draws of shape {samples.shape} do not match outcomes of shape {outcomes.shape}. "
            "Give a row of draws per outcome."
        )
    return np.sort(samples, axis=-1) - outcomes[..., None]
