"""The counts, the VAR and leverage against NUTS on the same posterior; smallest ESS per second.

NUTS sums the regimes out. Both samplers' regimes are put in order, so that labels do not count.
"""

import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import jaxregimes as rg
from benchmarks.common import data_file, nuts_draws, report, smallest_ess, timed
from jaxregimes.runtime.placement import core_count


def summed_out(table):
    """Two regimes, given each date's log density in each."""
    stay = numpyro.sample("stay", dist.Beta(9, 1).expand([2]).to_event(1))
    matrix, tops = jnp.array([[stay[0], 1 - stay[0]], [1 - stay[1], stay[1]]]), table.max(axis=1)

    def step(predicted, likelihood):
        joint = predicted * likelihood
        return ((joint / joint.sum())[:, None] * matrix).sum(axis=0), joint.sum()

    first = (1 - stay[::-1]) / (2 - stay.sum())
    totals = jax.lax.scan(step, first, jnp.exp(table - tops[:, None]))[1]
    numpyro.factor("y", (tops + jnp.log(totals)).sum())
    return stay


def in_order(*parts):
    """Each part has the regimes first. They are sorted by the first number of the first."""
    table = jnp.hstack([part.reshape(2, -1) for part in parts])
    return table[jnp.argsort(table[:, 0])].ravel()


def stays(law):
    return jnp.exp(jnp.diagonal(law.log_transition.reshape(2, 2)))


def counts():
    y, model = rg.read_series(data_file("earthquakes.csv")).to_numpy(), rg.SwitchingCounts()
    hyper = model.hyperparameters(y)

    def program():
        own = numpyro.sample("own", dist.Normal(jnp.zeros(2), hyper.rate_scale).to_event(1))
        logs = hyper.location + own
        numpyro.deterministic("all", in_order(own, summed_out(y[:, None] * logs - jnp.exp(logs))))

    return model, y, program, lambda state: in_order(state.own, stays(state.law)), 4000


def var():
    y, model = rg.datasets.load("us_indicators").to_numpy(), rg.SwitchingVAR()
    hyper = model.hyperparameters(y)
    z = hyper.units.standard(y)
    x = np.column_stack([np.ones(len(z) - 1), z[:-1]])

    def program():
        law = dist.Normal(hyper.means, hyper.scales).expand([2, *hyper.means.shape]).to_event(3)
        terms = numpyro.sample("terms", law)
        law = dist.WishartCholesky(hyper.degrees, rate_matrix=hyper.scatter).expand([2]).to_event(1)
        roots = numpyro.sample("roots", law)
        volumes = jnp.log(jnp.diagonal(roots, axis1=1, axis2=2)).sum(axis=1)
        stay = summed_out(volumes - (((z[1:] - x @ terms) @ roots) ** 2).sum(axis=2).T / 2)
        numpyro.deterministic("all", in_order(roots @ roots.mT, terms, stay))

    def read(state):
        return in_order(
            state.roots @ state.roots.mT, state.intercepts, state.lags, stays(state.laws)
        )

    return model, y, program, read, 1000


def leverage():
    from arch.data import sp500

    y = 100 * np.diff(np.log(sp500.load().loc["2005":"2018", "Adj Close"].to_numpy()))
    model = rg.StochasticVolatility(leverage=True)
    units = model.hyperparameters(y).units
    z = (y - units.location) / units.scale

    def program():
        mean, level = (
            numpyro.sample("mean", dist.Normal()),
            numpyro.sample("level", dist.Normal(0, 3)),
        )
        persistence = 2 * numpyro.sample("persistence", dist.Beta(5, 1.5)) - 1
        rho, scale = (
            2 * numpyro.sample("rho", dist.Beta(4, 4)) - 1,
            numpyro.sample("scale", dist.HalfNormal()),
        )
        shocks = numpyro.sample("shocks", dist.Normal(jnp.zeros(len(z) + 1)).to_event(1))
        steps = scale * shocks[:-1].at[0].divide(jnp.sqrt(1 - persistence**2))
        path = jax.lax.scan(lambda h, step: (persistence * h + step,) * 2, 0.0, steps)[1]
        sizes = jnp.exp((level + path) / 2)
        spreads = jnp.sqrt((1 - rho**2) * sizes**2 + units.rounding)
        numpyro.sample("y", dist.Normal(mean + rho * sizes * shocks[1:], spreads), obs=z)
        numpyro.deterministic("all", jnp.stack([mean, level, persistence, rho, scale]))

    def read(state):
        return jnp.hstack([state.terms, state.latent.level, state.latent.free[:2], state.tilt])

    return model, y, program, read, 400


def compare(name, model, y, program, read, draws):
    options = {"chains": core_count(), "warmup": 300 // model.schedule.thin}
    rg.fit(model, y, **options, draws=4)
    fit, seconds = timed(lambda: rg.fit(model, y, **options, draws=draws))
    ours = smallest_ess(np.asarray(jax.vmap(jax.vmap(read))(fit._posterior.states))) / seconds
    kept, seconds = nuts_draws(program, 300, draws, ("all",))
    report(f"{name}: ours (ESS/s)", ours)
    report(f"{name}: NUTS (ESS/s)", peer := smallest_ess(kept) / seconds)
    report(f"{name}: ours / NUTS", ours / peer, at_least=2)


if __name__ == "__main__":
    warnings.simplefilter("ignore", rg.ConvergenceWarning)
    for job in (counts, var, leverage):
        if job.__name__ in (sys.argv[1:] or [job.__name__]):
            compare(job.__name__, *job())
