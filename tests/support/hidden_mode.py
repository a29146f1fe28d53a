"""A regression with three recurring regimes, none of which pays for itself without the others, and
its modes' weights by importance sampling in plain NumPy, with none of the package's kernels."""

import numpy as np
import pandas as pd
from scipy import special, stats

import jaxregimes as rg

SPELLS, SPELL = [0, 1, 2, 0, 1, 2, 0, 1, 2, 0, 1, 2], 16
PATH = np.repeat(SPELLS, SPELL)
MODEL = rg.InfiniteARMA(0, 0, switching={"mean": ["intercept", "exog"]})
STATES, DRAWS = MODEL.max_regimes, 20_000


def simulate(size=0.9):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(len(PATH), 3))
    y = size * 2**0.5 * x[np.arange(len(PATH)), PATH] + rng.normal(size=len(PATH))
    return y, pd.DataFrame(x, columns=["a", "b", "c"])


def log_share(y, exog, hyper, path):
    """Of the evidence, held by the mode around this path; and the effective sample size."""
    rng, regimes = np.random.default_rng(1), path.max() + 1
    y = (y - hyper.location) / hyper.scale
    x = np.column_stack([np.ones(len(y)), (exog - hyper.exog.centres) / hyper.exog.scales])
    values, precisions, logs = _parameters(rng, y, x, path, hyper)
    errors = y[None, :, None] - np.einsum("ti,dki->dtk", x, values)
    table = stats.norm.logpdf(errors, scale=precisions[:, None, None] ** -0.5)
    paths, log_proposal = _paths(rng, table, _counts(path[None], regimes)[0], path[0])
    logs += np.take_along_axis(table, paths[..., None], 2).sum(axis=(1, 2)) - log_proposal
    logs += _log_path_prior(rng, paths, regimes, hyper.chains) + np.log(
        special.perm(STATES, regimes)
    )
    weights = special.softmax(logs)
    share = special.logsumexp(logs) - np.log(DRAWS) - len(y) * np.log(hyper.scale)
    return share, 1 / (weights**2).sum()


def _parameters(rng, y, x, path, hyper):
    """From widened least squares, with their log prior over the proposal. The hyperparameters come
    from their priors, and the Wishart precision is integrated out."""
    parts = [(x[path == k], y[path == k]) for k in range(path.max() + 1)]
    fits = [np.linalg.lstsq(*part) for part in parts]
    variance, size = sum(fit[1][0] for fit in fits) / len(y), x.shape[1]
    laws = [
        stats.multivariate_t(fit[0], 1.2 * variance * np.linalg.inv(own.T @ own), df=20)
        for fit, (own, _) in zip(fits, parts, strict=True)
    ]
    values = np.stack([law.rvs(DRAWS, random_state=rng) for law in laws], axis=1)
    logs = -sum(law.logpdf(values[:, k]) for k, law in enumerate(laws))
    prior, count = hyper.coefficients, len(laws)
    centred = values - rng.normal(0, prior.mean_variance**0.5, (DRAWS, 1, size))
    degrees = size + prior.extra_degrees
    logs += special.multigammaln((degrees + count) / 2, size) - special.multigammaln(
        degrees / 2, size
    )
    logs += size * (degrees * np.log(prior.spread) - count * np.log(np.pi)) / 2
    logs -= (
        (degrees + count)
        / 2
        * np.linalg.slogdet(prior.spread * np.eye(size) + centred.mT @ centred)[1]
    )

    law, prior = stats.gamma(len(y) / 3, scale=3 / len(y) / variance), hyper.precisions
    precisions = law.rvs(DRAWS, random_state=rng)
    shape = prior.shape_minimum + rng.exponential(prior.shape_mean, DRAWS)
    rate = prior.rate_minimum + rng.gamma(prior.rate_shape, prior.rate_scale, DRAWS)
    logs += stats.gamma.logpdf(precisions, shape, scale=1 / rate) - law.logpdf(precisions)
    return values, precisions, logs


def _counts(paths, regimes):
    hot = np.eye(regimes)[paths]
    return hot[:, :-1].mT @ hot[:, 1:]


def _paths(rng, table, counts, first):
    """By forward filtering under a fixed matrix, with their log probabilities."""
    moves, rows = (counts + 0.02) / (counts + 0.02).sum(axis=1, keepdims=True), np.arange(DRAWS)
    filtered, now = [], np.tile((np.arange(len(counts)) == first) + 0.02, (DRAWS, 1))
    for logs in table.swapaxes(0, 1):
        filtered.append(special.softmax(np.log(now) + logs, axis=1))
        now = filtered[-1] @ moves
    states, total, onward = [], 0.0, 1.0
    for chances in reversed(filtered):
        chances = chances * onward / (chances * onward).sum(axis=1, keepdims=True)
        states.append((chances.cumsum(axis=1)[:, :-1] < rng.random((DRAWS, 1))).sum(axis=1))
        total, onward = total + np.log(chances[rows, states[-1]]), moves.T[states[-1]]
    return np.stack(states[::-1], axis=1), total


def _log_path_prior(rng, paths, regimes, hyper):
    """An unbiased estimate, from one draw of the hyperparameters that is tilted towards them."""
    counts = _counts(paths, regimes)
    tables = (counts * (1 - np.eye(regimes)) > 0).sum(axis=1)
    kinds = tables.sum(axis=1)
    laws = [
        (stats.beta(hyper.leave + 1.3 * kinds, hyper.stay), stats.beta(hyper.leave, hyper.stay)),
        (
            stats.gamma(hyper.concentration_shape + 0.7 * kinds, scale=hyper.concentration_scale),
            stats.gamma(hyper.concentration_shape, scale=hyper.concentration_scale),
        ),
    ]
    looseness, concentration = drawn = [law.rvs(DRAWS, random_state=rng) for law, _ in laws]
    logs = sum(prior.logpdf(x) - law.logpdf(x) for (law, prior), x in zip(laws, drawn, strict=True))

    diversity = rng.gamma(hyper.diversity_shape, hyper.diversity_scale, (DRAWS, 1))
    prior = diversity * np.append(np.ones(regimes), STATES - regimes) / STATES
    extra = np.pad(tables + np.eye(regimes)[paths[:, 0]], ((0, 0), (0, 1)))
    weights = rng.gamma(prior + extra) + 1e-300
    weights /= weights.sum(axis=1, keepdims=True)
    logs += _log_rising(prior, extra) - (extra * np.log(weights)).sum(axis=1)

    rows = looseness[:, None, None] * weights[:, None] + np.multiply.outer(
        1 - looseness, np.eye(regimes, regimes + 1)
    )
    moves = _log_rising(
        concentration[:, None, None] * rows, np.pad(counts, ((0, 0), (0, 0), (0, 1)))
    )
    return logs + np.log(weights[np.arange(DRAWS), paths[:, 0]]) + moves.sum(axis=1)


def _log_rising(prior, counts):
    """The Dirichlet-multinomial probability of one sequence, along the last axis."""
    parts = (special.gammaln(prior + counts) - special.gammaln(prior)).sum(axis=-1)
    total = prior.sum(axis=-1)
    return parts - special.gammaln(total + counts.sum(axis=-1)) + special.gammaln(total)
