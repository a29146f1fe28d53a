"""Geweke's (2004) joint-distribution test of a sweep against the model's NumPyro program.

Each chain starts from `draw_prior`, then alternates a fresh series from the program with a sweep.
If all three agree, every step is a draw from the joint distribution. The chains are independent,
so the standard errors need no estimate of autocorrelation.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpyro import handlers

from jaxregimes.inference.gaps import completed, sampled_model
from jaxregimes.inference.modes.guides import with_guides
from jaxregimes.inference.particles import draw_start
from jaxregimes.inference.sweeps import initial_step_sizes
from jaxregimes.kernels.numerics.splitmix import quick_key
from jaxregimes.models.vector import panel
from jaxregimes.protocol import pad_series
from jaxregimes.runtime.compiled import as_key, compiled, make_seeds

# With some 50 statistics, a right sampler exceeds this in about one run in 3,000.
Z_LIMIT = 4.5


def series_key(model, key):
    """The quick generator compiles sooner, but JAX draws Poisson variates with its own alone."""
    return (
        key
        if getattr(model, "family", "") in ("poisson", "negative-binomial", "binomial")
        else quick_key(key)
    )


def run_program(model, key, n, hyper, given=None, exog=None):
    program = handlers.substitute(handlers.seed(model.program, key), given or {})
    trace = handlers.trace(program).get_trace(
        n=n, hyper=hyper, **({} if exog is None else {"exog": exog[:n]})
    )
    return {name: site["value"] for name, site in trace.items() if site["type"] != "plate"}


def geweke_z(
    model,
    statistics,
    n=8,
    chains=4000,
    steps=20,
    hyper=None,
    sweep_hyper=None,
    exog=None,
    gaps=(),
    guided=False,
    move=None,
):
    """z-scores of `statistics(sites)`, a dict of scalars with finite variance.

    The program's presample must be zero. `sweep_hyper` puts a mistake in the sweep. The values at
    the dates, or dates and columns, in `gaps` are hidden from it. If `guided`, the sweep has
    guides: draws from the prior, set beside a series that has nothing to do with any chain's.
    A `move(key, state, data, hyper)` takes the sweep's place. It gives the state and whether it was
    accepted, and a move that seldom is fails, since it would prove nothing.
    """
    hyper = model.hyperparameters() if hyper is None else hyper
    y = np.zeros((model.lags + n, len(model.columns)) if model.several else model.lags + n)
    for place in gaps:
        y[model.lags :][place] = np.nan
    rows = None if exog is None else np.pad(exog, ((model.lags, 0), (0, 0)))
    data = pad_series(y, model.lags, n + 3, rows)
    seeds = make_seeds(1, count=chains)
    if guided:
        data = data._replace(guides=prior_guides(sampled_model(model, data), data, hyper))
    sweep_hyper = hyper if sweep_hyper is None else sweep_hyper
    swept = _chains((model, statistics, n, move), seeds, data, hyper, sweep_hyper, steps)
    forward = _forward((model, statistics, n), make_seeds(2, count=10 * chains), hyper, exog)
    scores = {}
    if move is not None:
        assert (accepted := swept.pop("accepted").mean()) > 0.03, accepted
    for name, ours in swept.items():
        theirs = forward[name].astype(float)
        error = np.sqrt(ours.var() / len(ours) + theirs.var() / len(theirs))
        scores[name] = (ours.mean() - theirs.mean()) / max(error, 1e-12)
    return scores


def every_site(sites):
    """Statistics for any model: each site's ends and size, and each against the series."""
    y = jnp.arctan(sites["y"]).reshape(len(sites["y"]), -1)
    values = {f"y{t}": y[t, -1] ** 2 for t in range(len(y))} | {"memory": (y[1:] * y[:-1]).mean()}
    for name, site in sites.items():
        if name.endswith("_path"):
            changes = (site[1:] != site[:-1])[1 - len(y) :]
            values[name] = changes.mean()
            values[f"{name} by step"] = (changes * (y[1:, 0] - y[:-1, 0]) ** 2).mean()
        elif name != "y":
            flat = jnp.arctan(site).ravel()
            values |= {name: flat[0], f"{name} last": flat[-1], f"{name} size": (flat**2).mean()}
            values[f"{name} by y"] = flat[0] * y[:, 0].mean()
            values[f"{name} by size"] = flat[-1] * (y**2).mean()
    return values


def prior_guides(model, data, hyper):
    data = data._replace(y=np.random.default_rng(3).normal(size=data.capacity))
    states = draw_start(model, make_seeds(4, count=32), data, hyper)
    return with_guides(model, states, data, hyper).guides


def with_filled(state, filled):
    if "rest" in state._fields:
        return state._replace(rest=state.rest._replace(filled=filled))
    return state._replace(filled=filled)


def failures(scores):
    return {name: round(float(z), 1) for name, z in scores.items() if not abs(z) < Z_LIMIT}


@compiled
def _forward(static, seeds, hyper, exog):
    model, statistics, n = static

    def one(seed):
        return statistics(run_program(model, series_key(model, as_key(seed)), n, hyper, exog=exog))

    return lax.map(one, seeds)


@compiled
def _chains(static, seeds, data, hyper, sweep_hyper, steps):
    defined, statistics, n, move = static
    model = sampled_model(defined, data)

    def observe(key, state):
        return run_program(defined, key, n, hyper, model.sites(state, n, hyper), data.exog)

    def chain(seed, state):
        def step(i, carry):
            state, totals = carry
            own, sweep_key = jax.random.split(jax.random.fold_in(as_key(seed), i + 1))
            own = series_key(static[0], own)
            y = observe(own, state)["y"]
            # Wild padding, which must have no effect.
            seen = data._replace(y=jnp.full_like(data.y, 7.0).at[:n].set(y))
            if data.gaps is not None:
                state = state._replace(filled=y[data.gaps.dates])
                seen = seen._replace(y=jnp.where(data.missing, 7.0, seen.y))
            if data.cells is not None:
                state = with_filled(state, y[data.cells.dates])
                seen = seen._replace(y=jnp.where(data.cells.absent, 7.0, seen.y))
            sizes = initial_step_sizes(model)
            if move is None:
                state, _ = model.sweep(sweep_key, state, seen, sweep_hyper, sizes)
            else:
                state, accepted = move(sweep_key, state, seen, sweep_hyper)
            if data.gaps is not None:
                y = completed(state, seen)[1].y[:n]
            if data.cells is not None:
                y = panel.completed(state.filled, seen)[:n]
            values = statistics(observe(own, state) | {"y": y})
            values |= {} if move is None else {"accepted": accepted}
            return state, jax.tree.map(lambda total, value: total + value / steps, totals, values)

        shapes = jax.eval_shape(lambda: statistics(observe(as_key(seed), state)))
        shapes |= {} if move is None else {"accepted": 0}
        return lax.fori_loop(0, steps, step, (state, jax.tree.map(lambda _: 0.0, shapes)))[1]

    starts = lax.map(
        lambda s: model.draw_prior(jax.random.fold_in(as_key(s), 0), data, hyper), seeds
    )
    return lax.map(lambda row: chain(*row), (seeds, starts))
