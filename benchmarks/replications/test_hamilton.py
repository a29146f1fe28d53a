"""Why the filtered probability of a recession is higher than at Hamilton's (1989) estimates."""

import numpy as np

import jaxregimes as rg
from tests.support.data import levels

# The two means, their probabilities of staying, four AR terms, and the log variance.
ESTIMATES = np.array([-0.359, 1.164, 0.755, 0.904, 0.014, -0.058, -0.247, -0.213, np.log(0.591)])
STEPS = np.array([0.12, 0.05, 0.06, 0.03, 0.05, 0.05, 0.05, 0.05, 0.08])
WINDOWS = np.indices([2] * 5).reshape(5, -1).T  # the latest regime first


def hamilton_filter(y, points):
    """Each point's log-likelihood and filtered probabilities, by code that the package lacks."""
    means, stays, ar, variances = np.split(points, [2, 4, 8], axis=1)
    lags, variances = np.column_stack([np.ones(len(ar)), -ar]), np.exp(variances)
    centres = (means[:, WINDOWS] * lags[:, None]).sum(axis=2)
    same = WINDOWS[:, :-1] == WINDOWS[:, 1:]
    moves = np.where(same, stays[:, WINDOWS[:, 1:]], 1 - stays[:, WINDOWS[:, 1:]])
    first = (1 - stays[:, ::-1]) / (2 - stays.sum(axis=1, keepdims=True))
    shares, total, low = first[:, WINDOWS[:, -1]] * moves.prod(axis=2), 0.0, []
    for t in range(4, len(y)):
        errors = (lags @ y[t - 4 : t + 1][::-1])[:, None] - centres
        joint = shares * np.exp(-(errors**2) / (2 * variances)) / np.sqrt(2 * np.pi * variances)
        total += np.log(sums := joint.sum(axis=1))
        older = (joint / sums[:, None]).reshape(-1, 16, 2).sum(axis=2)
        low.append(older[:, :8].sum(axis=1))
        shares = np.tile(older, 2) * moves[:, :, 0]
    return total, np.array(low).T


def posterior_filter(y, stay):
    """By random walks, under a Beta(`stay`, 1) prior on staying and flat ones on the rest."""
    rng, points, kept = np.random.default_rng(0), np.tile(ESTIMATES, (64, 1)), []
    heights, low = np.full(64, -np.inf), np.zeros((64, len(y) - 4))
    for _ in range(3000):
        tried = points + STEPS * rng.normal(size=points.shape) * rng.uniform(0.5, 2, (64, 1))
        inside = (np.abs(tried[:, 2:4] - 0.5) < 0.5).all(axis=1) & (np.diff(tried[:, :2]).T[0] > 0)
        inside &= (np.abs(tried[:, :2] - y.mean()) < 3).all(axis=1)
        tried = np.where(inside[:, None], tried, points)
        fits, own = hamilton_filter(y, tried)
        fits += (stay - 1) * np.log(tried[:, 2:4]).sum(axis=1)
        accept = -rng.exponential(size=64) < fits - heights
        points[accept], heights[accept], low[accept] = tried[accept], fits[accept], own[accept]
        kept.append(low.mean(axis=0))
    return np.mean(kept[1000:], axis=0)


def test_it_is_mostly_the_uncertainty_of_the_parameters():
    series = levels("hamilton_gnp.csv")
    y = series.to_numpy()
    (height,), (at_estimates,) = hamilton_filter(y, ESTIMATES[None])
    flat, sticky = (np.median(posterior_filter(y, stay)) for stay in (1, 9))
    fit = rg.fit(rg.MarkovSwitchingARMA(p=4, form="mean"), series)
    ours = fit.recession_probability()["filtered"][4:].median()
    print(f"at the estimates {np.median(at_estimates):.3f}, flat priors {flat:.3f},", end=" ")
    print(f"with Beta(9, 1) on staying {sticky:.3f}, ours {ours:.3f}")
    assert abs(height + 181.263) < 0.01
    assert abs(ours - flat) < (ours - np.median(at_estimates)) / 2
