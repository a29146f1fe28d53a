"""Geweke's test of the sweep, and simulation-based calibration of the exact engine."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxregimes as rg
from jaxregimes.inference.exact import run_exact
from jaxregimes.protocol import Schedule, pad_series
from jaxregimes.runtime.placement import take
from tests.support.calibration import BINS, DRAWS, miscalibrated
from tests.support.geweke import failures, geweke_z, run_program

pytestmark = pytest.mark.verify

EXOG = np.random.default_rng(0).uniform(0.5, 2, (40, 1))
MODELS = {
    "auto": rg.Segments(min_length=2),
    "all terms": rg.Segments(trend=True, p=2, regressors="x", length_shape=2, min_length=1),
    "season": rg.Segments(season=3, min_length=2),
    "counts": rg.Segments(family="poisson", regressors="x", min_length=1, length_shape=3),
    "trials": rg.Segments(family="binomial", regressors="x", min_length=1),
}


def busy_prior(model):
    """Short segments, and no AR term so explosive that its series has no moments."""
    hyper = model.hyperparameters()
    lengths = np.repeat(np.geomspace(1.5, 20, 6), 3)
    return hyper._replace(
        extra_lengths=lengths,
        shape=np.array(5.0),
        ar_spread=np.array(0.2),
        slope_spread=np.array(0.5),
    )


def statistics(sites):
    """Of the segment in force on a date, and so the same for idle rows."""
    starts = jax.lax.cummax(jnp.arange(len(sites["y"])) * sites["breaks"])
    y = jnp.tanh(sites["y"] / 6)
    found = {"breaks": sites["breaks"].sum(), "rate of breaks": sites["point"] // 3}
    found["scale"] = sites["point"] % 3
    for t in (0, 4, 7):
        step = jnp.abs(y[t] - y[t - 1])
        found |= {f"y{t}": y[t], f"break{t}": sites["breaks"][t] * step}
        for name in sites.keys() - {"y", "breaks", "point", "season"}:
            value = sites[name][starts[t]] * sites.get(f"has_{name}", jnp.ones(len(y)))[starts[t]]
            found |= {f"{name}{t}": jnp.tanh(value), f"{name}{t} y": jnp.tanh(value) * step}
    for i, wave in enumerate(sites.get("season", ())):
        found |= {f"season{i}": wave**2, f"season{i} y": wave * (y[4] - y[3])}
    return {name: 1.0 * value for name, value in found.items()}


def exog_for(model):
    if model.family == "binomial":
        return np.round(4 * EXOG)
    return EXOG if model.regressors else None


@pytest.mark.parametrize("name", MODELS)
def test_geweke(name):
    model = MODELS[name]
    exog = exog_for(model)[:8] if model.regressors else None
    assert not failures(geweke_z(model, statistics, hyper=busy_prior(model), exog=exog))


def test_geweke_catches_a_wrong_prior_mean_of_the_ar_term():
    model = MODELS["auto"]
    hyper = busy_prior(model)
    assert failures(
        geweke_z(model, statistics, hyper=hyper, sweep_hyper=hyper._replace(ar_mean=np.array(0.4)))
    )


def calibration(model, n=40, replications=400, wrong=None):
    """Truths and series come from the program, and cross a block of the recursion."""
    hyper, exog = busy_prior(model), exog_for(model)
    spare = 10 if model.season else 1  # resampled draws are independent only if there are few
    with jax.enable_x64(True):
        traced, keys = (
            jax.tree.map(jnp.asarray, hyper),
            jax.random.split(jax.random.key(1), replications),
        )
        truths = jax.jit(jax.vmap(lambda key: run_program(model, key, n, traced, exog=exog)))(keys)
        score = jax.jit(jax.vmap(statistics))
        as_sites = jax.jit(jax.vmap(lambda state: model.sites(state, n, traced)))
        ties, ranks = np.random.default_rng(0), {}
        for i, truth in enumerate(take(jax.device_get(truths), i) for i in range(replications)):
            data = pad_series(truth["y"], 0, n, exog)
            states = run_exact(
                model, data, hyper._replace(**wrong or {}), i, 1, Schedule(3, spare * DRAWS, 1)
            ).pooled
            states = take(states, np.s_[:DRAWS])
            states = states._replace(
                **{
                    name: np.pad(x, [(0, 0), (0, n - x.shape[1])] + [(0, 0)] * (x.ndim - 2))
                    for name in ("starts", "kinds", "coefficients", "variances")
                    for x in [getattr(states, name)]
                }
            )
            drawn = jax.device_get(as_sites(states)) | {"y": np.tile(truth["y"], (DRAWS, 1))}
            both = {name: np.concatenate([truth[name][None], drawn[name]]) for name in truth}
            for name, (true, *draws) in jax.device_get(score(both)).items():
                rank = np.sum(draws < true) + ties.integers(1 + np.sum(draws == true))
                ranks.setdefault(name, []).append(rank * BINS // (DRAWS + 1))
    return {
        name: stats.chisquare(np.bincount(bins, minlength=BINS)).pvalue
        for name, bins in ranks.items()
    }


@pytest.mark.parametrize("name", MODELS)
def test_simulation_based_calibration(name):
    assert not miscalibrated(calibration(MODELS[name]))


def test_calibration_catches_a_wrong_rate_of_breaks():
    assert miscalibrated(calibration(MODELS["auto"], wrong={"extra_lengths": np.full(18, 60.0)}))
