"""Predictive densities by filters on fixed grids, which share no code with the package's."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats as laws
from scipy import optimize, special, stats

import jaxregimes as rg


def simulate_volatility(seed, n, persistence=0.985, vol_of_vol=0.18, degrees=None):
    rng, logs = np.random.default_rng(seed), np.empty(n)
    logs[0] = rng.normal(0, vol_of_vol / np.sqrt(1 - persistence**2))
    for t in range(1, n):
        logs[t] = persistence * logs[t - 1] + vol_of_vol * rng.normal()
    errors = rng.normal(size=n)
    if degrees is not None:
        errors = rng.standard_t(degrees, n) * np.sqrt(1 - 2 / degrees)
    return np.exp(logs / 2) * errors


def chain_scores(initial, transition, densities):
    """Each date's log predictive density, from a table of dates by states."""

    def step(predicted, row):
        joint = predicted * row
        return joint / joint.sum() @ transition, jnp.log(joint.sum())

    return jax.lax.scan(step, initial, densities)[1]


def volatility_scores(errors, nodes, level, persistence, vol_of_vol, degrees=None, floor=0.0):
    spread = jnp.sqrt(jnp.exp(nodes) + floor)[None]
    if degrees is None:
        densities = laws.norm.pdf(errors[:, None], 0.0, spread)
    else:
        densities = laws.t.pdf(errors[:, None], degrees, 0.0, spread * jnp.sqrt(1 - 2 / degrees))
    first = laws.norm.pdf(nodes, level, vol_of_vol / jnp.sqrt(1 - persistence**2))
    centres = level + persistence * (nodes - level)
    moves = laws.norm.pdf(nodes[None], centres[:, None], vol_of_vol)
    return chain_scores(first / first.sum(), moves / moves.sum(1, keepdims=True), densities)


def summed_score(scores, log_prior, guess, first, draws=600):
    """log p(y from `first` on | y before) and its standard error, given each date's `scores` as a
    function of free parameters. Each evidence is by importance sampling around its mode."""

    def evidence(stop):
        def target(free):
            return scores(free)[:stop].sum() + log_prior(free)

        both = jax.jit(jax.value_and_grad(lambda free: -target(free)))
        mode = optimize.minimize(both, np.array(guess, float), jac=True, tol=1e-2).x
        slopes = [both(mode + 1e-4 * unit)[1] - both(mode)[1] for unit in np.eye(len(mode))]
        shape = np.linalg.inv((np.array(slopes) + np.array(slopes).T) / 2e-4)
        proposal = stats.multivariate_t(mode, 1.1 * shape, df=8, seed=0)
        points = proposal.rvs(draws)
        logs = np.asarray(jax.jit(lambda rows: jax.lax.map(target, rows))(points))
        logs = np.nan_to_num(logs, nan=-np.inf) - proposal.logpdf(points)
        weights = np.exp(logs - logs.max())
        return special.logsumexp(logs) - np.log(draws), weights.std() / weights.mean() / draws**0.5

    with jax.enable_x64(True):
        (whole, error), (head, head_error) = evidence(None), evidence(first)
    return whole - head, np.hypot(error, head_error)


def exact_volatility_score(model, y, first):
    """For SV-normal or SV-t under the default prior, as set from the `first` values."""
    units, student = model.hyperparameters(y[:first]).units, model.innovations == "t"
    z, nodes = (y - units.location) / units.scale, np.linspace(-5.5, 5.5, 64)

    def scores(free):
        mean, level, persistence, vol_of_vol = (
            free[0] / 10,
            free[1],
            jnp.tanh(free[2]),
            jnp.exp(free[3]),
        )
        degrees = 2 + jnp.exp(free[4]) if student else None
        given = (level, persistence, vol_of_vol, degrees, units.rounding)
        return volatility_scores(z - mean, nodes, *given) - np.log(units.scale)

    def log_prior(free):
        persistence = jnp.tanh(free[2])
        total = laws.norm.logpdf(free[0] / 10) + laws.norm.logpdf(free[1], 0, 3)
        total += laws.beta.logpdf((persistence + 1) / 2, 5, 1.5) + jnp.log1p(-(persistence**2))
        total += laws.norm.logpdf(jnp.exp(free[3])) + free[3]
        return total + (free[4] - jnp.exp(free[4]) / 10 if student else 0)

    return summed_score(scores, log_prior, [0, 0, 2.4, -1.7, 1.8][: 4 + student], first)


def bridged_score(model, y, first):
    """log p(y from `first` on | y before) for a chain of normal regimes, by a bridge (Meng and Wong
    1996) between the posteriors of both samples. The filter gives their ratio, with no prior."""

    def gains(fit):
        def one(state):
            (group,) = model.describe(state, fit._data, fit._posterior.hyper).groups.values()
            means, variances = (group.parameters[name][None] for name in ("intercept", "variance"))
            table = laws.norm.pdf(y[:, None], means, jnp.sqrt(variances))
            start = jnp.arange(len(group.transition)) == group.path[0]
            return chain_scores(start * 1.0, group.transition, table)[first:].sum()

        with jax.enable_x64(True):
            return np.asarray(jax.lax.map(one, fit._posterior.pooled))

    before, after = (
        gains(rg.fit(model, part, warmup=100, draws=500, thin=2)) for part in (y[:first], y)
    )

    def imbalance(score):
        return special.expit(before - score).mean() - special.expit(score - after).mean()

    return optimize.brentq(imbalance, after.mean() - 50, after.max())
